"""Falling back from plan to plan, for one right-hand side."""

import math
from dataclasses import replace
from typing import NamedTuple

from krylane.driver import LIMITS, Driver, Stop
from krylane.linear.correction import Corrections
from krylane.linear.iterate import Iterate
from krylane.linear.monitor import TOO_SLOW
from krylane.linear.plans import Plan
from krylane.linear.set_up import SetUp
from krylane.result import Attempt, Estimates, Result, Status
from krylane.slices import Interrupted, SetUpFailed, observed_by
from krylane.space import Vector


class _Failure(NamedTuple):
    plan: Plan
    stop: Stop
    #: The share of the residual that the plan left.
    left: float


class Fallback:
    """Tries plan after plan, each from the best point so far, and keeps the record."""

    def __init__(self, set_up: SetUp, b: Vector, x0: Vector | None, driver: Driver) -> None:
        self._set_up, self._driver = set_up, driver
        self._iterate = Iterate(set_up.matrix, b, x0, driver)
        self._attempts: list[Attempt] = []
        self._estimates: Estimates | None = None

    def result(self) -> Result:
        iterate, nullspace = self._iterate, self._set_up.nullspace
        if nullspace and not iterate.done:
            iterate.exclude(nullspace)
        plan, stop = (self._set_up.first_plan(), None) if iterate.done else self._try_plans()
        if iterate.inconsistency > self._driver.tolerance and not _is_limit(stop):
            stop = _inconsistent(iterate)
        passes = iterate.norm <= self._driver.tolerance and iterate.matrix.elimination is not None
        unfinished = passes and stop is not None and stop.status is not Status.ROUNDING_LIMIT
        return self._driver.finish(
            iterate.x,
            iterate.norm,
            stop,
            method=plan.method,
            preconditioner=plan.preconditioner,
            unfinished=unfinished,
            attempts=tuple(self._attempts),
            estimates=self._estimates if plan.needs.estimates else None,
        )

    def _try_plans(self) -> tuple[Plan, Stop | None]:
        """Return the plan that ended the search, or whose failure says most, and its reason."""
        failures: list[_Failure] = []
        for plan in self._set_up.plans():
            if plan.needs.definite and _with_status(failures, Status.INDEFINITE):
                continue
            before, stop = self._iterate.reducible, self._attempt(plan)
            if stop and not _is_limit(stop) and (found := self._set_up.search_null_space()):
                self._iterate.exclude(found)
                stop = self._attempt(plan)
            if stop is None or _is_limit(stop) or stop.status is Status.ROUNDING_LIMIT:
                return plan, stop
            failures.append(_Failure(plan, stop, self._iterate.reducible / (before or 1.0)))
        singular = _with_status(failures, Status.SINGULAR)
        if slow := [failure for failure in failures if failure.stop is TOO_SLOW]:
            best = min(slow, key=lambda failure: failure.left).plan
            plan = replace(best, patience=math.inf, reason="the best of the slow plans, resumed")
            if (stop := self._attempt(plan)) is None or _is_limit(stop) or not singular:
                return plan, stop
        return (singular or failures)[-1][:2]

    def _attempt(self, plan: Plan) -> Stop | None:
        iterate, first = self._iterate, self._driver.iterations
        if not (stop := self._set_up.refusal(plan) or self._driver.limit_reached()):
            try:
                with observed_by(self._driver):
                    corrections = Corrections(iterate, plan, self._set_up.preconditioner(plan))
                    stop = corrections.run()
                self._estimates = corrections.estimates or self._estimates
            except (SetUpFailed, Interrupted) as ending:
                stop = ending.stop
        if stop is None:
            self._set_up.proven = plan
        passed = iterate.norm <= self._driver.tolerance
        self._attempts.append(
            Attempt(
                method=plan.method,
                preconditioner=plan.preconditioner,
                reason=plan.reason,
                status=stop.status if stop else Status.CONVERGED if passed else Status.INCONSISTENT,
                iterations=self._driver.iterations - first,
                residual_norm=iterate.norm,
            )
        )
        return stop


def _is_limit(stop: Stop | None) -> bool:
    return stop is not None and stop.status in LIMITS


def _with_status(failures: list[_Failure], status: Status) -> list[_Failure]:
    return [failure for failure in failures if failure.stop.status is status]


def _inconsistent(iterate: Iterate) -> Stop:
    share = iterate.inconsistency / iterate.reference
    rest = "x fits the rest" if iterate.done else "The null space may be larger than was found"
    return Stop(
        Status.INCONSISTENT,
        f"A is singular, and a part of b with norm {iterate.inconsistency:.3g} ({share:.3g} of "
        f"‖b‖) lies in its null space, where no x can reach it. {rest}; to converge, "
        "remove that part from b (for constants, its mean on each connected component).",
    )
