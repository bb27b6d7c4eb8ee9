"""Kernels for `krylane.analysis`."""
