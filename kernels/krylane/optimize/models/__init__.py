"""Objectives that are data: linear models and linear least squares."""
