"""A dense matrix, multiplied by BLAS."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from krylane import slices, threads
from krylane.checks import as_array, as_csr, check_size, is_sparse
from krylane.errors import InputError
from krylane.operators.base import Operator
from krylane.operators.csr import Csr

#: A block of rows with this many entries stays in the cache while it is used twice.
_BLOCK_ENTRIES = 65_536
#: With a smaller share of nonzero entries, compressed rows repay their making.
_LEAST_DENSITY = 0.1
_SAMPLED_ROWS = 64


def as_matrix(name: str, value: Any) -> "Csr | Dense":
    """Check a matrix. An array stays dense unless it is mostly zeros."""
    if is_sparse(value):
        return Csr(as_csr(name, value))
    array = as_array(name, value)
    if array.ndim != 2:
        raise InputError(f"{name} has shape {array.shape}, but must be a matrix")
    check_size(name, array.shape)
    sample = array[:: 1 + len(array) // _SAMPLED_ROWS]
    is_dense = np.count_nonzero(sample) > _LEAST_DENSITY * sample.size
    return Dense(array) if is_dense else Csr(as_csr(name, array))


class Dense(Operator):
    """Wraps, without copying, a matrix that came through `krylane.checks.as_array`."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix, self.data = matrix, matrix.reshape(-1)
        self.shape, self.dtype = (matrix.shape[0], matrix.shape[1]), matrix.dtype

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = product(self.matrix, x)

    def apply_adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        out[:] = product(self.matrix.T, y.conj()).conj()

    def with_values(self, data: np.ndarray) -> "Dense":
        return Dense(data.reshape(self.shape))

    def blocks(self, least_rows: int = 16) -> Iterator[slice]:
        """Cut the rows into blocks for the cache."""
        step = max(least_rows, _BLOCK_ENTRIES // max(self.shape[1], 1))
        return (slice(first, first + step) for first in range(0, self.shape[0], step))

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        out = np.zeros(self.shape[1])
        for rows in self.blocks():
            block = self.matrix[rows]
            out += weights[rows] @ (block * block.conj()).real
        return out

    def gram(self, weights: np.ndarray | None, columns: np.ndarray | None = None) -> np.ndarray:
        """Return Aᴴ diag(weights) A, or its part in these columns. A is never copied whole."""
        if weights is None and columns is None and self.dtype.kind != "c":
            return self.matrix.T @ self.matrix
        n = self.shape[1] if columns is None else len(columns)
        out = np.zeros((n, n), self.dtype)
        for rows in self.blocks(max(n, 512)):
            slices.pause("normal matrix", rows.start / self.shape[0])
            block = self.matrix[rows] if columns is None else self.matrix[rows].take(columns, 1)
            if weights is not None:
                block = np.sqrt(weights[rows, None]) * block
            out += block.conj().T @ block
        return out

    def scatter(self, kernel: Callable[..., Any], out: np.ndarray, *arguments: Any) -> list[Any]:
        """As `Csr.scatter`, for a kernel that takes None for both arrays of the pattern."""
        ranges = list(pairwise(threads.split(self.shape[0], len(self.data))))
        shares = np.empty((len(ranges), len(out)), out.dtype)
        calls = [
            (*ends, None, None, self.data, *arguments, share)
            for ends, share in zip(ranges, shares, strict=True)
        ]
        outcomes = threads.run_each(kernel, calls)
        shares.sum(axis=0, out=out)
        return outcomes


def product(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return matrix @ x, without making a real matrix complex."""
    if x.dtype.kind == "c" and matrix.dtype.kind != "c":
        return matrix @ x.real + 1j * (matrix @ x.imag)
    return matrix @ x
