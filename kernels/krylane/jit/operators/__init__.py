"""Kernels for `krylane.operators`."""
