"""Restarted flexible GMRES (Saad, 1993). M acts on the right, so the true residual is minimised."""

import math

import numpy as np
from scipy.linalg import solve_triangular

from krylane.core.driver import Step, Steps, Stop
from krylane.core.space import LOCAL, Space, Vector
from krylane.operators.base import Operator
from krylane.result import Status

_STAGNATED = Stop(
    Status.STAGNATED,
    "A whole gmres cycle gained nothing. Raise restart or use a stronger preconditioner.",
)
_SINGULAR = Stop(
    Status.SINGULAR,
    "A or the preconditioner is singular, and b is out of reach. Use lstsq for a best fit.",
)


def gmres(
    A: Operator, M: Operator | None, x: Vector, r: Vector, space: Space = LOCAL, *, restart: int
) -> Steps:
    """x is brought up to date at the end of each cycle, and when the generator is closed."""
    restart = min(restart, int(space.total(len(r))))
    V = np.empty((restart + 1, len(r)), r.dtype)  # memory is taken only as rows are written
    Z = V if M is None else np.empty((restart, len(r)), r.dtype)
    R = np.zeros((restart, restart), r.dtype, order="F")
    while (beta := space.norm(r)) > 0:
        space.scale(1 / beta, r, V[0])
        g: list[complex] = [beta]
        rotations: list[tuple[complex, float]] = []
        try:
            for j in range(restart):
                if M is not None:
                    M.apply(V[j], Z[j])
                A.apply(Z[j], V[j + 1])
                h, length = _orthogonalise(V[: j + 1], V[j + 1], space)
                if not math.isfinite(length):
                    return Stop(Status.NOT_FINITE, "A product with A or M was NaN or infinite.")
                size = max(map(abs, h))
                for i, (c, s) in enumerate(rotations):
                    h[i], h[i + 1] = c.conjugate() * h[i] + s * h[i + 1], c * h[i + 1] - s * h[i]
                pivot = math.hypot(abs(h[j]), length)
                if pivot <= 1e-15 * size:
                    if j == 0:
                        return _SINGULAR
                    break
                c, s = h[j] / pivot, length / pivot
                rotations.append((c, s))
                R[: j + 1, j] = [*h[:j], pivot]
                g[j:] = c.conjugate() * g[j], -s * g[j]
                yield Step(abs(g[-1]))
                if length == 0:
                    break
                space.scale(1 / length, V[j + 1], V[j + 1])
        finally:
            if k := len(rotations):
                y = solve_triangular(R[:k, :k], np.array(g[:k], r.dtype), check_finite=False)
                space.accumulate(y, Z[:k], x)
        if abs(g[-1]) > 0.9999 * beta:
            return _STAGNATED if k == restart else _SINGULAR
        # The residual is g[-1] times the last column of the rotations' product, in the basis V.
        weights, carried = np.empty(k + 1, r.dtype), g[-1]
        for i, (c, s) in reversed(list(enumerate(rotations))):
            weights[i + 1], carried = c.conjugate() * carried, -s * carried
        weights[0], r[:] = carried, 0
        space.accumulate(weights, V[: k + 1], r)
    return None


def _orthogonalise(basis: np.ndarray, w: Vector, space: Space) -> tuple[list[complex], float]:
    """Classical Gram–Schmidt, repeated if much cancelled. Returns the projections and ‖w‖."""
    h = space.project(basis, w)
    length = space.accumulate(-h, basis, w)
    if length < 0.05 * np.abs(h).max():
        again = space.project(basis, w)
        length = space.accumulate(-again, basis, w)
        h += again
    return h.tolist(), length
