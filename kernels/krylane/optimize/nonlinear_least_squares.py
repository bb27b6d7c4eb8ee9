"""Nonlinear least squares by Levenberg and Marquardt, with the column scaling of Moré (1978)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.driver import Driver, Hooks, Steps, Stop
from krylane.linear.least_squares import solve_least_squares
from krylane.operators.base import Operator
from krylane.optimize.domains import Domain
from krylane.optimize.methods.newton import hooks_within
from krylane.optimize.methods.trust_region import REFUSALS, try_step
from krylane.optimize.objective import Objective, Point, Product, times
from krylane.optimize.objectives.differences import Differences
from krylane.optimize.objectives.user import check_start
from krylane.optimize.objectives.vector_function import VectorFunction, transposed_times
from krylane.optimize.search import NO_PROGRESS, UNBOUNDED, Search
from krylane.optimize.unconstrained import conclude, follow
from krylane.options import Options
from krylane.problems import LeastSquares, NonlinearLeastSquares
from krylane.result import Result, Status
from krylane.space import LOCAL, Vector

#: Gives, for a damping λ, the y that minimises ‖r + J D⁻¹ y‖² + λ‖y‖².
DampedSolver = Callable[[float], Vector]
_RAN_OFF = Stop(Status.DIVERGED, "An unknown ran off towards infinity. Start closer to the answer.")


class SumOfSquares(Objective):
    """½‖r(x)‖², with the Hessian of Gauss and Newton."""

    def __init__(self, residuals: VectorFunction) -> None:
        self.residuals, self.evaluations = residuals, residuals.evaluations
        self.differenced = not residuals.has_jacobian

    def at(self, x: Vector) -> Point:
        sample = self.residuals.at(x)
        return Point(x, LOCAL.dot(sample.values, sample.values) / 2, cache=sample)

    def gradient(self, point: Point) -> Vector:
        if point.g is None:
            J = self.residuals.jacobian(point.cache)
            point.g = np.nan * point.x if J is None else transposed_times(J, point.cache.values)
        return point.g

    def raise_order(self) -> bool:
        return self.residuals.raise_order()

    def hessian(self, point: Point) -> Operator:
        J = self.residuals.jacobian(point.cache)
        return Product(len(point.x), lambda v: transposed_times(J, _times(J, v)))


def solve_nonlinear_least_squares(
    problem: NonlinearLeastSquares, options: Options, hooks: Hooks
) -> Result:
    driver, x0 = Driver(options, hooks), check_start(options.x0)
    with np.errstate(all="ignore"):
        objective = SumOfSquares(VectorFunction(problem.fun, problem.jac, Differences(x0)))
        search = Search(objective, Domain(), objective.at(x0), driver)
        stop = follow(search, levenberg_marquardt, search.norm)
        stop = _RAN_OFF if stop is UNBOUNDED else stop
        return conclude(search, stop, method="levenberg-marquardt")


def levenberg_marquardt(search: Search) -> Steps:
    """The damping follows how well each step was predicted, much as in Nielsen (1999)."""
    search.stall_limit = 10
    damping, peaks = 1e-3, np.zeros(len(search.point.x))
    while True:
        r, J = search.point.cache.values, search.point.cache.jacobian
        # A column keeps the largest scale it has lately had, lest its unknown run off where f
        # no longer depends on it.
        peaks = np.maximum(peaks / 2, _column_norms(J))
        D = np.where(peaks > 0, peaks, 1.0)
        solve = _by_svd(J, D, r) if isinstance(J, np.ndarray) else _by_lsmr(search, J, D, r)
        for refusals in range(REFUSALS):
            s = solve(damping) / D
            predicted = -LOCAL.dot(search.gradient, s) - LOCAL.norm(_times(J, s)) ** 2 / 2
            new, ratio = try_step(search, s, predicted)
            if not search.is_new(new):
                return NO_PROGRESS
            if ratio > 1e-3:
                break
            damping *= 2.0 ** (refusals + 1)
        else:
            return NO_PROGRESS
        damping = max(damping * max(0.1, 1 - (2 * min(ratio, 1.0) - 1) ** 3), 1e-30)
        yield search.move(new)


def _by_svd(J: np.ndarray, D: Vector, r: Vector) -> DampedSolver:
    U, values, Vt = np.linalg.svd(J / D, full_matrices=False)
    projected = -values * (r @ U)
    return lambda damping: (projected / (values**2 + damping)) @ Vt


def _by_lsmr(search: Search, J: Any, D: Vector, r: Vector) -> DampedSolver:
    scaled = _Scaled(J, D) if isinstance(J, Operator) else J @ sp.diags_array(1 / D)
    options = Options(rtol=min(1e-4, max(search.norm / search.first_norm, 1e-10)))

    def solve(damping: float) -> Vector:
        problem = LeastSquares(scaled, -r, damp=math.sqrt(damping))
        return solve_least_squares(problem, options, hooks_within(search.driver)).x

    return solve


class _Scaled(Operator):
    """J D⁻¹"""

    def __init__(self, J: Operator, D: Vector) -> None:
        self.J, self.D, self.shape, self.dtype = J, D, J.shape, J.dtype

    def apply(self, x: Vector, out: Vector) -> None:
        self.J.apply(x / self.D, out)

    def apply_adjoint(self, y: Vector, out: Vector) -> None:
        self.J.apply_adjoint(y, out)
        out /= self.D

    def column_squares(self, weights: Vector) -> Vector:
        """D has balanced the columns already, which spares probing them again."""
        return np.ones(self.shape[1])


def _times(J: Any, v: Vector) -> Vector:
    return times(J, v) if isinstance(J, Operator) else J @ v


def _column_norms(J: Any) -> Vector:
    if not isinstance(J, Operator):
        return np.sqrt((J * J).sum(axis=0))
    probes = np.random.default_rng(0).standard_normal((6, J.shape[0]))
    return np.sqrt(np.mean([transposed_times(J, probe) ** 2 for probe in probes], axis=0))
