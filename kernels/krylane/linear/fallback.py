"""Falling back from plan to plan, for one right-hand side of `solve` or of `lstsq`."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, NamedTuple

from krylane.core.driver import LIMITS, Driver, Stop
from krylane.core.interruptions import Interrupted, SetUpFailed
from krylane.linear.plan import Plan, R
from krylane.linear.planner import TOO_SLOW, Planner, PlanQueue
from krylane.preconditioners.base import OVER_BUDGET
from krylane.result import Attempt, Status


class _Failure(NamedTuple):
    plan: Plan
    stop: Stop
    #: The share of the residual that the plan left.
    left: float


class Fallback(ABC, Generic[R]):
    """Tries plan after plan, each from the best point so far, and keeps the record."""

    #: The reasons after which no other plan could do better.
    final = LIMITS | {Status.ROUNDING_LIMIT}

    def __init__(self, planner: Planner[R], driver: Driver) -> None:
        self.planner, self.driver = planner, driver
        #: The plan that is running, or that ended the search, or whose failure says most.
        self.plan = planner.proven or planner.candidates[0]
        self.attempts: list[Attempt] = []

    @abstractmethod
    def run(self, plan: Plan[R], queue: PlanQueue[R]) -> Stop | None:
        """Improve x until it is done, which returns None, or until the plan must stop."""

    @abstractmethod
    def outcome(self) -> tuple[Status, float]:
        """Return the status of a plan that has done all it can, and the residual norm of x."""

    def is_ruled_out(self, plan: Plan[R]) -> bool:
        """Say whether the attempts so far have shown that a plan cannot work."""
        return False

    def learns_from_failure(self) -> bool:
        """Examine the problem further, and say whether the failed plan deserves another run."""
        return False

    def reason_for(self, plan: Plan[R]) -> str:
        return plan.reason

    def follow_plans(self) -> Stop | None:
        """Return None once a plan is done, or else the reason why none was. May be Interrupted."""
        planner, queue, failures = self.planner, PlanQueue(self.planner), list[_Failure]()
        while plan := queue.pop():
            if self.is_ruled_out(plan):
                continue
            before, stop = self.outcome()[1], self._attempt(plan, queue)
            if self.planner is not planner:  # the attempt has learnt of better plans
                return self.follow_plans()
            if stop and stop.status not in LIMITS and self.learns_from_failure():
                stop = self._attempt(plan, queue)
            if stop is None or stop.status in self.final:
                return stop
            failures.append(_Failure(plan, stop, self.outcome()[1] / (before or 1.0)))
        singular = [failure for failure in failures if failure.stop.status is Status.SINGULAR]
        if slow := [failure for failure in failures if failure.stop in (TOO_SLOW, OVER_BUDGET)]:
            best = min(slow, key=lambda failure: failure.left).plan
            plan = replace(best, gives_way=False, reason="the best of the slow plans, resumed")
            stop = self._attempt(plan, queue)
            if self.planner is not planner:
                return self.follow_plans()
            if stop is None or stop.status in LIMITS or not singular:
                return stop
        self.plan, stop, _ = (singular or failures)[-1]
        return stop

    def _attempt(self, plan: Plan[R], queue: PlanQueue[R]) -> Stop | None:
        self.plan, first = plan, self.driver.iterations
        try:
            stop = self.run(plan, queue)
        except (SetUpFailed, Interrupted) as ending:
            stop = ending.stop
        iterations, (status, norm) = self.driver.iterations - first, self.outcome()
        if stop is None or stop.status is Status.ROUNDING_LIMIT:
            self.planner.succeeded(plan, iterations, at_once=not queue.abandoned)
        else:
            queue.give_up(plan, iterations, stop)
        self.attempts.append(
            Attempt(
                method=plan.method,
                preconditioner=plan.preconditioner,
                reason=self.reason_for(plan),
                status=stop.status if stop else status,
                iterations=iterations,
                residual_norm=norm,
            )
        )
        return stop
