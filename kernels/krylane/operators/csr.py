"""A matrix in compressed rows, multiplied on all threads."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane import threads
from krylane.checks import copy_of_csr, csr_from_arrays
from krylane.jit.analysis import pattern
from krylane.jit.operators import csr
from krylane.operators.base import Operator
from krylane.space import LOCAL


class Csr(Operator):
    """Wraps, without copying, a matrix that came through `krylane.checks.as_csr`."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix = matrix
        self.shape, self.dtype = matrix.shape, matrix.dtype
        self.indptr = matrix.indptr.view(np.uint32)
        self.indices = matrix.indices.view(np.uint32)
        self.data = matrix.data
        self.arrays = (self.indptr, self.indices, self.data)
        self._bounds: dict[int, list[int]] = {}

    @property
    def bounds(self) -> list[int]:
        """The row ranges of the running call's threads."""
        count = threads.current()
        if count not in self._bounds:
            self._bounds[count] = threads.split_rows(self.indptr)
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
        return Csr(matrix)

    def signed_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the pattern in the types that the kernels for graphs take."""
        return self.indptr.astype(np.int64), self.indices.view(np.int32)

    def block(self, rows: np.ndarray, columns: np.ndarray, factor: float = 1) -> "Csr":
        """Return a multiple of the part in these rows and columns, both in rising order."""
        part = self.matrix[_as_range(rows), :][:, _as_range(columns)]
        return Csr(part if factor == 1 else part * factor)

    def transposed(self) -> "Csr":
        columns = self.matrix.tocsc()
        return Csr(csr_from_arrays(columns.data, columns.indices, columns.indptr, self.shape[::-1]))

    def without_zeros(self) -> "Csr":
        matrix = copy_of_csr(self.matrix)
        matrix.eliminate_zeros()
        return Csr(matrix)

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
        return Csr(csr_from_arrays(data, self.matrix.indices, self.matrix.indptr, self.shape))

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        threads.run(csr.product, self.bounds, *self.arrays, x, out)

    def apply_dot(self, x: np.ndarray, out: np.ndarray) -> Any:
        return sum(threads.run(csr.product_dot, self.bounds, *self.arrays, x, out))

    def apply_adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        self.scatter(csr.adjoint_product, out, y)

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        out = np.empty(self.shape[1])
        self.scatter(csr.column_squares, out, weights)
        return out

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


def _as_range(indices: np.ndarray) -> np.ndarray | slice:
    """A slice is quicker to take."""
    is_range = len(indices) and indices[-1] - indices[0] == len(indices) - 1
    return slice(indices[0], indices[-1] + 1) if is_range else indices
