"""Kernels for `krylane.io`."""
