"""Choosing between iterating and factorising, by comparing their costs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from krylane.analysis.properties import Properties
from krylane.core.interruptions import SetUpFailed
from krylane.direct.solver import DirectSolver
from krylane.linear import costs
from krylane.linear.costs import Costs
from krylane.linear.plans import Plan, candidates
from krylane.options import Options


class Planner:
    """Remembers, for one matrix, which plan works and what has been spent on it.

    The cost of a factorisation is learnt in steps, each taken only if the one before leaves it the
    cheaper: that of no fill, a forecast, and the exact count. So easy problems pay for no ordering.
    """

    def __init__(self, A: Properties, options: Options, direct: Callable[[], DirectSolver]) -> None:
        self.costs, self._solver = Costs(A), direct
        self.candidates = candidates(A, options)
        is_free = options.method == "auto" and isinstance(options.preconditioner, str)
        self._may_factorise = is_free and options.preconditioner == "auto" and A.assembled
        #: The plan that last succeeded, with the iterations that it took.
        self.proven: Plan | None = None
        #: The solves that are known to be coming, and those done.
        self.coming, self._done = 1, 0
        #: Whether a factorisation won because iterating failed.
        self._needed_direct = False
        #: What a fresh set-up took for the values before these.
        self._iterations_before = 0.0
        self._estimates = [self.costs.forecast_direct, self.costs.exact_direct]
        self._direct = self.costs.least_direct()
        #: The cost of the next plan, and of the plans that the running solve has given up.
        self._rival, self._abandoned = math.inf, 0.0

    def inherit(self, old: "Planner") -> None:
        """Learn from the planner of a matrix with the same pattern."""
        if self._may_factorise and old._needed_direct:
            self.proven, self._needed_direct = old.proven, True
        elif old.proven and not old.proven.needs.factorises:
            self._iterations_before = old.proven.iterations

    def first(self) -> Plan:
        plan = self.proven or self.candidates[0]
        if plan.needs.factorises:
            return plan
        # A kept solver moves once the iterations that it has done would have paid for the factors.
        solves = self._done + self.coming
        cost = self.costs.whole(plan, solves)
        cost += -self.costs.set_up(plan) if self.proven else self._compiling(plan, cost)
        # A plan of few iterations seldom disappoints, while an ordering may be paid for in vain.
        stake = self._direct.ordering if plan.iterations <= costs.ITERATIONS_AFRESH else 0.0
        is_cheaper = self._direct_is_cheaper(cost - stake, solves)
        return self._direct_plan(cost) if is_cheaper else plan

    def plans(self, first: Plan | None = None) -> Iterator[Plan]:
        """Yield plans for one right-hand side, each when the one before has been given up."""
        self._abandoned, start = 0.0, self.first()
        waiting = [p for p in self.candidates if (p.method, p.key) != (start.method, start.key)]
        waiting[:0] = [start] if first is None else [first, self._afresh(start)]
        may_factorise = self._may_factorise
        try:
            while waiting:
                plan = waiting.pop(0)
                cost = max(self.costs.whole(plan), self._abandoned_if_tried(plan))
                if (
                    self._abandoned
                    and not plan.needs.factorises
                    and self._direct_is_cheaper(cost + self._compiling(plan, cost))
                ):
                    plan, waiting = self._direct_plan(self.costs.whole(plan)), [plan, *waiting]
                self._may_factorise &= not plan.needs.factorises
                self._rival = (
                    self.costs.whole((waiting or [plan])[0]) if plan.gives_way else math.inf
                )
                yield plan
            if self._direct_is_cheaper(math.inf):
                self._may_factorise = False
                yield self._direct_plan(math.inf)
        finally:
            self._may_factorise = may_factorise

    def is_too_slow(self, plan: Plan, iterations: int, left: float) -> bool:
        """Say whether what a running plan still needs costs more than the alternative."""
        if iterations < costs.TRIAL_ITERATIONS or not plan.gives_way:
            return False
        step = self.costs.iteration(plan)
        spent, needed = iterations * step, left * step
        share = costs.ABANDONED_SHARE if plan.starts_slowly else costs.TRIAL_SHARE
        if spent >= share * self._rival and needed > max(self._rival, spent):
            return True
        stake = self._abandoned + self.costs.set_up(plan) + spent
        overdue = max(needed, stake / costs.MOST_SHARE)
        return self._direct_is_cheaper(min(stake / costs.ABANDONED_SHARE, overdue))

    def budget(self, plan: Plan) -> float:
        """Return the multiplications that a set-up of unknown length may take."""
        if not plan.gives_way:
            return math.inf
        allowed = costs.SET_UP_ALLOWANCE * max(self._rival, self.costs.whole(plan))
        if self._may_factorise and not self._estimates:
            allowed = min(allowed, costs.ABANDONED_SHARE * self._direct.of(1))
        return self.costs.multiplications(allowed)

    def record(self, plan: Plan, iterations: int, *, succeeded: bool) -> None:
        if succeeded:
            self.proven, self._done = replace(plan, iterations=max(iterations, 1)), self._done + 1
            self._needed_direct |= plan.needs.factorises and self._abandoned > 0
        else:
            self._abandoned += self.costs.set_up(plan) + (iterations + 1) * self.costs.iteration(
                plan
            )

    def listed(self) -> list[tuple[Plan, float]]:
        """List the plans with their expected costs. A factorisation's is its forecast."""
        rows = [(plan, self.costs.whole(plan)) for plan in self.candidates]
        if self._may_factorise or rows[0][0].needs.factorises:
            direct = self.costs.forecast_direct(self._solver())
            if not self._may_factorise:
                return [(rows[0][0], direct.of(1))]
            place = next((k for k, row in enumerate(rows) if direct.of(1) < row[1]), len(rows))
            if direct.set_up < math.inf:
                rows.insert(place, (Plan("direct", "none", "a factorisation", 1), direct.of(1)))
        return rows

    def _compiling(self, plan: Plan, cost: float) -> float:
        """Return the handicap of a plan that needs kernels, where SuperLU needs none."""
        handicap = self.costs.compiling(plan)
        may_matter = self._may_factorise and self._direct.of(1) < cost + handicap
        return handicap if handicap and may_matter and self._solver().is_small else 0.0

    def _afresh(self, plan: Plan) -> Plan:
        iterations = self._iterations_before or min(plan.iterations, costs.ITERATIONS_AFRESH)
        return replace(plan, iterations=iterations, reason="set up afresh for the new values")

    def _abandoned_if_tried(self, plan: Plan) -> float:
        """Return the cost of a factorisation below which this plan's trial would waste too much."""
        trial = self.costs.set_up(plan) + costs.TRIAL_ITERATIONS * self.costs.iteration(plan)
        return (self._abandoned + trial) / costs.ABANDONED_SHARE

    def _direct_is_cheaper(self, cost: float, solves: int = 1) -> bool:
        while self._may_factorise and self._direct.of(solves) < cost:
            if not self._estimates:
                return True
            try:
                self._direct = self._estimates[0](self._solver())
            except SetUpFailed:  # singular by its pattern, which the factorisation will report
                return True
            del self._estimates[0]
        return False

    def _direct_plan(self, iterating: float) -> Plan:
        reason = f"factorising costs about {self._direct.of(1):,.0f} products with A"
        if iterating < math.inf:
            reason += f", and iterating {iterating:,.0f} or more"
        return Plan("direct", "none", reason, 1, gives_way=False)
