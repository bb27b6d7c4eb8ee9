"""Solving a square system for one right-hand side, by one plan after another."""

from krylane.core.driver import LIMITS, Driver, Stop
from krylane.core.interruptions import Interrupted, observed_by
from krylane.core.space import Vector
from krylane.linear.fallback import Fallback
from krylane.linear.plan import Plan
from krylane.linear.planner import PlanQueue
from krylane.linear.solve.black_box import EXAMINED
from krylane.linear.solve.correction import Corrections
from krylane.linear.solve.iterate import Iterate
from krylane.linear.solve.set_up import SetUp
from krylane.registry import KRYLOV_METHODS, Recipe
from krylane.registry.recipes import Factorisation
from krylane.result import Estimates, Result, Status

#: A Krylov method sees A as it is, so among rows in unlike units its null vector is no evidence.
_BADLY_SCALED = Stop(
    Status.STAGNATED,
    "The rows of A differ so much in size that the smaller ones are lost in rounding. Scale the "
    "rows, or use method='direct'.",
)


class Search(Fallback[Recipe]):
    def __init__(
        self, set_up: SetUp, b: Vector, x0: Vector | None, driver: Driver, *, strict: bool
    ) -> None:
        super().__init__(set_up.planner, driver)
        self._set_up, self._iterate = set_up, Iterate(set_up.matrix, b, x0, driver, strict=strict)
        self._estimates: Estimates | None = None

    def result(self) -> Result:
        iterate, nullspace, stop = self._iterate, self._set_up.nullspace, None
        if nullspace and iterate.norm:
            iterate.exclude(nullspace)
        # Factors that were asked for give their own answer, unless the start is exact.
        is_direct = isinstance(self._set_up.recipe, Factorisation) and iterate.norm > 0
        try:
            with observed_by(self.driver):
                if is_direct or iterate.whole_goal() or iterate.unsolved():
                    stop = self.follow_plans()
        except Interrupted as ending:  # while the matrix was being ordered
            stop = ending.stop
        if iterate.inconsistency > self.driver.tolerance and not (stop and stop.status in LIMITS):
            stop = _inconsistent(iterate)
        doubt = self._doubt(stop) if stop and iterate.norm <= self.driver.tolerance else None
        if stop and doubt:
            stop = stop._replace(message=f"{stop.message} {doubt}")
        return self.driver.finish(
            iterate.x,
            iterate.norm,
            stop,
            method=self.plan.method,
            preconditioner=self.plan.preconditioner,
            accurate=not doubt,
            attempts=tuple(self.attempts),
            estimates=self._estimates if KRYLOV_METHODS[self.plan.method].estimates else None,
        )

    def run(self, plan: Plan[Recipe], queue: PlanQueue[Recipe]) -> Stop | None:
        if stop := self._set_up.refusal(plan) or self.driver.limit_reached():
            return stop
        M = self._set_up.preconditioner(plan, queue.set_up_budget(plan))
        corrections = Corrections(self._iterate, plan, M, queue, self._set_up)
        stop = corrections.run()
        self._estimates = corrections.estimates or self._estimates
        if stop is EXAMINED:
            self._set_up.adopt_finding()
            self.planner = self._set_up.planner
            if self._set_up.nullspace:
                self._iterate.exclude(self._set_up.nullspace)
        if stop and stop.status is Status.SINGULAR and self._iterate.matrix.has_unlike_rows:
            return _BADLY_SCALED
        return stop

    def reason_for(self, plan: Plan[Recipe]) -> str:
        return self._set_up.explained(plan.reason)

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

    def _doubt(self, stop: Stop) -> str | None:
        """Say why x is not to be trusted, though its residual's norm passes."""
        iterate = self._iterate
        if not iterate.passes and stop.status is not Status.ROUNDING_LIMIT:
            return "The rows without a penalty are not solved."
        if unsolved := iterate.unsolved():
            count = int(iterate.space.total(len(unsolved.rows)))
            return (
                f"{count:,} equations are on a much smaller scale than the rest, and their "
                f"residual is still {unsolved.residual:.2g} of their own right-hand side. "
                "Bring the fields to like units, or use method='direct'."
            )
        return None


def _inconsistent(iterate: Iterate) -> Stop:
    share = iterate.inconsistency / iterate.reference
    rest = "x fits the rest" if iterate.passes else "The null space may be larger than was found"
    return Stop(
        Status.INCONSISTENT,
        f"A is singular, and a part of b with norm {iterate.inconsistency:.3g} ({share:.3g} of "
        f"‖b‖) lies in its null space, where no x can reach it. {rest}; to converge, "
        "remove that part from b (for constants, its mean on each connected component).",
    )
