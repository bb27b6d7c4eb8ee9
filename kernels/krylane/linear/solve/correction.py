"""Running one plan: a method solves for corrections to x until the true residual passes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from krylane.analysis.fields import EPSILON
from krylane.core.driver import LIMITS, Steps, Stop
from krylane.core.space import Vector, power_of_two
from krylane.krylov.cg import Coefficients
from krylane.krylov.estimates import estimate
from krylane.linear.plan import Plan
from krylane.linear.planner import PlanQueue
from krylane.linear.solve.iterate import Goal, Iterate, Point
from krylane.linear.solve.monitor import STAGNATED, Monitor
from krylane.linear.solve.set_up import SetUp
from krylane.operators.base import Operator
from krylane.options import default_restart
from krylane.registry import KRYLOV_METHODS, Recipe
from krylane.registry.methods import load
from krylane.result import Estimates, Status

ROUNDING = Stop(
    Status.ROUNDING_LIMIT,
    "Rounding allows no smaller residual for this matrix. Loosen rtol or atol.",
)
_OVERFLOW = Stop(Status.NOT_FINITE, "x or A x is NaN, or too large for double precision.")
_SINGULAR = Stop(
    Status.SINGULAR,
    "x grew until b was lost in the rounding of A x, so it is a null vector: A is singular to "
    "working precision. Use lstsq.",
)

#: After a restart the estimate has already proved too hopeful, so it is checked this much sooner.
_RESTART_REDUCTION = 1e-3
#: Each run for the small fields gains about the digits of rtol, of the 32 in which they may lie.
_MOST_FIELD_RUNS = 8
#: A method that leaves more of b than this has not been stopped by rounding, whatever x's size.
_MOST_LEFT = 1e-2


class Corrections:
    """A method solves W d = r for a correction d, in units where ‖r‖ is about one.

    When its own estimate passes, the residual is recomputed; if that fails the test, the method
    starts again from there, for as long as this halves the residual.
    """

    def __init__(
        self,
        iterate: Iterate,
        plan: Plan[Recipe],
        M: Operator | None,
        queue: PlanQueue[Recipe],
        set_up: SetUp,
    ) -> None:
        self._box, self._kept = set_up.box, set_up.subspace(plan, iterate.b.dtype)
        self._iterate, self._plan, self._M, self._queue = iterate, plan, M, queue
        self._driver, self._needs = iterate.driver, KRYLOV_METHODS[plan.method]
        self.estimates: Estimates | None = None

    def run(self) -> Stop | None:
        """Correct x until it is done, which returns None, or the plan fails."""
        iterate = self._iterate
        iterate.may_miss_regions = not self._plan.recipe.is_global
        if self._needs.factorises and (stop := self._substitute()):
            return stop
        stop = self._reduce_norm()
        for run in range(_MOST_FIELD_RUNS):
            # Once a field needs work it is taken to rtol, as the whole residual was.
            if stop not in (None, ROUNDING) or not (goal := iterate.field_goal(margin=not run)):
                return stop
            monitor = Monitor(self._plan, goal, iterate.size, self._queue)
            has_halved, failure = self._correct(goal, monitor)
            if failure or not has_halved:
                return (failure or STAGNATED) if iterate.unsolved() else stop
            stop = None if stop and iterate.passes else stop or self._reduce_norm()
        return STAGNATED if iterate.unsolved() else stop

    def _substitute(self) -> Stop | None:
        """Solve for b itself, so that x owes nothing to the start, and take what the factors give.

        With rows in unlike units, the best x can have a larger residual than zero has.
        """
        iterate, space = self._iterate, self._driver.space
        x, r = iterate.origin()
        unit = power_of_two(space.norm(r))
        d = np.zeros_like(r)
        steps = self._steps(d, space.scale(1 / unit, r, r), Coefficients())
        if stop := self._driver.follow(steps, lambda: iterate.x, estimated=True):
            return stop
        trial = iterate.evaluate(space.combine(1.0, x, unit * iterate.matrix.scale, d, d), r)
        if is_finite := math.isfinite(trial.norm):
            is_hidden = iterate.hides_b(trial)
            iterate.accept(trial)
        self._driver.confirm(iterate.norm, iterate.x)
        iterate.aim = iterate.target
        if not is_finite:
            return _OVERFLOW
        return (
            ROUNDING if is_hidden or (not iterate.passes and iterate.at_rounding_level()) else None
        )

    def _reduce_norm(self) -> Stop | None:
        iterate, monitor, reduction = self._iterate, None, EPSILON
        while goal := iterate.whole_goal():
            if not math.isfinite(iterate.norm):
                return _OVERFLOW
            if goal.norm == 0:
                return ROUNDING
            target = goal.target if monitor is None else min(goal.target, goal.norm) / 2
            least = EPSILON * iterate.free_reference
            monitor = monitor or Monitor(
                self._plan,
                goal._replace(target=max(target, least)),
                iterate.size,
                self._queue,
                self._box,
            )
            goal = goal._replace(target=max(target, reduction * goal.norm))
            has_halved, stop = self._correct(goal, monitor)
            if not iterate.whole_goal():
                break
            if stop and stop.status in LIMITS:
                return stop
            if stop or not has_halved:
                is_small = iterate.reducible < _MOST_LEFT * iterate.free_reference
                if (is_small and iterate.at_rounding_level()) or (iterate.passes and not stop):
                    return ROUNDING
                return stop or STAGNATED
            reduction = _RESTART_REDUCTION
        return None

    def _correct(self, goal: Goal, monitor: Monitor) -> tuple[bool, Stop | None]:
        """Run the method once. Say whether that halved the goal's norm, and why it stopped."""
        iterate, driver, space = self._iterate, self._driver, self._driver.space
        unit, rest = (
            power_of_two(goal.norm),
            math.sqrt(1 - min(goal.norm / iterate.reducible, 1) ** 2),
        )
        r, stretch = iterate.take_residual(1 / unit, goal.rows), unit * iterate.matrix.scale
        d, record, first = np.zeros(len(r), r.dtype), Coefficients(), driver.iterations
        stop = driver.follow(
            self._steps(d, r, record),
            lambda: iterate.x + stretch * d,
            target=goal.target,
            unit=unit,
            rest=rest * iterate.reducible,
            watch=monitor,
            estimated=True,
        )
        if driver.iterations == first and not driver.unconfirmed:
            return False, stop
        step_norm = abs(stretch) * space.norm(d) if record.alphas else 0.0
        trial = iterate.evaluate(space.combine(1.0, iterate.x, stretch, d, d), r)
        norm = trial.reducible if goal.rows is None else space.norm(trial.r[goal.rows])
        accepted, stop = self._judge(trial, norm < goal.norm, stop)
        if accepted:
            iterate.accept(trial)
        driver.confirm(iterate.norm, iterate.x)
        if accepted:
            self._estimate(record, step_norm, norm / monitor.last)
        return accepted and norm < goal.norm / 2, stop

    def _steps(self, d: Vector, r: Vector, record: Coefficients) -> Steps:
        needs, matrix, driver = self._needs, self._iterate.matrix, self._driver
        if self._kept:
            return load(needs.block)(matrix.W, self._M, d, r, self._kept)
        keywords: dict[str, Any] = {"record": record} if needs.estimates else {}
        if needs.restarts:
            restart = driver.options.restart or default_restart(self._iterate.size)
            keywords["restart"] = min(restart, driver.max_iterations)
        W = matrix.W if needs.factorises else matrix.fastest
        return needs.load()(W, self._M, d, r, driver.space, **keywords)

    def _judge(self, trial: Point, is_lower: bool, stop: Stop | None) -> tuple[bool, Stop | None]:
        """Say whether a trial point replaces x, and why the plan cannot go on, if it cannot."""
        is_finite, at_limit = math.isfinite(trial.norm), stop is not None and stop.status in LIMITS
        # CG's last iterate is its best in the energy norm, even where the residual has risen.
        better = is_lower or (self._needs.definite and at_limit and is_finite)
        if better and self._iterate.hides_b(trial):
            return False, stop if at_limit else _SINGULAR
        return better and is_finite, stop or (None if is_finite else _OVERFLOW)

    def _estimate(self, record: Coefficients, step_norm: float, fall: float) -> None:
        unit = 1 / self._iterate.matrix.scale if self._M is None else 1.0
        old, new = self.estimates, estimate(record, step_norm, fall, unit)
        # A restart is short, and sees less of the spectrum, unless it finds what was missed.
        if old and new and new.condition < old.condition:
            was_right = step_norm <= old.error_norm
            error = min(new.error_norm, old.error_norm) if was_right else new.error_norm
            new = replace(old, error_norm=error)
        self.estimates = new
