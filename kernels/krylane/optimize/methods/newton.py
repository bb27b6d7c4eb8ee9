"""Damped Newton steps from a Hessian matrix, which is shifted until it is positive definite."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.core.driver import Driver, Steps
from krylane.core.space import LOCAL, Vector
from krylane.krylov.lanczos import lowest_curvature
from krylane.optimize.methods.descent import Direction, descend
from krylane.optimize.objective import FunctionOperator, Point
from krylane.optimize.search import Search
from krylane.optimize.steps.linear_solves import solve_within
from krylane.options import Options


def newton(search: Search, options: Options) -> Steps:
    return descend(search, Newton(search), options)


class Newton(Direction):
    def __init__(self, search: Search) -> None:
        super().__init__(search)
        search.stall_limit = 5

    def propose(self) -> Vector:
        search = self.search
        H = search.objective.hessian_matrix(search.point)
        return newton_step(H, search.gradient, search.driver)[0]

    def learn(self, old: Point, d: Vector, t: float) -> None:
        """Each step starts afresh."""


def newton_step(
    H: Any, g: Vector, driver: Driver, A: Any = None, c: Vector | None = None
) -> tuple[Vector, Vector, float]:
    """Minimise g·d + ½ d·H d subject to c + A d = 0; return d, the multipliers and √(d·H d).

    d is zero if there is no such step, as when H is None for not being finite.
    """
    n = len(g)
    A, c = (sp.csr_array((0, n)), np.empty(0)) if c is None else (sp.csr_array(A), c)
    if H is None or not np.isfinite((H := sp.csr_array(H)).data).all():
        return np.zeros(n), np.zeros(len(c)), math.nan
    # In these units H has a unit diagonal and A unit rows, whatever the user's are.
    diagonal = np.abs(H.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or LOCAL.norm(g) or 1.0))
    D = sp.diags_array(scale)
    H, A = D @ ((H + H.T) / 2) @ D, A @ D
    lengths = np.sqrt(A.multiply(A).sum(axis=1))
    weights = 1 / np.where(lengths > 0, lengths, 1.0)
    A, b = sp.diags_array(weights) @ A, -np.concatenate([scale * g, weights * c])
    shift = _least_shift(H, A)
    for _ in range(12):
        K = H + shift * sp.eye_array(n)
        # The small block keeps the system solvable when constraints repeat one another.
        corner = -1e-14 * sp.eye_array(len(c))
        system = sp.block_array([[K, A.T], [A, corner]]) if len(c) else K
        solved = solve_within(driver, system, b, 1e-12)
        d = solved.x[:n]
        curvature = LOCAL.dot(d, K @ d)
        usable = curvature > 0 or c.any() or not d.any()
        if usable and solved.residual_norm <= 1e-4 * LOCAL.norm(b):
            return scale * d, -weights * solved.x[n:], math.sqrt(max(curvature, 0.0))
        if driver.limit_reached():
            break
        shift = max(10 * shift, 1e-6)
    return np.zeros(n), np.zeros(len(c)), math.nan


def _least_shift(H: sp.csr_array, A: sp.csr_array) -> float:
    """Return a shift that makes H positive definite where A d = 0, as far as Lanczos can tell."""
    if (2 * H.diagonal() >= (1 - 1e-12) * abs(H).sum(axis=1)).all():  # Gershgorin's discs
        return 0.0
    stiffened = FunctionOperator(H.shape[0], lambda v: H @ v + 1e4 * (A.T @ (A @ v)))
    subspace = lowest_curvature(stiffened)
    lowest = 0.0 if subspace is None else float(subspace.values[0])
    return -2 * lowest if lowest < -1e-12 else 0.0
