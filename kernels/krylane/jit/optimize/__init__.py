"""Kernels for `krylane.optimize`."""
