"""The Karush–Kuhn–Tucker conditions, by which every constrained method is judged."""

import math
from typing import NamedTuple

import numpy as np

from krylane.core.driver import Driver, Step, Stop
from krylane.core.space import LOCAL, Vector
from krylane.linear.lstsq.fit import solve_least_squares
from krylane.optimize.constraints.conditions import Conditions, Constraints
from krylane.optimize.domains import Domain
from krylane.optimize.objective import Objective, Point
from krylane.optimize.stopping import relative_accuracy
from krylane.options import Options
from krylane.problems import LeastSquares
from krylane.result import Status

INFEASIBLE = Stop(
    Status.INFEASIBLE,
    "No point near x meets the constraints. Check that they can all hold, or start elsewhere.",
)


class Candidate(NamedTuple):
    """A point with multipliers, and the two parts of its KKT residual."""

    point: Point
    conditions: Conditions
    multipliers: Vector
    stationarity: float = math.nan
    #: Violation and complementarity.
    gap: float = math.nan

    @property
    def norm(self) -> float:
        return math.hypot(self.stationarity, self.gap)


class Kkt:
    """Measures candidates in the units of ∇f, whatever those of f and the constraints are."""

    def __init__(
        self,
        objective: Objective,
        constraints: Constraints,
        domain: Domain,
        x0: Vector,
        driver: Driver,
    ) -> None:
        self.objective, self.constraints = objective, constraints
        self.domain, self.driver = domain, driver
        self.length = max(1.0, float(np.abs(x0).max(initial=0.0)))
        constraints.normalise()
        point, conditions = objective.at(x0), constraints.at(x0)
        self.gradient_scale = self._typical_gradient(point, conditions)
        #: Each unknown's largest residual so far.
        self._peaks = np.zeros(len(x0))
        self.best = self.latest = self._measured(point, conditions, np.zeros_like(conditions.h))
        self.reference = self.best.norm
        self.decrement: float | None = None
        self.first, self.passed = self.best, False
        #: Whether f is evaluated only strictly inside the inequalities, as the start is.
        self.stays_inside = False
        self._accuracy = relative_accuracy(driver.options)
        self._target = math.inf

    @property
    def tolerance(self) -> float:
        """The norm to aim for, which falls whenever a point under it proves inaccurate."""
        return min(self._target, self.driver.tolerance)

    def is_done(self) -> bool:
        latest = self.latest
        if latest.norm <= self.driver.tolerance and self._is_accurate(latest, self._accuracy / 100):
            self.best, self.passed = latest, True
        elif latest.norm <= self.tolerance:
            self._target = latest.norm / 10
        return self.passed

    def accept_stall(self) -> bool:
        """Where a method can go no further, allow x the whole of its error. Say if it passes."""
        for candidate in (self.latest, self.best):
            if candidate.norm <= self.driver.tolerance and self._is_accurate(
                candidate, self._accuracy
            ):
                self.best, self.passed = candidate, True
                break
        return self.passed

    def _is_accurate(self, candidate: Candidate, error: float) -> bool:
        """Test each condition and each unknown against its own terms at x.

        An entry of the Lagrangian's gradient passes if its terms cancel, if it promises no gain in
        f, or if this relative `error` in x would account for it.
        """
        if candidate.norm <= self.driver.options.atol:
            return True
        (point, conditions, multipliers, *_), accuracy = candidate, self._accuracy
        x, h, J, typical = point.x, conditions.h, abs(conditions.J), self.constraints.typical
        terms = J @ np.maximum(np.abs(x), typical)
        # A condition must also hold in the user's own units, as far as rounding allows.
        unit = np.abs(self.constraints.factors)
        allowed = np.maximum(
            min(accuracy, 10 * error) * np.minimum(terms, unit), 1e-6 * error * terms
        )
        if not (np.abs(conditions.violation) <= allowed).all():
            return False
        negligible = accuracy * abs(point.f)
        is_active = (h <= error * terms) | (np.abs(multipliers * h) <= negligible)
        multipliers = multipliers * (self.constraints.is_equality | is_active)
        gradient = self.lagrangian_gradient(
            candidate := candidate._replace(multipliers=multipliers)
        )
        left = np.abs(self.domain.residual(x, gradient))
        open_ = left > accuracy * (J.T @ np.abs(multipliers))
        has_fallen = left <= math.sqrt(accuracy) * self._peaks
        open_ &= ~(has_fallen & (left * np.abs(x) <= negligible))
        generator = np.random.default_rng(0)
        for _ in range(2):
            if open_.any():
                move = error * np.maximum(np.abs(x), typical / 1e3) * generator.normal(size=len(x))
                near = self.domain.nearest(x + move)
                moved = self.at(near, multipliers)
                open_ &= ~(left <= np.abs(self.lagrangian_gradient(moved) - gradient))
        return not open_.any()

    @property
    def has_hessian_matrix(self) -> bool:
        return self.objective.has_hessian_matrix and self.constraints.has_hessians

    def at(self, x: Vector, multipliers: Vector) -> Candidate:
        """Evaluate f and the conditions, but no derivative. x may be drawn inside first."""
        conditions = self.constraints.at(x)
        if self.stays_inside:
            x, conditions = self._inside(x, conditions)
        return Candidate(self.objective.at(x), conditions, multipliers)

    def _inside(self, x: Vector, conditions: Conditions) -> tuple[Vector, Conditions]:
        """Move x toward the start until the inequalities hold strictly.

        The first try is the secant's, which suffices where the feasible set is convex.
        """
        start, h = self.first, conditions.h
        if (h > 0).all():
            return x, conditions
        with np.errstate(all="ignore"):
            shares = np.where(h > 0, 0.0, h / (h - start.conditions.h))
        share = max(1.001 * float(np.nan_to_num(shares, nan=0.5).max()), 1e-16)
        while share < 1:
            trial = self.domain.nearest(x + share * (start.point.x - x))
            if ((conditions := self.constraints.at(trial)).h > 0).all():
                return trial, conditions
            share *= 2
        return start.point.x.copy(), start.conditions

    def raise_order(self) -> bool:
        return self.objective.raise_order() | self.constraints.raise_order()

    def start_again(self, x: Vector) -> None:
        """Begin at another point, and forget the best one."""
        moved = self.at(x, np.zeros_like(self.first.multipliers))
        self.first = self.best = self._measured(*moved[:3])
        self.passed = False

    def restart(self) -> None:
        self.latest, self._target = self.first, math.inf

    def visit(
        self, point: Point, conditions: Conditions, multipliers: Vector, *, refit: bool = False
    ) -> Step:
        candidate, tolerance = self._measured(point, conditions, multipliers), self.tolerance
        if refit and candidate.gap < tolerance < candidate.norm < math.inf:
            candidate = min(candidate, self._refitted(candidate), key=lambda each: each.norm)
        is_close = self.objective.within_differences(self.latest.point, point.x)
        if (is_close or candidate.norm <= tolerance) and self.raise_order():
            return self.visit(*self.at(point.x.copy(), candidate.multipliers)[:3], refit=refit)
        self.latest = candidate
        if candidate.norm < self.best.norm:
            self.best = candidate
        return Step(candidate.norm, point.f)

    def lagrangian_gradient(self, candidate: Candidate) -> Vector:
        point, conditions, multipliers, *_ = candidate
        return self.objective.gradient(point) - conditions.J.T @ multipliers

    def _measured(self, point: Point, conditions: Conditions, multipliers: Vector) -> Candidate:
        candidate = Candidate(point, conditions, multipliers)
        if not math.isfinite(point.f):
            return candidate
        residual = self.domain.residual(point.x, self.lagrangian_gradient(candidate))
        self._peaks = np.fmax(self._peaks, np.abs(residual))
        violated = conditions.violation != 0
        slack = self.gradient_scale * np.where(
            violated, conditions.relative_violation, conditions.h
        )
        complementary = np.minimum(slack, multipliers / self.length)
        gap = LOCAL.norm(np.where(self.constraints.is_equality, slack, complementary))
        return candidate._replace(stationarity=LOCAL.norm(residual), gap=gap)

    def _refitted(self, candidate: Candidate) -> Candidate:
        """Fit the active multipliers by least squares: μ/h and ρ h lose their digits as h → 0."""
        point, conditions, multipliers, *_ = candidate
        equality = self.constraints.is_equality
        active = equality | (multipliers > self.gradient_scale * self.length * conditions.h)
        residual = self.domain.residual(point.x, self.lagrangian_gradient(candidate))
        if not (active.any() and residual.any()):
            return candidate
        face = self.domain.face(point.x, residual)
        problem = LeastSquares(conditions.J[active].T, residual, weights=face and face.free)
        options = Options(rtol=1e-10, max_iterations=500)
        fitted = multipliers.copy()
        fitted[active] += solve_least_squares(problem, options, self.driver.inner_hooks()).x
        return self._measured(point, conditions, np.where(equality, fitted, np.maximum(fitted, 0)))

    def _typical_gradient(self, point: Point, conditions: Conditions) -> float:
        """Look also towards the constraints, as the start may be the unconstrained minimum."""
        norms = [LOCAL.norm(self.objective.gradient(point))]
        towards = -(conditions.J.T @ conditions.violation)
        if 0 < (size := LOCAL.norm(towards)) < math.inf:
            x = point.x + self.length * min(1.0, LOCAL.norm(conditions.violation)) / size * towards
            norms.append(
                LOCAL.norm(self.objective.gradient(self.objective.at(self.domain.nearest(x))))
            )
        return max((norm for norm in norms if 0 < norm < math.inf), default=1.0)
