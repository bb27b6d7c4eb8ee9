"""The `krylane-server` command: a front that never computes, a job store, and workers."""
