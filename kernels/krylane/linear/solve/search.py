"""Solving a square system for one right-hand side, by one plan after another."""

from krylane.core.driver import LIMITS, Driver, Stop
from krylane.core.interruptions import Interrupted, observed_by
from krylane.core.space import Vector
from krylane.linear.fallback import Fallback
from krylane.linear.plan import Plan
from krylane.linear.planner import PlanQueue
from krylane.linear.solve.correction import Corrections
from krylane.linear.solve.iterate import Iterate
from krylane.linear.solve.set_up import SetUp
from krylane.registry import KRYLOV_METHODS, Recipe
from krylane.result import Estimates, Result, Status


class Search(Fallback[Recipe]):
    def __init__(self, set_up: SetUp, b: Vector, x0: Vector | None, driver: Driver) -> None:
        super().__init__(set_up.planner, driver)
        self._set_up, self._iterate = set_up, Iterate(set_up.matrix, b, x0, driver)
        self._estimates: Estimates | None = None

    def result(self) -> Result:
        iterate, nullspace = self._iterate, self._set_up.nullspace
        if nullspace and not iterate.done:
            iterate.exclude(nullspace)
        try:
            with observed_by(self.driver):
                stop = None if iterate.done else self.follow_plans()
        except Interrupted as ending:  # while the matrix was being ordered
            stop = ending.stop
        if iterate.inconsistency > self.driver.tolerance and not (stop and stop.status in LIMITS):
            stop = _inconsistent(iterate)
        # A penalty in b lets almost any x pass, so the free rows must have been solved too.
        accurate = (
            not iterate.matrix.elimination or stop is None or stop.status is Status.ROUNDING_LIMIT
        )
        if stop and not accurate and iterate.norm <= self.driver.tolerance:
            stop = stop._replace(
                message=f"{stop.message} The rows without a penalty are not solved."
            )
        return self.driver.finish(
            iterate.x,
            iterate.norm,
            stop,
            method=self.plan.method,
            preconditioner=self.plan.preconditioner,
            accurate=accurate,
            attempts=tuple(self.attempts),
            estimates=self._estimates if KRYLOV_METHODS[self.plan.method].estimates else None,
        )

    def run(self, plan: Plan[Recipe], queue: PlanQueue[Recipe]) -> Stop | None:
        if stop := self._set_up.refusal(plan) or self.driver.limit_reached():
            return stop
        M = self._set_up.preconditioner(plan, queue.set_up_budget(plan))
        corrections = Corrections(self._iterate, plan, M, queue)
        stop = corrections.run()
        self._estimates = corrections.estimates or self._estimates
        return stop

    def outcome(self) -> tuple[Status, float]:
        norm = self._iterate.norm
        return Status.CONVERGED if norm <= self.driver.tolerance else Status.INCONSISTENT, norm

    def is_ruled_out(self, plan: Plan[Recipe]) -> bool:
        is_indefinite = any(each.status is Status.INDEFINITE for each in self.attempts)
        return is_indefinite and KRYLOV_METHODS[plan.method].definite

    def learns_from_failure(self) -> bool:
        if found := self._set_up.search_null_space():
            self._iterate.exclude(found)
        return found is not None


def _inconsistent(iterate: Iterate) -> Stop:
    share = iterate.inconsistency / iterate.reference
    rest = "x fits the rest" if iterate.done else "The null space may be larger than was found"
    return Stop(
        Status.INCONSISTENT,
        f"A is singular, and a part of b with norm {iterate.inconsistency:.3g} ({share:.3g} of "
        f"‖b‖) lies in its null space, where no x can reach it. {rest}; to converge, "
        "remove that part from b (for constants, its mean on each connected component).",
    )
