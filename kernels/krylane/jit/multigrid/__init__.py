"""Kernels for `krylane.preconditioners.multigrid`."""
