"""Iterative refinement with a complete factorisation."""

import numpy as np

from krylane.core.driver import Step, Steps, Stop
from krylane.core.space import LOCAL, Space, Vector
from krylane.operators.base import Operator
from krylane.result import Status

SINGULAR = Stop(
    Status.SINGULAR,
    "A is singular to working precision. Give its nullspace, or use lstsq for a best fit.",
)


def refine(A: Operator, M: Operator | None, x: Vector, r: Vector, space: Space = LOCAL) -> Steps:
    """Correct x by the factors M for as long as that halves the residual."""
    assert M is not None
    z, q, norm = np.empty_like(r), np.empty_like(r), space.norm(r)
    while True:
        M.apply(r, z)
        A.apply(z, q)
        previous, norm = norm, space.update(-1.0, q, 1.0, r)
        if not norm < previous:
            return SINGULAR
        space.update(1.0, z, 1.0, x)
        yield Step(norm)
        if norm > previous / 2:
            return SINGULAR
