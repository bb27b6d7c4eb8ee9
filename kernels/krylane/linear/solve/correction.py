"""Running one plan: a method solves for corrections to x until the true residual passes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from krylane.core.driver import LIMITS, Steps, Stop
from krylane.core.space import Vector, power_of_two
from krylane.krylov.cg import Coefficients
from krylane.krylov.estimates import estimate
from krylane.linear.plan import Plan
from krylane.linear.planner import PlanQueue
from krylane.linear.solve.iterate import EPSILON, Iterate, Point
from krylane.linear.solve.monitor import STAGNATED, Monitor
from krylane.operators.base import Operator
from krylane.options import default_restart
from krylane.registry import KRYLOV_METHODS, Recipe
from krylane.result import Estimates, Status

_ROUNDING = Stop(
    Status.ROUNDING_LIMIT,
    "Rounding allows no smaller residual for this matrix. Loosen rtol or atol.",
)
_OVERFLOW = Stop(Status.NOT_FINITE, "x or A x is NaN, or too large for double precision.")
_SINGULAR = Stop(
    Status.SINGULAR, "x grew out of all proportion: A is singular to working precision. Use lstsq."
)

#: After a restart the estimate has already proved too hopeful, so it is checked this much sooner.
_RESTART_REDUCTION = 1e-3


class Corrections:
    """A method solves W d = r for a correction d, in units where ‖r‖ is about one.

    When its own estimate passes, the residual is recomputed; if that fails the test, the method
    starts again from there, for as long as this halves the residual.
    """

    def __init__(
        self, iterate: Iterate, plan: Plan[Recipe], M: Operator | None, queue: PlanQueue[Recipe]
    ) -> None:
        self._iterate, self._needs, self._M = iterate, KRYLOV_METHODS[plan.method], M
        self._driver, self._monitor = iterate.driver, Monitor(plan, iterate, queue)
        self.estimates: Estimates | None = None

    def run(self) -> Stop | None:
        """Correct x until the residual passes, which returns None, or the plan fails."""
        iterate, tolerance = self._iterate, self._driver.tolerance
        target, reduction = iterate.target, EPSILON
        if 0 < iterate.inconsistency < tolerance:
            target *= math.sqrt(1 - (iterate.inconsistency / tolerance) ** 2)
        while not iterate.done:
            if not math.isfinite(iterate.norm):
                return _OVERFLOW
            before = iterate.reducible
            if before == 0:
                return _ROUNDING
            stop = self._correct(max(target, reduction * before))
            if iterate.done:
                break
            if stop and stop.status in LIMITS:
                return stop
            if stop or not iterate.reducible < before / 2:
                return _ROUNDING if iterate.at_rounding_level() else stop or STAGNATED
            target, reduction = min(iterate.target, iterate.reducible) / 2, _RESTART_REDUCTION
        return None

    def _correct(self, target: float) -> Stop | None:
        iterate, driver, space = self._iterate, self._driver, self._driver.space
        unit = power_of_two(iterate.reducible)
        r, stretch = iterate.take_residual(1 / unit), unit * iterate.matrix.scale
        d, record, first = np.zeros(len(r), r.dtype), Coefficients(), driver.iterations
        stop = driver.follow(
            self._steps(d, r, record),
            lambda: iterate.x + stretch * d,
            target=target,
            unit=unit,
            watch=self._monitor,
            estimated=True,
        )
        if driver.iterations == first and not driver.unconfirmed:
            return stop
        step_norm = abs(stretch) * space.norm(d) if record.alphas else 0.0
        trial = iterate.evaluate(space.combine(1.0, iterate.x, stretch, d, d), r)
        accepted, stop = self._judge(trial, stop)
        if accepted:
            iterate.accept(trial)
        driver.confirm(iterate.norm, iterate.x)
        if accepted:
            self._estimate(record, step_norm)
        return stop

    def _steps(self, d: Vector, r: Vector, record: Coefficients) -> Steps:
        needs, matrix, driver = self._needs, self._iterate.matrix, self._driver
        keywords: dict[str, Any] = {"record": record} if needs.estimates else {}
        if needs.restarts:
            restart = driver.options.restart or default_restart(self._iterate.size)
            keywords["restart"] = min(restart, driver.max_iterations)
        W = matrix.W if needs.factorises else matrix.fastest
        return needs.load()(W, self._M, d, r, driver.space, **keywords)

    def _judge(self, trial: Point, stop: Stop | None) -> tuple[bool, Stop | None]:
        """Say whether a trial point replaces x, and why the plan cannot go on, if it cannot."""
        is_finite, at_limit = math.isfinite(trial.norm), stop is not None and stop.status in LIMITS
        # CG's last iterate is its best in the energy norm, even where the residual has risen.
        cut_short = self._needs.definite and at_limit and is_finite
        better = trial.reducible < self._iterate.reducible or cut_short
        if better and self._iterate.is_too_large(trial.x):
            return False, stop if at_limit else _SINGULAR
        return better and is_finite, stop or (None if is_finite else _OVERFLOW)

    def _estimate(self, record: Coefficients, step_norm: float) -> None:
        iterate, earlier = self._iterate, self._driver.history[-2]
        unit = 1 / iterate.matrix.scale if self._M is None else 1.0
        new = estimate(record, step_norm, iterate.reducible / earlier if earlier else 1.0, unit)
        if new and self.estimates:
            # A restart is short, and sees less of the spectrum than the run before it.
            new = replace(self.estimates, error_norm=min(new.error_norm, self.estimates.error_norm))
        self.estimates = new
