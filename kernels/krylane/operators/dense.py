"""A dense matrix, multiplied by BLAS."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from krylane.errors import InputError
from krylane.inputs.checks import as_array, as_csr, check_size, is_sparse
from krylane.jit.direct.dense import TILE_VECTORS, VECTOR_BYTES
from krylane.jit.operators import dense
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.runtime import slices, threads

#: A block of rows with this many entries stays in the cache while it is used twice.
_BLOCK_ENTRIES = 65_536
#: With a smaller share of nonzero entries, compressed rows repay their making.
_LEAST_DENSITY = 0.1
_SAMPLED_ROWS = 64
#: BLAS shares a Gram matrix among its threads by columns, so with this few, ours share the rows.
_NARROW, _PACKED_ROWS = 256, 48
#: The multiplications that repay compiling for that, and those of one slice.
_WORTH_COMPILING, _SLICE = 10**7, 4 * 10**9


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
    """Wraps, without copying, a matrix that came through `krylane.inputs.checks.as_array`."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix, self.data = matrix, matrix.reshape(-1)
        self.shape, self.dtype = (matrix.shape[0], matrix.shape[1]), matrix.dtype

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = product(self.matrix, x)

    def apply_adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        out[:] = product(self.matrix.T, y.conj()).conj()

    def with_values(self, data: np.ndarray) -> "Dense":
        return Dense(data.reshape(self.shape))

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        self.scatter(dense.column_squares, out := np.empty(self.shape[1]), weights)
        return out

    def gram(self, weights: np.ndarray | None, columns: np.ndarray | None = None) -> np.ndarray:
        """Return Aᴴ diag(weights) A, or its part in these rising columns. A is not copied whole."""
        n = self.shape[1] if columns is None else len(columns)
        if self.dtype.kind != "c" and n <= _NARROW and self.shape[0] * n * n > _WORTH_COMPILING:
            return self._narrow_gram(weights, np.arange(n) if columns is None else columns)
        if weights is None and columns is None and self.dtype.kind != "c":
            return self.matrix.T @ self.matrix
        out, step = np.zeros((n, n), self.dtype), max(n, 512, _BLOCK_ENTRIES // max(n, 1))
        for first, end in slices.ranges("normal matrix", self.shape[0], step):
            block = self.matrix[first:end]
            block = block if columns is None else block.take(columns, 1)
            if weights is not None:
                block = np.sqrt(weights[first:end, None]) * block
            out += block.conj().T @ block
        return out

    def _narrow_gram(self, weights: np.ndarray | None, columns: np.ndarray) -> np.ndarray:
        n, lanes = len(columns), VECTOR_BYTES // self.dtype.itemsize
        step, roots = -(-n // lanes) * lanes, np.empty(0) if weights is None else np.sqrt(weights)
        counting = np.r_[:n, : lanes * TILE_VECTORS : lanes].astype(np.int32)
        rooms = np.zeros((threads.current(), _PACKED_ROWS + n, step))
        for first, end in slices.ranges("normal matrix", self.shape[0], _SLICE // (n * n)):
            bounds = first + np.array(threads.split(end - first, (end - first) * n * n // 16))
            calls = [
                (*ends, self.matrix, roots, columns, counting, *np.split(room, [_PACKED_ROWS]))
                for ends, room in zip(pairwise(bounds.tolist()), rooms, strict=False)
            ]
            threads.run_each(dense.subtract_gram, calls)
        upper = np.triu(-rooms[:, _PACKED_ROWS:, :n].sum(axis=0))
        return upper + np.triu(upper, 1).T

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
