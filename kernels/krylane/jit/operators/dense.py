"""Passes over a dense matrix that BLAS would make twice, or on one thread."""

import numpy as np

from krylane.jit.compiler import Array, reduction, span
from krylane.jit.direct.dense import TILE_VECTORS, lanes, subtract_product
from krylane.jit.pointers import at, bare_kernel


@bare_kernel
def subtract_gram(
    start: int,
    stop: int,
    matrix: Array,
    roots: Array,
    columns: Array,
    counting: Array,
    packed: Array,
    sums: Array,
) -> None:
    """Subtract ZᵀZ from the upper triangle of `sums`, for Z = diag(roots) matrix[:, columns].

    `packed` is zeroed scratch for a few rows of Z. Its rows and those of `sums` are whole vectors.
    `counting` counts the columns, and then a tile's vectors by their first lanes.
    """
    n, step, Z = len(columns), packed.shape[1], at(packed, 0)
    V, column, is_whole = lanes(Z), at(columns, 0), len(columns) == matrix.shape[1]
    for first in range(start, stop, len(packed)):
        depth = min(len(packed), stop - first)
        for k in range(depth):
            row, out = at(matrix, (first + k) * matrix.shape[1]), at(Z, k * step)
            root = at(roots, first + k)[0] if len(roots) else 1.0
            for j in range(n if is_whole else 0):
                out[j] = root * row[j]
            for j in range(0 if is_whole else n):
                out[j] = root * row[column[j]]
        for j in range(0, n, TILE_VECTORS * V):
            subtract_product(
                at(sums, j), step, at(counting, 0), at(counting, n), Z, 1, step, at(Z, j), step,
                min(n, j + TILE_VECTORS * V), depth, min((step - j) // V, TILE_VECTORS),
            )  # fmt: skip


@reduction
def bidiagonalise(
    start: int,
    stop: int,
    indptr: None,
    indices: None,
    data: Array,
    weights: Array,
    v: Array,
    keep: float,
    u: Array,
    out: Array,
) -> float:
    """As that of `krylane.jit.operators.csr`."""
    n, square = len(out), 0.0
    out[:] = 0
    for i in range(start, stop):
        row, weight = data[i * n : (i + 1) * n], weights[i] if len(weights) else 1.0
        value = u.dtype.type(0)
        for j in span(0, n):
            value += row[j] * v[j]
        u[i] = value = weight * value + keep * u[i]
        square += (value.conjugate() * value).real
        value *= weight
        for j in span(0, n):
            out[j] += np.conj(row[j]) * value
    return square


@reduction
def column_squares(
    start: int, stop: int, indptr: None, indices: None, data: Array, weights: Array, out: Array
) -> None:
    """As that of `krylane.jit.operators.csr`."""
    n = len(out)
    out[:] = 0
    for i in range(start, stop):
        row, weight = data[i * n : (i + 1) * n], weights[i]
        for j in span(0, n):
            out[j] += weight * (np.conj(row[j]) * row[j]).real
