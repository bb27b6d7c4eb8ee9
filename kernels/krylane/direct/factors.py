"""Factors by static pivoting: the structure is known beforehand, and all threads fill it in."""

import time
from collections import deque
from contextlib import suppress

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.direct.analysis import Analysis
from krylane.direct.base import TRIFLING_BYTES, LostPivot, claim, lack_of_memory
from krylane.direct.scaling import Equilibrated
from krylane.direct.schedule import Schedule
from krylane.direct.supernodal import SLICE, Supernodal, aligned, negligible
from krylane.jit.direct import factorisation, layout
from krylane.jit.direct.factorisation import Progress
from krylane.jit.direct.layout import Scratch, Triangle
from krylane.jit.direct.pivoting import Limits
from krylane.runtime import memory, slices, threads

#: What stands in for a lost pivot. The square root of the rounding unit balances the change to A
#: against the growth that follows. It is at least `_CLEAR` times the size of one that is lost.
_REPLACEMENT, _CLEAR = 1e-8, 10
#: A smaller pivot in single precision has too few digits for refinement to converge quickly.
_LEAST_SINGLE_PIVOT = 3e-5
#: The bytes of an unknown's exchanges, orders, scales and room in a vector.
_UNKNOWN_BYTES = 52
#: The entries that stay in the cache from their assembly to their factorisation.
_CACHED_ENTRIES = 2**19
#: How long a thread sleeps while another finishes a panel that it needs.
_WAIT_SECONDS = 2e-5


def bytes_needed(analysis: Analysis, dtype: np.dtype) -> int:
    """Return the memory of factors of this number type, beside that of the analysis."""
    structure = analysis.structure
    n = len(structure.order)
    scratch = factorisation.SCRATCH * dtype.itemsize + 4 * (n + int(structure.heights.max()))
    values = analysis.sides * structure.stored + layout.PIVOT_ROWS * n
    return values * dtype.itemsize + _UNKNOWN_BYTES * n + threads.current() * scratch


def shortage(analysis: Analysis, dtype: np.dtype) -> Stop | None:
    """Say why the factors do not fit the memory, if they do not."""
    needed = bytes_needed(analysis, dtype)
    if needed < TRIFLING_BYTES:
        return None
    room = memory.available()
    if needed <= room and (needed := needed + analysis.structure.nbytes) <= room:
        return None
    return lack_of_memory(analysis.entries, needed, room)


def least_pivot(n: int) -> float:
    """Return the size under which a pivot of a scaled matrix may be nothing but rounding."""
    return max(n, 16) * float(np.finfo(float).eps)


class Factors(Supernodal):
    """Pivots are exchanged only within a panel, so the accuracy must be checked afterwards.

    In double precision a pivot that is lost in rounding is replaced, so that these are the factors
    of a nearby matrix. In single precision it raises LostPivot.
    """

    def __init__(
        self,
        analysis: Analysis,
        A: MatrixProperties,
        dtype: np.dtype,
        replacement: float = _REPLACEMENT,
    ) -> None:
        if stop := shortage(analysis, dtype):
            raise SetUpFailed(stop)
        self.analysis, self.structure = analysis, (structure := analysis.structure)
        self.nbytes = bytes_needed(analysis, dtype) + structure.nbytes
        claim(analysis.entries, self.nbytes)
        super().__init__(A.size, analysis.symmetry, dtype)
        self.is_single, scaled = dtype != A.A.dtype, analysis.scaled(A)
        self.parents = structure.parents
        self._place(scaled, analysis.matching, structure.order, structure.order)
        self.values = aligned((analysis.sides, structure.stored), dtype)
        shared = (structure.table, structure.rows, structure.updates)
        self.triangles = (
            Triangle(*shared, self.values[0], self.exchanges[layout.ROW_ORIGIN]),
            Triangle(*shared, self.values[-1], self.exchanges[layout.COLUMN_ORIGIN]),
        )
        least = _LEAST_SINGLE_PIVOT if self.is_single else least_pivot(A.size)
        self._factorise(
            scaled,
            Limits(
                least, max(replacement, _CLEAR * least), negligible(dtype), SLICE, analysis.spared
            ),
        )
        self.is_stable = self.is_definite

    def schedule(self) -> Schedule:
        return self.structure.schedule()

    def describe(self) -> str:
        return (
            f"{self.kind} in {'single' if self.is_single else 'double'} precision, ordered by "
            f"{self.structure.ordering}: {self.analysis.entries:,} entries, "
            f"{self.analysis.multiplications:.3g} multiplications, "
            f"{self.perturbed:,} perturbed pivots"
        )

    def _factorise(self, scaled: Equilibrated, limits: Limits) -> None:
        structure, n, sides = self.structure, len(self.structure.order), self._lines(scaled)
        pattern, finished = structure.pattern, np.zeros(len(structure.widths), np.uint8)
        given = (pattern, self.values, self.diagonal, limits, finished)
        # A deque hands each task to one thread, also without the GIL.
        waiting, made = deque(self.schedule().tasks), list[Progress]()

        def work(stop: np.ndarray) -> None:
            indices = np.zeros(factorisation.INDEX_SCRATCH + n + structure.heights.max(), np.int32)
            scratch = Scratch(aligned((factorisation.SCRATCH,), self.dtype), indices)
            places, scratch.numbers[:] = indices[factorisation.INDEX_SCRATCH :], 0
            while (task := _next_of(waiting)) is not None:
                for panels in _in_slices(task, structure.table):
                    for lines, values in zip(sides, self.values, strict=True):
                        factorisation.assemble(panels, lines, pattern, places, values)
                    progress = Progress()
                    while progress.done < len(panels):
                        if stop[0]:
                            return
                        progress = factorisation.factor(panels, *given, scratch, progress)
                        if progress.perturbed and self.is_single:
                            raise LostPivot
                        if progress.work:
                            made.append(progress)
                        else:
                            time.sleep(_WAIT_SECONDS)

        def share() -> float:
            return min(sum(each.work for each in made[:]) / (1 + structure.multiplications), 1.0)

        slices.supervise("factorisation", share, work, min(threads.current(), len(waiting)))
        self.perturbed = sum(each.perturbed for each in made)


def _next_of(tasks: deque[np.ndarray]) -> np.ndarray | None:
    with suppress(IndexError):
        return tasks.popleft()
    return None


def _in_slices(panels: np.ndarray, table: np.ndarray) -> list[np.ndarray]:
    """Cut panels into runs that stay in the cache."""
    if len(panels) == 1:
        return [panels]
    sizes = table[panels + 1, layout.VALUES] - table[panels, layout.VALUES]
    return np.split(panels, np.flatnonzero(np.diff(np.cumsum(sizes) // _CACHED_ENTRIES)) + 1)
