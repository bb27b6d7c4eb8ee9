"""The `krylane-server` command: a front that never computes, a job store, and workers."""

#: The public part is the command, with its flags and its data folder.
__all__: list[str] = []
