"""When to give up on a running plan."""

import math

from krylane.core.driver import Stop, iterations_left
from krylane.linear.planner import Planner
from krylane.linear.plans import Plan
from krylane.linear.solve.iterate import EPSILON, Iterate
from krylane.result import Status

STAGNATED = Stop(
    Status.STAGNATED,
    "The residual stopped falling. Try a stronger preconditioner or method='auto'.",
)
_DIVERGED = Stop(
    Status.DIVERGED, "The residual grew without bound: A may be singular. Try gmres, or lstsq."
)
TOO_SLOW = Stop(Status.STAGNATED, "The residual fell too slowly. Try a stronger preconditioner.")


class Monitor:
    """Gives up on a plan whose residual diverges, stands still, or falls too slowly."""

    def __init__(self, plan: Plan, iterate: Iterate, planner: Planner) -> None:
        self._best = [iterate.reducible]
        self._plan, self._planner = plan, planner
        self._target = max(iterate.target, EPSILON * iterate.free_reference)
        # CG gains in energy even while its residual stands still.
        self._window = math.inf if plan.needs.definite else min(max(500, 2 * iterate.size), 3000)

    def __call__(self, norm: float) -> Stop | None:
        best = self._best
        best.append(min(norm, best[-1]))
        if norm > 1e14 * best[0]:
            return _DIVERGED
        if len(best) > self._window and best[-1] > 0.999 * best[-int(self._window)]:
            return STAGNATED
        left = iterations_left(best, self._target)
        needed = math.inf if left is None else left
        return TOO_SLOW if self._planner.is_too_slow(self._plan, len(best) - 1, needed) else None
