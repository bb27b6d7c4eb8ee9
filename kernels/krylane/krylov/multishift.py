"""CGLS for many damping values in one Krylov space (Frommer and Maass, 1999)."""

import numpy as np

from krylane.core.driver import Step, Steps
from krylane.core.space import LOCAL, Vector
from krylane.operators.design import NOISE, Design


def multishift_cgls(
    B: Design, y: Vector, r: Vector, s: Vector, shifts: Vector, Y: np.ndarray
) -> Steps:
    """As `cgls`, and adds to each row of Y the solution of (BᴴB + shift · I) y = s too.

    The shifts are zero or more. Each system's residual stays a multiple ζ of the unshifted one, so
    they share its products.
    """
    p, q, directions = s.copy(), np.empty_like(r), np.tile(s, (len(shifts), 1))
    zeta, ratios = np.ones(len(shifts)), np.ones(len(shifts))
    norm = start = LOCAL.norm(s)
    alpha_old, beta = 1.0, 0.0
    while norm > NOISE * start:
        B.forward(p, q)
        if not (image := B.norm(q)) > 0:
            break
        alpha = (norm / image) ** 2
        LOCAL.update(alpha, p, 1.0, y)
        LOCAL.update(-alpha, q, 1.0, r)
        B.backward(r, s)
        active = np.flatnonzero(zeta * norm > NOISE * start)
        ratios = 1 / (1 + alpha * shifts + alpha * beta / alpha_old * (1 - ratios))
        norm, norm_old = LOCAL.norm(s), norm
        zeta, beta, alpha_old = zeta * ratios, (norm / norm_old) ** 2, alpha
        for k in active:
            LOCAL.update(alpha * ratios[k], directions[k], 1.0, Y[k])
            LOCAL.update(zeta[k], s, beta * ratios[k] ** 2, directions[k])
        LOCAL.update(1.0, s, beta, p)
        misfit = B.norm(r)
        yield Step(LOCAL.norm(s / B.D), misfit * misfit / 2)
        if norm <= NOISE * misfit:  # past the level of rounding the iteration is unstable
            break
    return None
