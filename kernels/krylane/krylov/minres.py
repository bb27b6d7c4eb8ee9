"""MINRES (Paige and Saunders, 1975), for symmetric A and positive definite M."""

import math

import numpy as np

from krylane.core.driver import Step, Steps, Stop
from krylane.core.space import LOCAL, Space, Vector
from krylane.operators.base import Operator
from krylane.result import Status

_BAD_PRECONDITIONER = Stop(
    Status.PRECONDITIONER_FAILED,
    "The preconditioner is not positive definite, which minres needs. Use jacobi, or gmres.",
)
_SINGULAR = Stop(
    Status.SINGULAR, "A is singular and b seems to lie outside its range. Use lstsq for a best fit."
)


def minres(A: Operator, M: Operator | None, x: Vector, r: Vector, space: Space = LOCAL) -> Steps:
    """Minimise the M-norm of the residual, and keep r itself so as to report its plain norm."""
    v, v_old, v_new = r.copy(), np.zeros_like(r), np.empty_like(r)
    z, z_new = (v, v_new) if M is None else (np.empty_like(r), np.empty_like(r))
    w, w_old = np.zeros_like(r), np.zeros_like(r)

    def normalise(v: Vector, z: Vector) -> float:
        square = (space.dot(v, v) if M is None else space.total(M.apply_dot(v, z))).real
        length = math.sqrt(square) if square >= 0 else math.nan
        if length > 0:
            space.scale(1 / length, v, v)
            if M is not None:
                space.scale(1 / length, z, z)
        return length

    phi = normalise(v, z)
    if not phi > 0:
        return _BAD_PRECONDITIONER
    beta, c, s, c_old, s_old, size = 0.0, 1.0, 0.0, 1.0, 0.0, 0.0
    while True:
        alpha = space.total(A.apply_dot(z, v_new)).real
        if not math.isfinite(alpha):
            return Stop(Status.NOT_FINITE, "A product with A or M was NaN or infinite.")
        space.update(-alpha, v, 1.0, v_new)
        space.update(-beta, v_old, 1.0, v_new)
        beta_new = normalise(v_new, z_new)
        if math.isnan(beta_new):
            return _BAD_PRECONDITIONER
        # The new column of the tridiagonal matrix, after the last two rotations.
        epsilon, delta = s_old * beta, c * c_old * beta + s * alpha
        pivot = c * alpha - s * c_old * beta
        gamma, size = math.hypot(pivot, beta_new), max(size, abs(alpha), beta_new)
        if gamma <= 1e-15 * size:
            return _SINGULAR
        c_old, s_old, c, s = c, s, pivot / gamma, beta_new / gamma
        space.update(-delta / gamma, w, -epsilon / gamma, w_old)
        space.update(1 / gamma, z, 1.0, w_old)
        w, w_old = w_old, w
        space.update(c * phi, w, 1.0, x)
        phi *= -s
        yield Step(space.update(c * phi, v_new, s * s, r))
        v_old, v, v_new, beta = v, v_new, v_old, beta_new
        z, z_new = (v, v_new) if M is None else (z_new, z)
