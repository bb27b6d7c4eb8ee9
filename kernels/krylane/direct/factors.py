"""The numeric factors, and substitution with them."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from krylane.analysis.graph import inverse_of
from krylane.analysis.properties import MatrixProperties
from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import Vector
from krylane.direct.analysis import Analysis
from krylane.direct.scaling import Equilibrated, Symmetry
from krylane.jit.direct import dense, factorisation, layout, substitution
from krylane.result import Status
from krylane.runtime import memory, slices, threads

#: The multiplications after which a thread looks whether it should stop: about 20 ms.
_SLICE = 10**9
#: A factor smaller than this is not held against the memory, which takes a millisecond to ask for.
_TRIFLING_BYTES = 2e7
#: What stands in for a lost pivot. The square root of the rounding unit balances the change to A
#: against the growth that follows. After a matching few are lost, and growth matters more.
_REPLACEMENT, _CAREFUL_REPLACEMENT = 1e-8, 1e-3


class TooInexact(Exception):
    """A pivot was lost in the rounding of single precision."""


def bytes_needed(analysis: Analysis, dtype: np.dtype) -> int:
    """Return the memory of factors of this number type, beside that of the analysis."""
    structure = analysis.structure
    n = len(structure.order)
    scratch = factorisation.SCRATCH * dtype.itemsize + 4 * (n + int(structure.heights.max()))
    values = analysis.sides * structure.stored + 5 * n
    return values * dtype.itemsize + 52 * n + threads.current() * scratch


def shortage(analysis: Analysis, dtype: np.dtype) -> Stop | None:
    """Say why the factors do not fit the memory, if they do not."""
    needed = bytes_needed(analysis, dtype)
    if needed < _TRIFLING_BYTES:
        return None
    room = memory.available()
    if needed <= room and (needed := needed + analysis.structure.nbytes) <= room:
        return None
    return Stop(
        Status.PRECONDITIONER_FAILED,
        f"The factors have {analysis.entries:,} entries and need {memory.show(needed)} of memory, "
        f"but {memory.show(room)} is available. Free some, or use method='iterative'.",
    )


class Factors:
    """L D Lᴴ, L D Lᵀ or L D U of the scaled and ordered matrix. Not for concurrent use.

    In double precision a pivot that is lost in rounding is replaced, so that these are the factors
    of a nearby matrix; `perturbed` counts them. In single precision it raises TooInexact.
    """

    def __init__(
        self, analysis: Analysis, A: MatrixProperties, dtype: np.dtype, replacement: float = 0.0
    ) -> None:
        if stop := shortage(analysis, dtype):
            raise SetUpFailed(stop)
        needed = bytes_needed(analysis, dtype) + analysis.structure.nbytes
        while needed > _TRIFLING_BYTES and not memory.reserve(needed):
            slices.pause("waiting for memory", 0.0)
            time.sleep(0.1)
        self.analysis, self.dtype, self.structure = (
            analysis,
            dtype,
            (structure := analysis.structure),
        )
        self.is_single, n = dtype != A.A.dtype, A.size
        self._hermitian = analysis.symmetry is Symmetry.HERMITIAN and dtype.kind == "c"
        #: The size under which a pivot of the scaled matrix cannot be told from zero.
        self.least_pivot = 3e-5 if self.is_single else max(n, 16) * float(np.finfo(float).eps)
        scaled = analysis.scaled(A)
        order, matching = structure.order, analysis.matching
        #: For rows, then columns: which of A's each one here is, its scale, and the way back.
        self.orders = (order if matching is None else matching[order].astype(np.int32), order)
        self.scales = (scaled.rows[order], scaled.columns[order])
        self.positions = (
            structure.position if matching is None else inverse_of(self.orders[0]),
            structure.position,
        )
        self.own_scales = [s[p] for s, p in zip(self.scales, self.positions, strict=True)]
        self.values = _aligned((analysis.sides, structure.stored), dtype)
        self.pivots, self.exchanges = np.zeros((5, n), dtype), np.empty((3, n), np.int32)
        self.perturbed, self._room_for_vector = 0, np.zeros(n + layout.SPARE, A.A.dtype)
        replacement = replacement or (_CAREFUL_REPLACEMENT if analysis.careful else _REPLACEMENT)
        self._factorise(scaled, max(replacement, 10 * self.least_pivot))

    @property
    def nbytes(self) -> int:
        return bytes_needed(self.analysis, self.dtype) + self.structure.nbytes

    @property
    def is_definite(self) -> bool:
        """Whether this is a Cholesky factorisation, which is stable whatever the order."""
        return (
            self.analysis.symmetry is Symmetry.HERMITIAN
            and not self.pivots[layout.BESIDE].any()
            and bool((self.pivots[layout.DIAGONAL].real > 0).all())
        )

    def solve(self, b: Vector, x: Vector, transposed: bool = False) -> None:
        """x = A⁻¹b, or A⁻ᵀb. The sums are in double precision."""
        y, n = self._room_for_vector, len(b)
        kernels = (substitution.forward, substitution.backward)
        self._substitute(
            kernels, b.reshape(n, 1), y[:n].reshape(n, 1), y, x.reshape(n, 1), 0, transposed
        )

    def solve_block(self, B: np.ndarray, X: np.ndarray, transposed: bool = False) -> None:
        """The same for each column of a contiguous B, with factors in double precision."""
        lanes, (n, count) = dense.VECTOR_BYTES // self.dtype.itemsize, B.shape
        step = min(-(-count // lanes), dense.TILE_VECTORS) * lanes
        Y, kernels = (
            _aligned((n, step), self.dtype),
            (substitution.forward_block, substitution.backward_block),
        )
        if count < step:
            Y[:] = 0
        for first in range(0, count, step):
            slices.pause("substitution", first / count)
            self._substitute(kernels, B, Y, Y, X, first, transposed)

    def _substitute(
        self,
        kernels: tuple[Callable[..., Any], Callable[..., Any]],
        B: np.ndarray,
        rows: np.ndarray,
        Y: np.ndarray,
        X: np.ndarray,
        first: int,
        transposed: bool,
    ) -> None:
        """Solve for as many of B's columns from `first` on as fit Y, whose 2-D view is `rows`."""
        structure, (forward, backward) = self.structure, kernels
        down, up = (1, 0) if transposed else (0, 1)
        # Aᵀ is the conjugate of a Hermitian A.
        conjugate_in = self._hermitian and transposed
        conjugate_out = self._hermitian and not transposed
        count, (n, step) = min(rows.shape[1], B.shape[1] - first), rows.shape
        bounds = threads.split(n, 2 * n * step)
        given = (B, first, self.orders[down], self.scales[down], conjugate_in, rows, 0, count)
        threads.run(substitution.copy_rows, bounds, *given)
        numbers, stages = structure.schedule().stages
        lanes = dense.VECTOR_BYTES // Y.dtype.itemsize
        counting = np.append(
            np.arange(layout.WIDEST), lanes * np.arange(dense.TILE_VECTORS)
        ).astype(np.int32)
        scratch = np.zeros((threads.current(), substitution.SCRATCH_ROWS * step), Y.dtype)

        def run(kernel: Callable[..., Any], parts: list[np.ndarray], *given: Any) -> None:
            threads.run_each(
                kernel, [(p, *given, Y, s, counting) for p, s in zip(parts, scratch, strict=False)]
            )

        last_side = len(self.values) - 1
        lower = (
            structure.table,
            structure.rows,
            structure.updates,
            self.values[down * last_side],
            self.exchanges[down],
        )
        for number, stage in enumerate(stages):
            run(forward, stage.gathering, numbers, 0, number - 1, False, *lower)
            run(forward, stage.solving, numbers, number, number, True, *lower)
        upper = (structure.table, structure.rows, self.values[up * last_side], self.exchanges[up])
        for stage in reversed(stages):
            run(backward, stage.solving, *upper, self.pivots, self.exchanges, self._hermitian)
        given = (rows, 0, self.positions[up], self.own_scales[up], conjugate_out, X, first, count)
        threads.run(substitution.copy_rows, bounds, *given)

    def _factorise(self, scaled: Equilibrated, replacement: float) -> None:
        structure, n = self.structure, len(self.structure.order)
        tasks, finished = structure.schedule().tasks, np.zeros(len(structure.widths), np.uint8)
        negligible = float(np.finfo(self.dtype).tiny) ** 0.45
        factor = (
            structure.table,
            structure.rows,
            structure.updates,
            self.values,
            self.pivots,
            self.exchanges,
        )
        settings = (self._hermitian, self.least_pivot, replacement, negligible)
        # The columns of L come from the rows of Aᵀ, and those of Uᵀ from the rows of A.
        placing = (structure.order, structure.position)
        sides = [(*scaled.A.arrays, self._hermitian, *placing, scaled.rows, scaled.columns)]
        if scaled.transpose:
            sides.insert(
                0, (*scaled.transpose.arrays, False, *placing, scaled.columns, scaled.rows)
            )
        waiting, counts = iter(tasks), list[tuple[int, int]]()

        def work(stop: np.ndarray) -> None:
            scratch = _aligned((factorisation.SCRATCH,), self.dtype)
            indices = np.zeros(factorisation.INDEX_SCRATCH + n + structure.heights.max(), np.int32)
            places, scratch[:] = indices[factorisation.INDEX_SCRATCH :], 0
            for task in waiting:
                for panels in _in_slices(task, structure.table):
                    for side, values in zip(sides, self.values, strict=True):
                        factorisation.assemble(panels, *side, *factor[:2], places, values)
                    done = applied = 0
                    while done < len(panels):
                        if stop[0]:
                            return
                        done, applied, products, perturbed = factorisation.factor(
                            panels,
                            *factor,
                            *settings,
                            finished,
                            scratch,
                            indices,
                            done,
                            applied,
                            _SLICE,
                        )
                        if perturbed and self.is_single:
                            raise TooInexact
                        if products:
                            counts.append((products, perturbed))
                        else:
                            time.sleep(2e-5)  # another thread is finishing a source

        def share() -> float:
            return min(sum(each for each, _ in counts[:]) / (1 + structure.multiplications), 1.0)

        slices.supervise("factorisation", share, work, min(threads.current(), len(tasks)))
        self.perturbed = sum(each for _, each in counts)


def _in_slices(panels: np.ndarray, table: np.ndarray) -> list[np.ndarray]:
    """Cut panels into runs that stay in the cache from their assembly to their factorisation."""
    if len(panels) == 1:
        return [panels]
    blocks = np.cumsum(table[panels + 1, layout.VALUES] - table[panels, layout.VALUES]) >> 19
    return np.split(panels, np.flatnonzero(np.diff(blocks)) + 1)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an empty array that begins on a cache line."""
    nbytes = int(np.prod(shape)) * dtype.itemsize
    room = np.empty(nbytes + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:nbytes].view(dtype).reshape(shape)
