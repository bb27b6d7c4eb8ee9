"""Finding out what an operator is like, from its products alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

from krylane.analysis import probing
from krylane.analysis.probing import Copy, Search
from krylane.analysis.sketch import Sketch
from krylane.analysis.translation import recovered_stencil
from krylane.core.space import Vector
from krylane.operators.base import Operator
from krylane.operators.stencil import Stencil
from krylane.runtime import memory

#: The examination takes at most this share of the products that plain iterating is expected to.
SHARE = 0.25
#: That forecast may be far too high, so it counts for at most this many times the products so far.
_MOST_FORECAST = 12
#: The first rank of a sketch, and the factor by which it grows.
_FIRST_RANK, _GROWTH = 32, 1.6
#: A sketch has found large eigenvalues if its first ones span this factor.
_SPREAD = 10
#: It grows while its least eigenvalue falls as this power of the rank. Under a slower fall, a
#: product in the sketch saves less than one in the iteration.
_FALL = 2.2
#: It is large enough once that eigenvalue is within this factor of A's least.
_NEAR_FLOOR = 10
#: The arrays of a sketch's size that are held while it grows.
_SKETCH_COPIES = 6


class Finding(NamedTuple):
    what: Copy | Stencil | Sketch
    #: In words, for `Result.attempts`.
    description: str


class Examination:
    """Takes the steps of a search as they become affordable, and counts their products."""

    def __init__(self, start: Callable[[], Search[Finding | None]]) -> None:
        self._start, self._search = start, start()
        self.products, self._next, self.is_over = 0, 0, False

    @property
    def price(self) -> int:
        """The products that it will have taken after its next step."""
        return self.products + self._next

    def step(self) -> Finding | None:
        self.products = self.price
        try:
            self._next = next(self._search)
        except StopIteration as end:
            self.is_over = True
            return end.value
        except BaseException:  # which ends a generator, though a later solve may search again
            self._search, self.products, self._next = self._start(), 0, 0
            raise
        return None

    def within(self, done: float, left: float) -> Finding | None:
        """Go on as far as suits an iteration with `done` products behind it, and more `left`."""
        budget = SHARE * min(done + left, _MOST_FORECAST * done)
        while not self.is_over and self.price <= budget and self._next <= left:
            if (finding := self.step()) or not self._next:
                return finding
        return None


def examine_products(
    A: Operator, may_sketch: Callable[[], bool] | None, scaling: Vector | None, like: Operator
) -> Search[Finding | None]:
    """Try whether a square A is sparse, is translation invariant, or has a falling spectrum.

    The last needs a Hermitian A, and waits until `may_sketch` agrees. It keeps the `scaling` that
    the plain iteration has. Translation invariance is looked for in `like`.
    """
    yield probing.SAMPLED_COLUMNS
    offsets = probing.sampled_offsets(A)
    if offsets and (copy := (yield from probing.without_pattern(A, offsets))):
        return Finding(copy, f"probing found it sparse, with {copy.matrix.nnz:,} entries")
    if like.shape[0] == like.shape[1] > 1 and (stencil := (yield from recovered_stencil(like))):
        grid = " × ".join(map(str, stencil.grid))
        return Finding(stencil, f"probing found it translation invariant on a grid of {grid}")
    if offsets or may_sketch is None:
        return None
    while not may_sketch():
        yield 0
    return (yield from _sketched(A, scaling))


def _sketched(A: Operator, scaling: Vector | None) -> Search[Finding | None]:
    sketch, rank, least = Sketch(A, scaling), _FIRST_RANK, math.inf
    while rank <= A.shape[0] / 2:
        yield rank - sketch.rank
        nbytes = _SKETCH_COPIES * rank * A.shape[0] * A.dtype.itemsize
        if not (memory.fits(nbytes) and sketch.grow(rank)):
            break
        if sketch.values[-1] < _SPREAD * sketch.values[0]:
            return None
        least, before = sketch.values[0], least
        if least < _NEAR_FLOOR * sketch.floor or least > before / _GROWTH**_FALL:
            break
        rank = int(_GROWTH * rank)
    if not len(sketch.values):
        return None
    return Finding(sketch, f"a sketch of rank {len(sketch.values)} found its spectrum falling")
