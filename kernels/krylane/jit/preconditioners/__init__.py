"""Kernels for `krylane.preconditioners`."""
