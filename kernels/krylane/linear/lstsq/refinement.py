"""Iterative refinement of a least-squares solution from a factorisation (Björck, 1996)."""

import math
from collections.abc import Callable

import numpy as np

from krylane.core.driver import Step, Steps
from krylane.core.space import LOCAL, Vector
from krylane.operators.design import NOISE, Design

#: Returns nearly the solution of min ‖u − B d‖, given u and Bᴴu.
Correction = Callable[[Vector, Vector], Vector]
#: A correction under this share of y would change only its last digit.
_ROUNDING = NOISE / 10


def refine(B: Design, y: Vector, u: Vector, s: Vector, correction: Correction) -> Steps:
    """Add corrections to y while they shrink, and the next would be more than rounding."""
    previous = math.inf
    while (length := LOCAL.norm(d := np.ascontiguousarray(correction(u, s)))) < previous / 2:
        y += d
        misfit = B.sweep(-d, 1.0, u, s)
        yield Step(LOCAL.norm(s / B.D), misfit * misfit / 2)
        if previous < math.inf and length / previous * length <= _ROUNDING * LOCAL.norm(y):
            break
        previous = length
    return None
