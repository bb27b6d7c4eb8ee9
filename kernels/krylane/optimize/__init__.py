"""Minimisation: objectives, the domains they live on, directions and step rules.

The names in `__all__` are public; `krylane.minimize` is the way to everything else.
"""

from krylane.optimize.methods.conjugate import conjugate_directions
from krylane.optimize.scipy_adapter import scipy_method

__all__ = ["conjugate_directions", "scipy_method"]
