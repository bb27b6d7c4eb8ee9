"""CGLS (Hestenes and Stiefel, 1952): CG on the normal equations, recurring the residual."""

import numpy as np

from krylane.driver import Step, Steps
from krylane.operators.design import NOISE, Design
from krylane.space import LOCAL, Vector


def cgls(B: Design, y: Vector, r: Vector, s: Vector) -> Steps:
    """Add to y the solution of min ‖r − B y‖, given s = Bᴴr. Yields ‖D⁻¹Bᴴ(r − B y)‖."""
    p, q, norm = s.copy(), np.empty_like(r), LOCAL.norm(s)
    size, start = 0.0, B.norm(r)
    # Past the level of rounding the iteration is unstable, so it ends there.
    while (misfit := B.norm(r)) > NOISE * start and norm > NOISE * size * misfit:
        B.forward(p, q)
        if (length := B.norm(q)) == 0:
            break
        size = max(size, length / LOCAL.norm(p))
        alpha = (norm / length) * (norm / length)
        LOCAL.update(alpha, p, 1.0, y)
        LOCAL.update(-alpha, q, 1.0, r)
        B.backward(r, s)
        yield Step(LOCAL.norm(s / B.D))
        previous, norm = norm, LOCAL.norm(s)
        LOCAL.update(1.0, s, (norm / previous) * (norm / previous), p)
    return None
