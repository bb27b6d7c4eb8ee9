"""Matrices that are never assembled."""
