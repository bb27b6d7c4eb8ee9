"""Kernels for `krylane.direct`."""
