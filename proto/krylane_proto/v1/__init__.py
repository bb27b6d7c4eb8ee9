"""The `krylane.v1` protocol. The stubs here are written by proto/generate.py."""
