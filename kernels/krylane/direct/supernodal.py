"""Factors that are stored as panels: substitution with them, and what their pivots tell."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from krylane.analysis.graph import inverse_of
from krylane.core.space import Vector
from krylane.direct.base import Factorisation, permutation_sign
from krylane.direct.scaling import Equilibrated, Symmetry
from krylane.direct.schedule import Schedule
from krylane.jit.direct import dense, layout, substitution
from krylane.jit.direct.layout import Diagonal, Lines, Scratch, Triangle
from krylane.jit.direct.substitution import Columns, Sources
from krylane.runtime import slices, threads

#: The multiplications after which a thread looks whether it should stop: about 20 ms.
SLICE = 10**9
_CACHE_LINE = 64


class Supernodal(Factorisation):
    """L D Lᴴ, L D Lᵀ or L D U of the scaled and ordered matrix."""

    #: L and Uᵀ, which are the same if A is symmetric.
    triangles: tuple[Triangle, Triangle]
    #: Each panel's parent, or for a root the number of panels.
    parents: np.ndarray

    def __init__(self, n: int, symmetry: Symmetry, dtype: np.dtype) -> None:
        self.symmetry, self.dtype = symmetry, dtype
        self.pivots = np.zeros((layout.PIVOT_ROWS, n), dtype)
        self.exchanges = np.empty((layout.EXCHANGE_ROWS, n), np.int32)
        conjugates = symmetry is Symmetry.HERMITIAN and dtype.kind == "c"
        self.diagonal = Diagonal(self.pivots, self.exchanges, conjugates)
        self._room_for_vector = np.zeros(n + layout.SPARE, np.result_type(dtype, float))

    def schedule(self) -> Schedule:
        raise NotImplementedError

    @cached_property
    def is_definite(self) -> bool:  # type: ignore[override]
        return (
            self.symmetry is Symmetry.HERMITIAN
            and not self.pivots[layout.BESIDE].any()
            and bool((self.pivots[layout.DIAGONAL].real > 0).all())
        )

    @property
    def kind(self) -> str:
        is_general = self.symmetry is Symmetry.GENERAL
        return "LU" if is_general else "Cholesky" if self.is_definite else "LDLᵀ"

    def solve(self, b: Vector, x: Vector, transposed: bool = False) -> None:
        """The sums are in double precision."""
        y, n = self._room_for_vector, len(b)
        self._substitute(Columns(b.reshape(n, 1), 0), y, Columns(x.reshape(n, 1), 0), transposed)

    def solve_block(self, B: np.ndarray, X: np.ndarray, transposed: bool = False) -> None:
        lanes, (n, count) = dense.VECTOR_BYTES // self.dtype.itemsize, B.shape
        step = min(-(-count // lanes), dense.TILE_VECTORS) * lanes
        Y = aligned((n, step), self.dtype)
        if count < step:
            Y[:] = 0
        for first in range(0, count, step):
            slices.pause("substitution", first / count)
            self._substitute(Columns(B, first), Y, Columns(X, first), transposed)

    def apply_root(self, V: np.ndarray, *, adjoint: bool) -> None:
        """Multiply columns in place by R = L⁻ᴴ / √D, scaled and ordered as A is, or by Rᴴ."""
        roots = np.sqrt(self.pivots[layout.DIAGONAL].real)[:, None]
        lanes, (n, count) = dense.VECTOR_BYTES // self.dtype.itemsize, V.shape
        step = min(-(-count // lanes), dense.TILE_VECTORS) * lanes
        Y = self._room_for_vector if count == 1 else aligned((n, step), self.dtype)
        for first, end in slices.ranges("substitution", count, max(step, 1)):
            Y[:], own, work = 0, V[:, first:end], Y[:n].reshape(n, -1)[:, : end - first]
            if adjoint:
                work[:] = own[self.orders[0]] * self.ordered_scales[0][:, None]
                self._forward(Y, self.triangles[0])
                own[:] = work / roots
            else:
                work[:] = own * roots
                self._backward(Y, self.triangles[1])
                own[:] = work[self.positions[1]].conj() * self.scales[1][:, None]

    def slogdet(self) -> tuple[Any, float]:
        sign, logarithm = self._unscaled_product(self._blocks()[0])
        if self.symmetry is Symmetry.GENERAL:
            origins = self.panel_starts + self.exchanges[[layout.ROW_ORIGIN, layout.COLUMN_ORIGIN]]
            for origin, order in zip(origins, self.orders, strict=True):
                sign *= permutation_sign(order[origin])
        return sign, logarithm

    def inertia(self) -> tuple[int, int] | None:
        if self.symmetry is not Symmetry.HERMITIAN:
            return None
        determinants, firsts, is_pair = (each.real for each in self._blocks())
        signs = np.where(firsts < 0, -1, 1)
        signs = np.concatenate([signs, (signs * np.sign(determinants))[is_pair]])
        return int((signs > 0).sum()), int((signs < 0).sum())

    @property
    def panel_starts(self) -> np.ndarray:
        """The first column of each column's panel."""
        columns = self.triangles[0].table[:, layout.COLUMN]
        return np.repeat(columns[:-1], np.diff(columns))

    def _blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return for each block of D its determinant, its first entry, and whether it is 2 × 2."""
        diagonal, beside = self.pivots[layout.DIAGONAL], self.pivots[layout.BESIDE]
        partners = self.panel_starts + self.exchanges[layout.PARTNER]
        firsts = np.flatnonzero(partners >= np.arange(len(partners)))
        others = partners[firsts]
        pairs = diagonal[firsts] * diagonal[others] - beside[firsts] * beside[others]
        return np.where(others > firsts, pairs, diagonal[firsts]), diagonal[firsts], others > firsts

    def _lines(self, scaled: Equilibrated) -> list[Lines]:
        """Return what the columns of L come from, and those of Uᵀ if they differ."""
        rows = Lines(*scaled.A.arrays, scaled.rows, scaled.columns, self.diagonal.hermitian)
        if scaled.transpose is None:
            return [rows]
        return [Lines(*scaled.transpose.arrays, scaled.columns, scaled.rows), rows]

    def _place(
        self,
        scaled: Equilibrated,
        matching: np.ndarray | None,
        rows: np.ndarray,
        columns: np.ndarray,
    ) -> None:
        """Note which row and column of the scaled matrix stands at each place in the factors."""
        #: For rows, then columns: which of A's each one here is, its scale, and the way back.
        self.orders = (rows if matching is None else matching[rows].astype(np.int32), columns)
        self.ordered_scales = (scaled.rows[rows], scaled.columns[columns])
        places = inverse_of(columns)
        self.positions = (
            places if self.orders[0] is columns else inverse_of(self.orders[0]),
            places,
        )
        self.scales = (self.ordered_scales[0][self.positions[0]], scaled.columns)

    def _substitute(self, B: Columns, Y: np.ndarray, X: Columns, transposed: bool) -> None:
        """Solve for as many columns as fit Y, a vector with entries to spare or a block."""
        n, hermitian = len(B.matrix), self.diagonal.hermitian
        work = Columns(Y[:n].reshape(n, -1), 0)
        bounds = threads.split(n, 2 * work.matrix.size)
        down, up = (1, 0) if transposed else (0, 1)
        # Aᵀ is the conjugate of a Hermitian A.
        order, scales = self.orders[down], self.ordered_scales[down]
        threads.run(
            substitution.copy_rows, bounds, B, order, scales, hermitian and transposed, work
        )
        self._forward(Y, self.triangles[down])
        self._backward(Y, self.triangles[up])
        order, scales = self.positions[up], self.scales[up]
        threads.run(
            substitution.copy_rows, bounds, work, order, scales, hermitian and not transposed, X
        )

    def _forward(self, Y: np.ndarray, triangle: Triangle) -> None:
        kernel = substitution.forward if Y.ndim == 1 else substitution.forward_block
        (numbers, stages), run = self.schedule().stages, _runner(kernel, Y)
        for number, stage in enumerate(stages):
            run(stage.gathering, Sources(numbers, 0, number - 1, False), triangle)
            run(stage.solving, Sources(numbers, number, number, True), triangle)

    def _backward(self, Y: np.ndarray, triangle: Triangle) -> None:
        run = _runner(substitution.backward if Y.ndim == 1 else substitution.backward_block, Y)
        for stage in reversed(self.schedule().stages[1]):
            run(stage.solving, triangle, self.diagonal)


def _runner(kernel: Callable[..., Any], Y: np.ndarray) -> Callable[..., None]:
    """Return a function that runs a kernel of the substitution on lists of panels at once."""
    lanes, step = dense.VECTOR_BYTES // Y.dtype.itemsize, Y.size // len(Y)
    counting = np.append(np.arange(layout.WIDEST), lanes * np.arange(dense.TILE_VECTORS)).astype(
        np.int32
    )
    numbers = np.zeros((threads.current(), substitution.SCRATCH_ROWS * step), Y.dtype)

    def run(parts: list[np.ndarray], *given: Any) -> None:
        rooms = zip(parts, numbers, strict=False)
        threads.run_each(kernel, [(part, *given, Y, Scratch(own, counting)) for part, own in rooms])

    return run


def negligible(dtype: np.dtype) -> float:
    """Return a size whose square is still a normal number. Arithmetic on smaller ones crawls."""
    return float(np.finfo(dtype).tiny) ** 0.45


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an empty array that begins on a cache line."""
    nbytes = int(np.prod(shape)) * dtype.itemsize
    room = np.empty(nbytes + _CACHE_LINE, np.uint8)
    return room[-room.ctypes.data % _CACHE_LINE :][:nbytes].view(dtype).reshape(shape)
