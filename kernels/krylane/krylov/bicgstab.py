"""BiCGStab (van der Vorst, 1992), preconditioned on the right.

ω is kept away from zero as Sleijpen and van der Vorst (1995) propose, and a breakdown is met by
starting afresh with another shadow residual.
"""

import math

import numpy as np

from krylane.core.driver import Step, Steps, Stop
from krylane.core.space import LOCAL, Space, Vector
from krylane.operators.base import Operator
from krylane.result import Status

_BREAKDOWN = Stop(Status.BREAKDOWN, "bicgstab broke down again and again. Use gmres.")
_LEAST_COSINE = 0.1


def bicgstab(A: Operator, M: Operator | None, x: Vector, r: Vector, space: Space = LOCAL) -> Steps:
    """The residual may rise, so x is put back to the best iterate when the generator is closed."""
    best, norm = x.copy(), space.norm(r)
    least, shadow, failures = norm, r.copy(), 0
    p, v, t = (np.empty_like(r) for _ in range(3))
    z = None if M is None else np.empty_like(r)

    def precondition(u: Vector) -> Vector:
        if M is None or z is None:
            return u
        M.apply(u, z)
        return z

    try:
        while failures < 5:
            p[:] = r
            rho, size = space.dot(shadow, r), space.norm(shadow)
            while abs(rho) > 1e-15 * size * norm:
                A.apply(direction := precondition(p), v)
                sigma = space.dot(shadow, v)
                if not math.isfinite(abs(sigma)):
                    return Stop(Status.NOT_FINITE, "A product with A or M was NaN or infinite.")
                if abs(sigma) <= 1e-15 * abs(rho):
                    break
                alpha = rho / sigma
                norm = space.advance(alpha, direction, v, x, r)
                A.apply(direction := precondition(r), t)
                omega = _omega(space.dot(t, r), space.norm(t), norm)
                norm = space.advance(omega, direction, t, x, r)
                if norm < least:
                    least, failures = norm, 0
                    space.scale(1.0, x, best)
                yield Step(norm)
                if omega == 0:
                    break
                rho, previous = space.dot(shadow, r), rho
                beta = rho / previous * alpha / omega
                space.update(-omega, v, 1.0, p)
                space.update(1.0, r, beta, p)
            failures += 1
            shadow[:] = np.random.default_rng(failures).uniform(-1, 1, len(r))
        return _BREAKDOWN
    finally:
        x[:] = best


def _omega(inner: complex, t_norm: float, r_norm: float) -> complex:
    if not t_norm * r_norm > 0:
        return 0.0
    cosine = inner / t_norm / r_norm
    if abs(cosine) < _LEAST_COSINE:
        cosine = _LEAST_COSINE * (cosine / abs(cosine) if cosine else 1.0)
    return cosine * r_norm / t_norm
