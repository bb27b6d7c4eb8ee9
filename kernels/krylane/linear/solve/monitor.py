"""When to give up on a running plan."""

import math

from krylane.core.driver import Stop
from krylane.linear.plan import Plan
from krylane.linear.planner import PlanQueue
from krylane.linear.solve.black_box import BlackBox
from krylane.linear.solve.iterate import Goal
from krylane.registry import KRYLOV_METHODS, Recipe
from krylane.result import Status

STAGNATED = Stop(
    Status.STAGNATED,
    "The residual stopped falling. Try a stronger preconditioner or method='auto'.",
)
_DIVERGED = Stop(
    Status.DIVERGED, "The residual grew without bound: A may be singular. Try gmres, or lstsq."
)
#: A residual that has grown this much has lost every digit of the start.
_DIVERGENCE = 1e14
#: A residual stands still if it keeps this share over twice as many iterations as there are
#: unknowns, within these bounds: MINRES and GMRES have long plateaus, but not longer.
_STANDSTILL, _SHORTEST_WINDOW, _LONGEST_WINDOW = 0.999, 500, 3000


class Monitor:
    """Gives up on a plan whose residual diverges, stands still, or falls too slowly."""

    def __init__(
        self,
        plan: Plan[Recipe],
        goal: Goal,
        size: int,
        queue: PlanQueue[Recipe],
        box: BlackBox | None = None,
    ) -> None:
        self._plan, self._queue, self._target = plan, queue, goal.target
        #: Whoever examines an operator is told of each step, which takes so many products.
        self._box, self.products = box, KRYLOV_METHODS[plan.method].products
        #: The last norm seen, and the least up to each iteration.
        self.last, self._best = goal.norm, [goal.norm]
        window = min(max(_SHORTEST_WINDOW, 2 * size), _LONGEST_WINDOW)
        # CG gains in energy even while its residual stands still.
        self._window = math.inf if KRYLOV_METHODS[plan.method].definite else window

    def __call__(self, norm: float) -> Stop | None:
        self.last, best = norm or self.last, self._best
        best.append(min(norm, best[-1]))
        if norm > _DIVERGENCE * best[0]:
            return _DIVERGED
        if len(best) > self._window and best[-1] > _STANDSTILL * best[-int(self._window)]:
            return STAGNATED
        if self._box and (stop := self._box.watch(best, self._target, self.products)):
            return stop
        return self._queue.watch(self._plan, best, self._target)
