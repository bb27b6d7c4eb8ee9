"""Orderings that keep a factorisation sparse, and the partitioning of graphs."""
