"""Optimal control of a semilinear elliptic equation, with bounds on the control."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint

COST, LIMIT = 1e-4, 20.0


class Control:
    """Minimise ½‖y − target‖² + COST/2 ‖u‖² with −Δy + y³ = u and |u| ≤ LIMIT on the unit square.

    The unknowns are y and then u, each on a grid of side² points.
    """

    def __init__(self, side: int) -> None:
        self.n, self._area = side * side, 1 / (side + 1) ** 2
        line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
        self._laplacian = sp.csr_array(sp.kronsum(line, line))
        t = np.arange(1, side + 1) / (side + 1)
        self._target = np.r_[
            np.outer(np.sin(2 * np.pi * t), np.sin(np.pi * t)).ravel(), np.zeros(self.n)
        ]
        self._weights = np.repeat([1.0, COST], self.n)
        self._limits = np.repeat([np.inf, LIMIT], self.n)

    def arguments(self) -> dict[str, Any]:
        """Return the problem as both Krylane's and SciPy's `minimize` take it."""
        return {
            "fun": lambda x: self._weights @ (x - self._target) ** 2 / 2,
            "x0": np.zeros(2 * self.n),
            "jac": self._gradient,
            "hess": lambda x: sp.diags_array(self._weights, format="csr"),
            "bounds": Bounds(-self._limits, self._limits),
            "constraints": NonlinearConstraint(self._state, 0, 0, self._jacobian, self._curvature),
        }

    def errors(self, x: np.ndarray) -> tuple[float, float]:
        """Return the largest errors in the state equation and in u = clip(−adjoint / COST)."""
        y, u = np.split(x, 2)
        adjoint = sp.csc_array(self._jacobian(x)[:, : self.n])
        p = self._area * sp.linalg.spsolve(adjoint, y - self._target[: self.n])
        return np.abs(self._state(x)).max() / self._area, np.abs(
            u - np.clip(-p / COST, -LIMIT, LIMIT)
        ).max()

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return self._weights * (x - self._target)

    def _state(self, x: np.ndarray) -> np.ndarray:
        y, u = np.split(x, 2)
        return self._laplacian @ y + self._area * (y**3 - u)

    def _jacobian(self, x: np.ndarray) -> sp.csr_array:
        by_y = self._laplacian + sp.diags_array(3 * self._area * x[: self.n] ** 2)
        return sp.hstack([by_y, -self._area * sp.eye_array(self.n)], format="csr")

    def _curvature(self, x: np.ndarray, v: np.ndarray) -> sp.csr_array:
        return sp.diags_array(
            np.r_[6 * self._area * x[: self.n] * v, np.zeros(self.n)], format="csr"
        )
