"""A last level that is too large to invert: it is factorised, or has a solver of its own."""

from typing import Any

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.direct.analysis import Analysis
from krylane.direct.factors import Factors, shortage
from krylane.preconditioners.base import Preconditioner
from krylane.slices import SetUpFailed
from krylane.space import Vector

#: Beside the finest level's entries: the most that a level may hold to be worth ordering, that its
#: factors may hold, which each cycle reads twice, and the most multiplications to make them.
_MOST_ENTRIES, _MOST_FILL, _MOST_WORK = 0.25, 1.5, 2000


class _Substitution(Preconditioner):
    def __init__(self, factors: Factors, n: int) -> None:
        self.shape, self.dtype, self.nbytes = (n, n), factors.dtype, factors.nbytes
        self._factors = factors

    def precondition(self, r: Vector, z: Vector) -> None:
        self._factors.solve(r, z)

    def describe(self) -> list[str]:
        return [f"the last level is factorised, with {self._factors.analysis.entries:,} entries"]


def is_worth_ordering(entries: int, finest_entries: int) -> bool:
    return entries <= _MOST_ENTRIES * finest_entries


def factorised(A: MatrixProperties, finest_entries: int) -> Preconditioner | None:
    """Return the exact solver of a coarse level, if it costs little beside the finest."""
    if not is_worth_ordering(len(A.A.data), finest_entries):
        return None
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
    return _Substitution(Factors(analysis, A, A.A.dtype, replacement=1.0), A.size)


class SolvedLevel:
    """Holds `scale` times the matrix that M solves with."""

    def __init__(
        self, M: Preconditioner, entries: int, block_size: int, dtype: Any, scale: float
    ) -> None:
        self.M, self._scale, self.nbytes = M, scale, M.nbytes
        self.unknowns, self.entries, self.block_size = M.shape[0], entries, block_size
        self.b = np.empty(self.unknowns, dtype)

    def solve(self) -> None:
        r = self.b.astype(self.M.dtype)
        self.M.apply(r, z := np.empty_like(r))
        np.divide(z, self._scale, out=self.b, casting="same_kind")
