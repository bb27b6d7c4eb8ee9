"""Minimising under general constraints."""
