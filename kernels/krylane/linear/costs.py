"""What plans cost, in products with A, and every threshold by which they are compared.

The figures were fitted on two cores, and only their ratios matter. They do not depend on the clock
or the thread count, so neither do the decisions.
"""

import math
from typing import NamedTuple

from krylane.analysis.properties import MatrixProperties, Properties
from krylane.direct.factors import bytes_needed, shortage
from krylane.direct.solver import SINGLE_FROM, DirectSolver
from krylane.linear.plans import Plan
from krylane.runtime import memory

#: A plan is judged against the next once it has spent this share of that one's cost, and done a few
#: iterations: Krylov methods often start slowly, and a rate needs some history.
TRIAL_SHARE, TRIAL_ITERATIONS = 0.15, 6
#: It is judged against a factorisation once all plans together have spent this share of its cost.
#: A plan that starts slowly has as much of the next one's.
ABANDONED_SHARE = 0.4
#: A plan that always seems nearer its end than a factorisation is given up at this share.
MOST_SHARE = 1.5
#: A set-up of unknown length may cost this many times the next plan.
SET_UP_ALLOWANCE = 3.0
#: The iterations expected of a preconditioner that is made afresh, if no solve has shown them.
ITERATIONS_AFRESH = 15
#: How much dearer a careful preconditioner is to build, and to apply.
_CAREFUL = 1.5

# Nanoseconds for an entry of A or of a vector in a product, and for the Python around an iteration
# and around a set-up.
_ENTRY, _ITERATION, _SET_UP = 1.0, 40_000, 2e6
#: The nanoseconds that a set-up must save over a factorisation, to be worth compiling kernels for.
_COMPILING = 2e7
# The same for ordering: an entry of A, an edge of the graph, whose nodes have some 25 at most once
# equal rows are merged, and an unknown.
_ORDERED_ENTRY, _ORDERED_EDGE, _MOST_EDGES, _ORDERED_UNKNOWN = 4, 50, 25, 700
# The same for a real multiplication in double precision, and for an entry of the factors when it is
# made and in each substitution.
_MULTIPLICATION, _FACTOR_ENTRY, _SUBSTITUTED_ENTRY = 0.017, 8.0, 1.3
#: The share of those that single precision takes, with its further substitutions.
_SINGLE = 0.75
#: The nanoseconds of a multiplication in an incomplete factorisation, which is serial.
_SCATTERED_MULTIPLICATION = 4.0


class DirectCost(NamedTuple):
    #: What is still to be paid before the first solve, and for each solve.
    set_up: float
    solve: float
    nbytes: float
    #: The part of the set-up that comes before the exact cost is known.
    ordering: float = 0.0

    def of(self, solves: int) -> float:
        return self.set_up + solves * self.solve


class Costs:
    def __init__(self, A: Properties) -> None:
        # An operator is taken to be large, with ten entries a row.
        self._n, self._entries = 10**8, 10**9
        if isinstance(A, MatrixProperties):
            self._n, self._entries = A.global_size, A.entries
        self._is_complex = A.A.dtype.kind == "c"
        self._product = (1 + self._is_complex) * _ENTRY * (self._entries + 3 * self._n) + 1
        self._sides = 1 if A.symmetric else 2

    def set_up(self, plan: Plan) -> float:
        offers = plan.offers
        fixed = _SET_UP / self._product if offers.reads == "entries" else 0.0
        return fixed + offers.set_up * (_CAREFUL**3 if plan.careful else 1)

    def iteration(self, plan: Plan) -> float:
        needs, applying = plan.needs, plan.offers.cost * (_CAREFUL if plan.careful else 1)
        vectors = needs.passes * self._n * _ENTRY / 3 + _ITERATION
        return needs.products * (1 + applying) + vectors / self._product

    def whole(self, plan: Plan, solves: int = 1) -> float:
        return self.set_up(plan) + solves * plan.iterations * self.iteration(plan)

    def compiling(self, plan: Plan) -> float:
        return _COMPILING / self._product if plan.offers.reads == "entries" else 0.0

    def multiplications(self, products: float) -> float:
        """Return how many an incomplete factorisation does for this cost."""
        return products * self._product / _SCATTERED_MULTIPLICATION

    def least_direct(self) -> DirectCost:
        """Return what a factorisation without any fill would cost."""
        return self._direct(self._entries / 2, 0.0, self._ordering(), 0.0)

    def forecast_direct(self, solver: DirectSolver) -> DirectCost:
        """Return an estimate, in linear time, or the exact cost if that is known."""
        if solver.is_small:
            seconds = solver.forecast.superlu_seconds * (1e9 / self._product)
            return DirectCost(0.0 if solver.factors else seconds, seconds / 20, 0.0)
        if solver.is_analysed:
            return self.exact_direct(solver)
        entries, work, _ = solver.forecast
        nbytes = self._sides * entries * solver.single_type.itemsize
        cost = self._direct(entries, work, self._ordering(), nbytes)
        return (
            cost if nbytes < 1e8 or nbytes < memory.available() else cost._replace(set_up=math.inf)
        )

    def exact_direct(self, solver: DirectSolver) -> DirectCost:
        """Order the matrix, and count. It is infinite if the factors do not fit the memory."""
        if solver.is_small:
            return self.forecast_direct(solver)
        analysis, single = solver.analysis, solver.single_type
        entries, work = (
            each / self._sides for each in (analysis.entries, analysis.multiplications)
        )
        cost = self._direct(entries, work, 0.0, bytes_needed(analysis, single))
        if solver.factors:
            return cost._replace(set_up=0.0)
        return cost._replace(set_up=math.inf) if shortage(analysis, single) else cost

    def _ordering(self) -> float:
        edges = min(self._entries, _MOST_EDGES * self._n)
        return _ORDERED_ENTRY * self._entries + _ORDERED_EDGE * edges + _ORDERED_UNKNOWN * self._n

    def _direct(self, entries: float, work: float, ordering: float, nbytes: float) -> DirectCost:
        entries *= self._sides * (1 + self._is_complex)
        work *= self._sides * (1 + 3 * self._is_complex)
        making = _FACTOR_ENTRY * entries + _MULTIPLICATION * work
        making = ordering + making * (_SINGLE if work > SINGLE_FROM * entries else 1)
        solving = _SUBSTITUTED_ENTRY * entries + 30 * _ENTRY * self._n + 4 * _ITERATION
        unit = self._product
        return DirectCost(making / unit, 3 + solving / unit, nbytes, ordering / unit)
