"""A last level that is too large to invert: it is factorised, or has a solver of its own."""

from typing import Any

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.core.halo import Halo
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import Vector
from krylane.direct.analysis import Analysis
from krylane.direct.factors import Factors, shortage
from krylane.preconditioners.base import Preconditioner

#: Beside the finest level's entries: the most that a level may hold to be worth ordering, that its
#: factors may hold, which each cycle reads twice, and the most multiplications to make them.
_MOST_ENTRIES, _MOST_FILL, _MOST_WORK = 0.25, 1.5, 2000
#: By about this factor an exact coarse solve lowers a vector problem's iterations.
_SAVED_ITERATIONS = 3


class _Substitution(Preconditioner):
    """Every rank has the whole factors."""

    def __init__(self, factors: Factors, halo: Halo) -> None:
        self.shape, self.dtype, self.nbytes = (halo.own, halo.own), factors.dtype, factors.nbytes
        self._factors, self._halo = factors, halo

    def precondition(self, r: Vector, z: Vector) -> None:
        whole = self._halo.gathered(r)
        self._factors.solve(whole, x := np.empty_like(whole))
        z[:] = x[self._halo.first :][: len(z)]

    def describe(self) -> list[str]:
        return [f"the last level is factorised, with {self._factors.analysis.entries:,} entries"]


def entries_beside(entries: int, ranks: int) -> int:
    """Return the size of the finest level that the factors, whole on every rank, are held to."""
    return min(entries, _SAVED_ITERATIONS * entries // ranks)


def is_worth_ordering(entries: int, finest_entries: int) -> bool:
    return entries <= _MOST_ENTRIES * finest_entries


def factorised(A: MatrixProperties, finest_entries: int) -> Preconditioner | None:
    """Return the exact solver of a coarse level, if it costs little beside the finest."""
    if not is_worth_ordering(A.entries, finest_entries):
        return None
    factors = _factors(A if A.assembled else MatrixProperties(A.A.gathered()), finest_entries)
    if A.space.largest(factors is None) or factors is None:
        return None
    return _Substitution(factors, A.A.halo)


def _factors(A: MatrixProperties, finest_entries: int) -> Factors | None:
    try:
        analysis = Analysis(A)
    except SetUpFailed:
        return None
    if (
        analysis.entries > _MOST_FILL * finest_entries
        or analysis.multiplications > _MOST_WORK * finest_entries
        or shortage(analysis, A.A.dtype)
    ):
        return None
    # A null vector's pivot is replaced by one, which pins an unknown.
    return Factors(analysis, A, A.A.dtype, replacement=1.0)


class SolvedLevel:
    """Holds `scale` times the matrix that M solves with."""

    def __init__(
        self,
        M: Preconditioner,
        unknowns: int,
        entries: int,
        block_size: int,
        dtype: Any,
        scale: float,
    ) -> None:
        self.M, self._scale, self.nbytes = M, scale, M.nbytes
        self.unknowns, self.entries, self.block_size = unknowns, entries, block_size
        self.b = np.empty(M.shape[0], dtype)

    def solve(self) -> None:
        r = self.b.astype(self.M.dtype)
        self.M.apply(r, z := np.empty_like(r))
        np.divide(z, self._scale, out=self.b, casting="same_kind")
