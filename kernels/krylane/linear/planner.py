"""Choosing among plans by their costs, for `solve` and for `lstsq`."""

import math
from collections.abc import Container, Iterator
from dataclasses import replace
from typing import Generic

from krylane.core.driver import Stop, iterations_left
from krylane.core.interruptions import Interrupted
from krylane.linear.offers import Offers
from krylane.linear.plan import Plan, R
from krylane.result import Status

#: A plan is judged against the next once it has spent this share of that one's cost, and done a few
#: iterations: Krylov methods often start slowly, and a rate needs some history.
TRIAL_SHARE, TRIAL_ITERATIONS = 0.15, 6
#: It is judged against an offer once all plans together have spent this share of the offer's cost.
#: A plan that starts slowly has as much of the next one's.
ABANDONED_SHARE = 0.4
#: A plan that always seems nearer its end than an offer is given up at this share.
MOST_SHARE = 1.5
#: A set-up of unknown length may cost this many times the next plan.
SET_UP_ALLOWANCE = 3.0
#: The iterations of a preconditioner that suits its matrix. Such a plan seldom disappoints.
FEW_ITERATIONS = 15

TOO_SLOW = Stop(Status.STAGNATED, "The residual fell too slowly. Try a stronger preconditioner.")


class Planner(Generic[R]):
    """Knows one matrix's plans, and which of them has worked.

    The `candidates` are tried in order, and an offer takes over wherever it costs less.
    """

    def __init__(
        self, candidates: list[Plan[R]], offers: Offers[R], patience: float = ABANDONED_SHARE
    ) -> None:
        """`patience` is the share of an offer's cost that may be spent before it is taken."""
        self.candidates, self.offers, self.patience = candidates, offers, patience
        #: The plan that last succeeded, with the iterations that it took.
        self.proven: Plan[R] | None = None
        #: Whether that is an offer which won because the candidates before it failed.
        self.needed_offer = False
        #: The solves that are known to be coming, and those done.
        self.coming, self._done = 1, 0

    def first(self) -> Plan[R]:
        """Return the plan to start with.

        A kept solver moves to an offer once the solves that it has done would have paid for it.
        """
        plan, solves = self.proven or self.candidates[0], self._done + self.coming
        if not self.is_candidate(plan):
            return plan
        for expected in (plan,) if self.proven else _expectations(plan, self.offers):
            budget = expected.cost(solves) - (plan.set_up_cost if self.proven else 0.0)
            if expected.iterations <= FEW_ITERATIONS:
                budget -= self.offers.first_estimate().at_risk
            compiling = 0.0 if self.proven else plan.compile_cost
            if offer := self.offers.within(budget, solves, allowance=compiling):
                return offer
        return plan

    def is_candidate(self, plan: Plan[R]) -> bool:
        return any(plan.key == each.key for each in self.candidates)

    def succeeded(self, plan: Plan[R], iterations: int, *, at_once: bool = True) -> None:
        self.proven, self._done = replace(plan, iterations=max(iterations, 1)), self._done + 1
        self.needed_offer |= not (at_once or self.is_candidate(plan))


class PlanQueue(Generic[R]):
    """The plans that are left for one right-hand side, and what has been spent on the others."""

    def __init__(self, planner: Planner[R]) -> None:
        self._offers, self._patience, start = planner.offers, planner.patience, planner.first()
        self._waiting = [start, *(plan for plan in planner.candidates if plan.key != start.key)]
        self._tried: set[object] = set()
        #: The cost of the plans that were given up, and that of the plan after the running one.
        self.abandoned, self._following = 0.0, math.inf
        #: The offer for which the running plan has been stopped.
        self._accepted: Plan[R] | None = None

    def pop(self) -> Plan[R] | None:
        """Return the next candidate, or an offer that has come to cost less."""
        plan, self._accepted = self._accepted or self._better_offer(), None
        if plan is None and self._waiting:
            plan = self._waiting.pop(0)
        if plan is not None:
            following = (self._waiting or [plan])[0]
            is_rivalled = plan.gives_way and not following.resumes
            self._following = following.cost() if is_rivalled else math.inf
            self._tried.add(plan.key)
        return plan

    def give_up(self, plan: Plan[R], iterations: int, stop: Stop) -> None:
        self.abandoned += plan.set_up_cost + (iterations + 1) * plan.iteration_cost
        if plan.resumes and stop is TOO_SLOW:
            self._waiting.insert(0, plan)

    def watch(self, plan: Plan[R], history: list[float], target: float) -> Stop | None:
        """Stop a running plan if what it still needs costs more than the alternative."""
        if (iterations := len(history) - 1) < TRIAL_ITERATIONS or not plan.gives_way:
            return None
        left = iterations_left(history, target)
        spent = iterations * plan.iteration_cost
        needed = math.inf if left is None else left * plan.iteration_cost
        share = ABANDONED_SHARE if plan.starts_slowly else TRIAL_SHARE
        if spent >= share * self._following and needed > max(self._following, spent):
            return TOO_SLOW
        sunk = self.abandoned + plan.set_up_cost + spent
        budget = min(sunk / self._patience, max(needed, sunk / MOST_SHARE))
        try:
            self._accepted = self._offers.within(budget, tried=self._tried)
        except Interrupted as ending:  # the iterate so far is to be kept
            return ending.stop
        return TOO_SLOW if self._accepted else None

    def set_up_budget(self, plan: Plan[R]) -> float:
        """Return what a set-up of unknown length may cost."""
        if not plan.gives_way:
            return math.inf
        allowed = SET_UP_ALLOWANCE * max(self._following, plan.cost())
        offer = self._offers.estimate(self._tried)
        is_known = offer.set_up > 0 and not offer.at_risk
        return min(allowed, self._patience * offer.cost()) if is_known else allowed

    def _better_offer(self) -> Plan[R] | None:
        """Return an offer that costs less than the next candidate, or leaves no room to try it."""
        if not self._tried:
            return None
        if not self._waiting:
            return self._offers.within(math.inf, tried=self._tried)
        plan = self._waiting[0]
        start = plan.set_up_cost + TRIAL_ITERATIONS * plan.iteration_cost
        no_room = 0.0 if plan.resumes else (self.abandoned + start) / self._patience
        for expected in _expectations(plan, self._offers, self._tried):
            budget = max(expected.cost(), no_room)
            if offer := self._offers.within(budget, 1, self._tried, plan.compile_cost):
                return offer
        return None


def _expectations(
    plan: Plan[R], offers: Offers[R], tried: Container[object] = ()
) -> Iterator[Plan[R]]:
    """Yield the plan as it stands and then, if there is an offer to prefer, after its trial."""
    yield plan
    if plan.trial and offers.estimate(tried).set_up < math.inf:
        yield replace(plan, iterations=plan.trial())
