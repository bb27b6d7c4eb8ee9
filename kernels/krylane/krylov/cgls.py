"""CGLS (Hestenes and Stiefel, 1952): CG on the normal equations, recurring the residual."""

from collections.abc import Callable

import numpy as np

from krylane.core.driver import Step, Steps
from krylane.core.space import LOCAL, Vector
from krylane.operators.design import NOISE, Design

#: Returns nearly (BᴴB)⁻¹s. It may vary a little from one call to the next.
Inverse = Callable[[Vector], Vector]


def cgls(B: Design, y: Vector, r: Vector, s: Vector, inverse: Inverse | None = None) -> Steps:
    """Add to y the solution of min ‖r − B y‖, given s = Bᴴr. Yields ‖D⁻¹Bᴴ(r − B y)‖."""
    p, q, old = np.zeros_like(s), np.empty_like(r), s.copy()
    # A preconditioner's directions do not show ‖B‖, but B's longest column is of about unit length.
    size, start, slope = 1.0 if inverse else 0.0, B.norm(r), 0.0
    misfit = start
    while misfit > NOISE * start:
        z = inverse(s) if inverse else s
        beta = LOCAL.dot(z, s - old if inverse else s).real / slope if slope else 0.0
        length = LOCAL.update(1.0, z, beta, p)
        slope = LOCAL.dot(p, s).real
        # Past the level of rounding the iteration is unstable, so it ends there.
        if not slope > NOISE * size * misfit * LOCAL.norm(z):
            break
        B.forward(p, q)
        if (image := B.norm(q)) == 0:
            break
        size, alpha = max(size, image / length), slope / image / image
        LOCAL.update(alpha, p, 1.0, y)
        LOCAL.update(-alpha, q, 1.0, r)
        old, s = s, old
        B.backward(r, s)
        misfit = B.norm(r)
        yield Step(LOCAL.norm(s / B.D), misfit * misfit / 2)
    return None
