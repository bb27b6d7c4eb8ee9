"""Algebraic multigrid: our own smoothed aggregation and PyAMG's hierarchies, under one cycle."""
