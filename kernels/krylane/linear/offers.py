"""Plans whose costs are learnt in steps, such as factorisations.

An offer states an estimate before each piece of work, and that work is done only while the offer
may still be the cheaper choice. So an easy problem pays for no ordering.
"""

import math
from collections.abc import Callable, Container, Iterator
from typing import Generic

from krylane.linear.plan import Estimate, Plan, R

_NONE_LEFT = Estimate(math.inf)


class Offers(Generic[R]):
    def __init__(
        self, steps: Callable[[], Iterator[Estimate | Plan[R]]] = lambda: iter(())
    ) -> None:
        """`steps` yields, for one offer after another, its estimates and then its plan."""
        self._start, self._steps = steps, steps()
        #: The plans that have been reached, each with its last estimate.
        self._reached: list[tuple[Estimate, Plan[R]]] = []
        self._coming: Estimate | None = None

    def estimate(self, tried: Container[object] = ()) -> Estimate:
        """Return what is known of the first offer whose key has not been tried."""
        for estimate, plan in self._reached:
            if plan.key not in tried:
                return estimate
        return self._coming or Estimate(0.0, compiles=False)

    def first_estimate(self) -> Estimate:
        """As `estimate`, after the first step, which costs nothing."""
        if not (self._coming or self._reached):
            self._advance()
        return self.estimate()

    def within(
        self, budget: float, solves: int = 1, tried: Container[object] = (), allowance: float = 0.0
    ) -> Plan[R] | None:
        """Return the first untried offer if it costs less than the budget.

        An offer that needs no compiled kernels has the `allowance` too.
        """
        while True:
            estimate = self.estimate(tried)
            if not estimate.cost(solves) < budget + (0.0 if estimate.compiles else allowance):
                return None
            for _, plan in self._reached:
                if plan.key not in tried:
                    return plan
            self._advance()

    def _advance(self) -> None:
        """Do the work that leads to the next estimate, or to the plan."""
        try:
            step = next(self._steps, _NONE_LEFT)
        except BaseException:  # which ends a generator, though a later solve may go on from here
            self._steps, self._reached, self._coming = self._start(), [], None
            raise
        if isinstance(step, Plan):
            self._reached.append((self._coming or Estimate(0.0), step))
            self._coming = None
        else:
            self._coming = step
