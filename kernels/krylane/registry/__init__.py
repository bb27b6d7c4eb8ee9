"""The methods and preconditioners, and what each needs. No other file tests their names.

It is plain data, since option checks and the server read it without loading Numba. A row names
its code, which is imported when it is first used.
"""

from krylane.registry.methods import KRYLOV_METHODS, STORAGE, Method, Storage
from krylane.registry.recipes import PRECONDITIONERS, Recipe

__all__ = ["KRYLOV_METHODS", "PRECONDITIONERS", "STORAGE", "Method", "Recipe", "Storage"]
