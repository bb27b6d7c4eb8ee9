"""What a factorisation costs, in nanoseconds of a model in which an entry of a product takes one.

The figures were fitted on two cores, and only their ratios matter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from krylane.analysis.properties import MatrixProperties
from krylane.direct.factors import bytes_needed, shortage
from krylane.direct.plain import Plain, Shape, plain_structure
from krylane.direct.solver import SINGLE_FROM, DirectSolver
from krylane.runtime import memory

# Ordering: an entry of A, an edge of the graph, whose nodes have some 25 at most once equal rows
# are merged, and an unknown.
_ORDERED_ENTRY, _ORDERED_EDGE, _MOST_EDGES, _ORDERED_UNKNOWN = 4, 50, 25, 700
# A real multiplication in double precision, and an entry of the factors when it is made and in each
# substitution.
_MULTIPLICATION, _FACTOR_ENTRY, _SUBSTITUTED_ENTRY = 0.017, 8.0, 1.3
#: The share of those that single precision takes, with its further substitutions.
_SINGLE = 0.75
# What a solve takes beside its substitution: for an unknown, for an entry of A in the residuals,
# and for the Python around it.
_SOLVED_UNKNOWN, _CHECKED_ENTRY, _SOLVE = 39, 3, 160_000
# Without an ordering: an entry of LAPACK's storage when it is filled and factorised, an unknown in
# its loops, and an entry of a triangular matrix in a substitution.
_STORED_ENTRY, _PLAIN_UNKNOWN, _TRIANGULAR_ENTRY = 3.0, 15, 2.0
#: SuperLU's factorisation takes about as long as this many of its solves.
_SUPERLU_SOLVES = 20
#: A smaller forecast is not held against the memory, since it is rough.
_TRIFLING_BYTES = 1e8


class DirectCost(NamedTuple):
    #: What is still to be paid before the first solve, and for each solve.
    set_up: float
    solve: float
    nbytes: float
    #: The part of the set-up that comes before the exact cost is known.
    ordering: float = 0.0

    def of(self, solves: int) -> float:
        return self.set_up + solves * self.solve


def estimates(
    A: MatrixProperties, solver: Callable[[], DirectSolver]
) -> list[Callable[[], DirectCost]]:
    """List ever dearer and more exact estimates. The last may raise SetUpFailed."""
    if plain := plain_structure(A):
        return [lambda: _plain(A, plain)]
    return [lambda: least(A), lambda: forecast(solver()), lambda: exact(solver())]


def least(A: MatrixProperties) -> DirectCost:
    """Return what a factorisation without any fill would cost."""
    return _supernodal(A, A.entries / 2, 0.0, _ordering(A), 0.0)


def forecast(solver: DirectSolver) -> DirectCost:
    """Return an estimate, in linear time, or the exact cost if that is known."""
    A = solver.A
    if cost := _by_structure(solver, forecast):
        return cost
    if solver.is_small:
        whole = 1e9 * solver.forecast.superlu_seconds
        return DirectCost(0.0 if solver.factors else whole, whole / _SUPERLU_SOLVES, 0.0)
    if solver.is_analysed:
        return exact(solver)
    entries, work, _ = solver.forecast
    nbytes = _sides(A) * entries * solver.single_type.itemsize
    cost = _supernodal(A, entries, work, _ordering(A), nbytes)
    return cost if _fits(nbytes) else cost._replace(set_up=math.inf)


def exact(solver: DirectSolver) -> DirectCost:
    """Order the matrix, and count. It is infinite if the factors do not fit the memory."""
    if cost := _by_structure(solver, exact):
        return cost
    if solver.is_small:
        return forecast(solver)
    A, analysis, single = solver.A, solver.analysis, solver.single_type
    entries, work = analysis.entries / _sides(A), analysis.multiplications / _sides(A)
    cost = _supernodal(A, entries, work, 0.0, bytes_needed(analysis, single))
    if solver.factors:
        return cost._replace(set_up=0.0)
    return cost._replace(set_up=math.inf) if shortage(analysis, single) else cost


def _by_structure(
    solver: DirectSolver, of_block: Callable[[DirectSolver], DirectCost]
) -> DirectCost | None:
    """Return the cost of a plain or a block triangular matrix."""
    A = solver.A
    if solver.plain:
        cost = _plain(A, solver.plain)
    elif solver.block_form:
        whole = _plain(A, Plain(Shape.TRIANGULAR, (A.size - 1, 0), A.entries))
        cost = DirectCost(
            *map(sum, zip(whole, *(of_block(each) for _, each in solver.blocks), strict=True))
        )
    else:
        return None
    return cost._replace(set_up=0.0) if solver.factors else cost


def _plain(A: MatrixProperties, plain: Plain) -> DirectCost:
    parts = 1 + (A.A.dtype.kind == "c")
    entries, checking = parts * plain.entries, _CHECKED_ENTRY * parts * A.entries
    if plain.shape is Shape.DIAGONAL:
        return DirectCost(0.0, entries, 0.0)
    if plain.shape is Shape.TRIANGULAR:
        return DirectCost(
            0.0, _TRIANGULAR_ENTRY * entries + checking + _PLAIN_UNKNOWN * A.size, 0.0
        )
    making = _STORED_ENTRY * entries + _MULTIPLICATION * parts**2 * plain.multiplications
    looping, nbytes = _PLAIN_UNKNOWN * A.size, plain.entries * A.A.dtype.itemsize
    set_up = making + looping if _fits(nbytes) else math.inf
    return DirectCost(set_up, _SUBSTITUTED_ENTRY * entries + checking + looping, nbytes)


def _fits(nbytes: float) -> bool:
    return nbytes < _TRIFLING_BYTES or nbytes < memory.available()


def _sides(A: MatrixProperties) -> int:
    return 1 if A.symmetric else 2


def _ordering(A: MatrixProperties) -> float:
    edges = min(A.entries, _MOST_EDGES * A.global_size)
    return _ORDERED_ENTRY * A.entries + _ORDERED_EDGE * edges + _ORDERED_UNKNOWN * A.global_size


def _supernodal(
    A: MatrixProperties, entries: float, work: float, ordering: float, nbytes: float
) -> DirectCost:
    """`entries` and `work` are for one side of the factors."""
    is_complex = A.A.dtype.kind == "c"
    entries *= _sides(A) * (1 + is_complex)
    work *= _sides(A) * (1 + 3 * is_complex)
    making = _FACTOR_ENTRY * entries + _MULTIPLICATION * work
    making = ordering + making * (_SINGLE if work > SINGLE_FROM * entries else 1)
    checking = _CHECKED_ENTRY * (1 + is_complex) * A.entries + _SOLVED_UNKNOWN * A.global_size
    return DirectCost(making, _SUBSTITUTED_ENTRY * entries + checking + _SOLVE, nbytes, ordering)
