"""Falling back from plan to plan, for one right-hand side."""

from dataclasses import replace
from typing import NamedTuple

from krylane.core.driver import LIMITS, Driver, Stop
from krylane.core.interruptions import Interrupted, SetUpFailed, observed_by
from krylane.core.space import Vector
from krylane.linear.monitor import TOO_SLOW
from krylane.linear.plans import Plan
from krylane.linear.solve.correction import Corrections
from krylane.linear.solve.iterate import Iterate
from krylane.linear.solve.set_up import SetUp
from krylane.preconditioners.base import OVER_BUDGET
from krylane.result import Attempt, Estimates, Result, Status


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
        plan, stop = self._set_up.planner.proven or self._set_up.planner.candidates[0], None
        try:
            with observed_by(self._driver):
                plan, stop = (plan, None) if iterate.done else self._try_plans()
        except Interrupted as ending:  # while the matrix was being ordered
            stop = ending.stop
        if iterate.inconsistency > self._driver.tolerance and not _is_limit(stop):
            stop = _inconsistent(iterate)
        # A penalty in b lets almost any x pass, so the free rows must have been solved too.
        accurate = (
            not iterate.matrix.elimination or stop is None or stop.status is Status.ROUNDING_LIMIT
        )
        if stop and not accurate and iterate.norm <= self._driver.tolerance:
            stop = stop._replace(
                message=f"{stop.message} The rows without a penalty are not solved."
            )
        return self._driver.finish(
            iterate.x,
            iterate.norm,
            stop,
            method=plan.method,
            preconditioner=plan.preconditioner,
            accurate=accurate,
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
        if slow := [failure for failure in failures if failure.stop in (TOO_SLOW, OVER_BUDGET)]:
            best = min(slow, key=lambda failure: failure.left).plan
            plan = replace(best, gives_way=False, reason="the best of the slow plans, resumed")
            if (stop := self._attempt(plan)) is None or _is_limit(stop) or not singular:
                return plan, stop
        return (singular or failures)[-1][:2]

    def _attempt(self, plan: Plan) -> Stop | None:
        iterate, planner, first = self._iterate, self._set_up.planner, self._driver.iterations
        if not (stop := self._set_up.refusal(plan) or self._driver.limit_reached()):
            try:
                corrections = Corrections(iterate, plan, self._set_up.preconditioner(plan), planner)
                stop = corrections.run()
                self._estimates = corrections.estimates or self._estimates
            except (SetUpFailed, Interrupted) as ending:
                stop = ending.stop
        if not _is_limit(stop):
            succeeded = stop is None or stop.status is Status.ROUNDING_LIMIT
            planner.record(plan, self._driver.iterations - first, succeeded=succeeded)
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
