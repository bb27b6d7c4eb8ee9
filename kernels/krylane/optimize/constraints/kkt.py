"""The Karush–Kuhn–Tucker conditions, by which every constrained method is judged."""

import math
from typing import NamedTuple

import numpy as np

from krylane.driver import Driver, Step, Stop
from krylane.linear.least_squares import solve_least_squares
from krylane.optimize.constraints.conditions import Conditions, Constraints
from krylane.optimize.domains import Domain
from krylane.optimize.methods.newton import hooks_within
from krylane.optimize.objective import Objective, Point
from krylane.optimize.stopping import (
    GRADIENT_TOLERANCE,
    is_in_doubt,
    relative_gradient,
)
from krylane.options import Options
from krylane.problems import LeastSquares
from krylane.result import Status
from krylane.space import LOCAL, Vector

INFEASIBLE = Stop(
    Status.INFEASIBLE,
    "No point near x meets the constraints. Check that they can all hold, or start elsewhere.",
)
#: A smaller violation of the normalised conditions is put down to rounding.
FEASIBLE = 1e-7


class Candidate(NamedTuple):
    """A point with multipliers, and the two parts of its KKT residual."""

    point: Point
    conditions: Conditions
    multipliers: Vector
    stationarity: float
    #: Violation and complementarity.
    gap: float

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
        self.best = self.latest = self._measured(point, conditions, np.zeros_like(conditions.h))
        self.reference = self.best.norm
        self.decrement: float | None = None
        self._target = math.inf

    @property
    def tolerance(self) -> float:
        return min(self._target, self.driver.tolerance)

    def is_done(self) -> bool:
        """Say whether the norm passes, but lower the target where x is plainly no minimum."""
        best = self.best
        if not best.norm <= self.tolerance:
            return False
        if not is_in_doubt(self.driver.options, best.norm):
            return True
        x, f = best.point.x, best.point.f
        residual = self.domain.residual(x, self.lagrangian_gradient(best))
        duality_gap = float(np.abs(best.multipliers * best.conditions.h).sum()) / max(abs(f), 1)
        excess = max(relative_gradient(x, f, residual), duality_gap) / GRADIENT_TOLERANCE
        if excess > 1:
            self._target = max(best.norm / excess / 2, self.driver.options.atol)
        return not excess > 1

    def visit(self, point: Point, conditions: Conditions, multipliers: Vector) -> Step:
        candidate, tolerance = self._measured(point, conditions, multipliers), self.tolerance
        if candidate.gap < tolerance < candidate.norm < math.inf:
            candidate = min(candidate, self._refitted(candidate), key=lambda each: each.norm)
        if (
            candidate.norm <= tolerance
            and self.objective.raise_order() | self.constraints.raise_order()
        ):
            x = point.x.copy()
            return self.visit(self.objective.at(x), self.constraints.at(x), candidate.multipliers)
        self.latest = candidate
        if candidate.norm < self.best.norm:
            self.best = candidate
        return Step(candidate.norm, point.f)

    def lagrangian_gradient(self, candidate: Candidate) -> Vector:
        point, conditions, multipliers, *_ = candidate
        return self.objective.gradient(point) - conditions.J.T @ multipliers

    def _measured(self, point: Point, conditions: Conditions, multipliers: Vector) -> Candidate:
        candidate = Candidate(point, conditions, multipliers, math.nan, math.nan)
        if not math.isfinite(point.f):
            return candidate
        residual = self.domain.residual(point.x, self.lagrangian_gradient(candidate))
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
        fitted[active] += solve_least_squares(problem, options, hooks_within(self.driver)).x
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
