"""Iterative refinement with a complete factorisation."""

import numpy as np

from krylane.core.driver import Step, Steps
from krylane.core.space import LOCAL, Space, Vector
from krylane.operators.base import Operator


def refine(A: Operator, M: Operator | None, x: Vector, r: Vector, space: Space = LOCAL) -> Steps:
    """Apply the factors M once. Whoever runs a method recomputes the residual, and repeats it."""
    assert M is not None
    M.apply(r, z := np.empty_like(r))
    space.update(1.0, z, 1.0, x)
    yield Step(0.0)
    return None
