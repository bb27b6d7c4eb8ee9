"""Kernels for `krylane.ordering`. A graph is a 64-bit `indptr` and 32-bit neighbours."""
