"""Steps that minimise ‖r + J s‖, for a Jacobian that is dense, sparse or an Operator."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.core.driver import Driver
from krylane.core.space import LOCAL, Vector, power_of_two
from krylane.linear.lstsq.fit import solve_least_squares
from krylane.operators.base import Operator
from krylane.optimize.objective import EPSILON, times
from krylane.optimize.steps.linear_solves import KeptSystem
from krylane.options import Options
from krylane.problems import LeastSquares

#: Gives, for r and a damping λ, the s that minimises ‖r + J s‖² + λ‖D s‖².
DampedSolver = Callable[[Vector, float], Vector]


#: From this many unknowns, a sparse J's normal equations are solved by a kept system.
_MANY_UNKNOWNS = 1000
#: That is, if forming them takes no more multiplications than this for each entry of J.
_LONGEST_ROW = 200
#: Less damping than this is lost in the rounding of the normal equations.
_LEAST_DAMPING = 1e-13


def damped_solver(
    J: Any, D: Vector, free: np.ndarray, rtol: float, driver: Driver, kept: KeptSystem | None = None
) -> DampedSolver:
    """Only the `free` unknowns move. `rtol` is for iterations, where J is not dense."""
    scale = free / np.where(D > 0, D, 1.0)
    if (
        kept
        and sp.issparse(J)
        and len(D) >= _MANY_UNKNOWNS
        and np.square(np.diff(J.indptr), dtype=float).sum() <= _LONGEST_ROW * J.nnz
    ):
        return _by_normal_equations(J, scale, rtol, kept)
    if isinstance(J, np.ndarray):
        U, values, Vt = np.linalg.svd(J * scale, full_matrices=False)
        rank = np.count_nonzero(values > EPSILON * values.max(initial=0.0))
        U, values, Vt = U[:, :rank], values[:rank], Vt[:rank]
        return lambda r, damping: scale * ((-values * (r @ U) / (values**2 + damping)) @ Vt)
    scaled = _Scaled(J, scale) if isinstance(J, Operator) else J @ sp.diags_array(scale)

    def solve(r: Vector, damping: float) -> Vector:
        unit = power_of_two(LOCAL.norm(r))
        problem = LeastSquares(scaled, r / -unit, damp=math.sqrt(damping))
        return (
            unit * scale * solve_least_squares(problem, Options(rtol=rtol), driver.inner_hooks()).x
        )

    return solve


def _by_normal_equations(
    J: sp.csr_array, scale: Vector, rtol: float, kept: KeptSystem
) -> DampedSolver:
    B = sp.csr_array((J.data * scale[J.indices], J.indices, J.indptr), J.shape)
    N = sp.csr_array(B.T) @ B
    N.sort_indices()

    @lru_cache(maxsize=1)
    def damped(damping: float) -> sp.csr_array:
        return N + sp.diags_array(np.where(scale > 0, max(damping, _LEAST_DAMPING), 1.0))

    def solve(r: Vector, damping: float) -> Vector:
        kept.update(damped(damping))
        return scale * kept.solve(-(B.T @ r), rtol).x

    return solve


class _Scaled(Operator):
    """J diag(scale)"""

    def __init__(self, J: Operator, scale: Vector) -> None:
        self.J, self.scale, self.shape, self.dtype = J, scale, J.shape, J.dtype

    def apply(self, x: Vector, out: Vector) -> None:
        self.J.apply(self.scale * x, out)

    def apply_adjoint(self, y: Vector, out: Vector) -> None:
        self.J.apply_adjoint(y, out)
        out *= self.scale

    def column_squares(self, weights: Vector) -> Vector:
        """The columns are balanced already, which spares probing them again."""
        return np.ones(self.shape[1])


class _ScaledRows(Operator):
    """diag(scale) J"""

    def __init__(self, J: Operator, scale: Vector) -> None:
        self.J, self.scale, self.shape, self.dtype = J, scale, J.shape, J.dtype

    def apply(self, x: Vector, out: Vector) -> None:
        self.J.apply(x, out)
        out *= self.scale

    def apply_adjoint(self, y: Vector, out: Vector) -> None:
        self.J.apply_adjoint(self.scale * y, out)


def scaled_rows(J: Any, scale: Vector) -> Any:
    if isinstance(J, Operator):
        return _ScaledRows(J, scale)
    if isinstance(J, np.ndarray):
        return scale[:, None] * J
    return sp.csr_array(
        (J.data * np.repeat(scale, np.diff(J.indptr)), J.indices, J.indptr), J.shape
    )


def product(J: Any, v: Vector) -> Vector:
    return times(J, v) if isinstance(J, Operator) else J @ v


def transposed_product(J: Any, r: Vector) -> Vector:
    if isinstance(J, Operator):
        J.apply_adjoint(r, out := np.empty(J.shape[1]))
        return out
    return J.T @ r


def column_norms(J: Any) -> Vector:
    """For an Operator, these are estimates."""
    if not isinstance(J, Operator):
        return np.sqrt((J * J).sum(axis=0))
    probes = np.random.default_rng(0).standard_normal((6, J.shape[0]))
    return np.hypot.reduce([transposed_product(J, probe) for probe in probes]) / math.sqrt(6)
