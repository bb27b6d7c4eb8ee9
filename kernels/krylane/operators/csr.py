"""A matrix in compressed rows, or one rank's rows of it, multiplied on all threads."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.core.halo import Halo, Rows, entries_of
from krylane.core.space import LOCAL, Space
from krylane.inputs.checks import copy_of_csr, csr_from_arrays
from krylane.jit.analysis import pattern
from krylane.jit.operators import columns, csr
from krylane.operators.base import Operator
from krylane.runtime import threads

#: Starting and ending a row takes as long as this many of its entries.
_ROW_COST = 6


class Csr(Operator):
    """Wraps, without copying, a matrix that came through `krylane.inputs.checks.as_csr`.

    Its columns are numbered as in `halo`, and it acts on the own entries of a vector.
    """

    def __init__(self, matrix: sp.csr_array, halo: Halo | None = None) -> None:
        self.matrix, self.halo = matrix, halo or Halo.whole(matrix.shape[1])
        self.shape, self.dtype = (matrix.shape[0], self.halo.own), matrix.dtype
        self.indptr = matrix.indptr.view(np.uint32)
        self.indices = matrix.indices.view(np.uint32)
        self.data = matrix.data
        self.arrays = (self.indptr, self.indices, self.data)
        self._bounds: dict[int, list[int]] = {}
        self._room = np.empty(0)

    @classmethod
    def of(cls, rows: Rows) -> "Csr":
        indptr, indices = rows.indptr.astype(np.int32, copy=False), rows.indices.view(np.int32)
        shape = (len(indptr) - 1, rows.halo.length)
        return cls(csr_from_arrays(rows.data, indices, indptr, shape), rows.halo)

    @classmethod
    def across(
        cls, space: Space, starts: np.ndarray, indptr: np.ndarray, columns: Any, data: np.ndarray
    ) -> "Csr":
        """Wrap rows with global columns, which the ranks own from `starts` on."""
        halo, indices = Halo.around(space, starts, columns)
        return cls.of(Rows(indptr, indices, data, halo))

    @property
    def rows(self) -> Rows:
        return Rows(*self.arrays, self.halo)

    def sort_border(self) -> None:
        """Sort, in place, the rows that have a ghost among their columns."""
        before = np.flatnonzero(self.indices >= self.halo.own).searchsorted(self.matrix.indptr)
        rows = np.flatnonzero(np.diff(before))
        if 8 * len(rows) > self.shape[0]:  # then copying them out would cost more than it saves
            self.matrix.sort_indices()
        elif len(rows):
            border, at = self.matrix[rows], entries_of(self.indptr, rows)
            border.sort_indices()
            self.indices[at], self.data[at] = border.indices, border.data

    def gathered(self) -> "Csr":
        """Return the whole matrix, on every rank."""
        return Csr.of(self.halo.gathered_rows(self.rows)).tidied() if self.halo.is_split else self

    @property
    def bounds(self) -> list[int]:
        """The row ranges of the running call's threads."""
        count = threads.current()
        if count not in self._bounds:
            self._bounds[count] = threads.split_rows(self.indptr, per_row=_ROW_COST)
        return self._bounds[count]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    def tidied(self) -> "Csr":
        """Return the same matrix with sorted columns and no repeats, copying only if need be."""
        if not any(threads.run(csr.count_untidy_rows, self.bounds, self.indptr, self.indices)):
            return self
        matrix = self.matrix.copy()
        matrix.sum_duplicates()
        return Csr(matrix, self.halo)

    def signed_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the pattern in the types that the kernels for graphs take."""
        return self.indptr.astype(np.int64), self.indices.view(np.int32)

    def block(self, rows: np.ndarray, columns: np.ndarray, factor: float = 1) -> "Csr":
        """Return a multiple of the part in these rows and columns, both in rising order."""
        halo, columns = self.halo.subset(columns)
        part = self.matrix[_as_range(rows), :][:, _as_range(columns)]
        return Csr(part if factor == 1 else part * factor, halo)

    def transposed(self) -> "Csr":
        columns = self.matrix.tocsc()
        return Csr(csr_from_arrays(columns.data, columns.indices, columns.indptr, self.shape[::-1]))

    def without_zeros(self) -> "Csr":
        matrix = copy_of_csr(self.matrix)
        matrix.eliminate_zeros()
        return Csr(matrix, self.halo)

    def dense_rows(self) -> np.ndarray:
        """Say which rows are so full that an ordering should put them last."""
        return np.diff(self.indptr) > max(16, 3 * self.shape[1] ** 0.5)

    def by_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's breadth-first level from a far node, and the rows in that order.

        Dense rows are left out of the order.
        """
        depth, order = self.dense_rows().astype(np.uint32), np.empty(self.shape[0], np.uint32)
        return depth, order[
            : pattern.order_by_levels(self.indptr, self.indices, depth, order, True)
        ]

    def with_values(self, data: np.ndarray) -> "Csr":
        """Return the matrix with this pattern and other values."""
        matrix = self.matrix
        return Csr(csr_from_arrays(data, matrix.indices, matrix.indptr, matrix.shape), self.halo)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        threads.run(csr.product, self.bounds, *self.arrays, self._extended(x), out)

    def apply_block(self, X: np.ndarray, out: np.ndarray) -> None:
        bounds = threads.split_rows(self.indptr, X.shape[1], per_row=_ROW_COST)
        threads.run(columns.product, bounds, *self.arrays, self.halo.extended(X), out)

    def apply_dot(self, x: np.ndarray, out: np.ndarray) -> Any:
        x = self._extended(x)
        return sum(threads.run(csr.product_dot, self.bounds, *self.arrays, x, out))

    def apply_adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        sums = np.empty(self.halo.length, out.dtype) if self.halo.is_split else out
        self.scatter(csr.adjoint_product, sums, y)
        if sums is not out:
            out[:] = self.halo.add_back(sums)

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        out = np.empty(self.halo.length)
        self.scatter(csr.column_squares, out, weights)
        return self.halo.add_back(out)

    def scatter(self, kernel: Callable[..., Any], out: np.ndarray, *arguments: Any) -> list[Any]:
        """Run `kernel(start, stop, *CSR arrays, *arguments, share)` and sum the shares into out.

        Each thread fills a share as long as `out`, so a wide matrix gets fewer threads.
        """
        with threads.limited_to(min(threads.current(), max(1, len(self.data) // (len(out) + 1)))):
            ranges = list(pairwise(self.bounds))
        shares = np.empty((len(ranges) - 1, len(out)), out.dtype)
        calls = zip(ranges, (out, *shares), strict=True)
        outcomes = threads.run_each(
            kernel, [(*ends, *self.arrays, *arguments, share) for ends, share in calls]
        )
        if len(shares):
            LOCAL.accumulate(np.ones(len(shares), out.dtype), shares, out)
        return outcomes

    def _extended(self, x: np.ndarray) -> np.ndarray:
        if not self.halo.is_split:
            return x
        if (len(self._room), self._room.dtype) != (self.halo.length, x.dtype):
            self._room = np.empty(self.halo.length, x.dtype)
        LOCAL.scale(1.0, x, self._room)
        return self.halo.fetch(self._room)


def _as_range(indices: np.ndarray) -> np.ndarray | slice:
    """A slice is quicker to take."""
    is_range = len(indices) and indices[-1] - indices[0] == len(indices) - 1
    return slice(indices[0], indices[-1] + 1) if is_range else indices
