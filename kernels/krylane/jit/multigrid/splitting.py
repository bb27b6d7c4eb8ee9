"""Splitting a block matrix for Gauss–Seidel on several threads, and inverting small blocks."""

from typing import Any

import numpy as np

from krylane.jit.compiler import (
    AHEAD,
    Array,
    inline,
    kernel,
    opaque,
    pointer,
    prefetch,
    span,
)
from krylane.jit.multigrid.blocks import Matrix, Size, registers

#: What stands for a ghost's number when it is compared with a row's.
EARLIER, TOGETHER, LATER = -1, -2, 2**31 - 1


@inline
def _invert(block: Any, n: int, noise: Any, at: int) -> None:
    """Gauss–Jordan in place. An unknown whose pivot is under its floor is null, and left out."""
    for p in range(n):
        pivot = block[p * n + p]
        reciprocal = 1 / pivot if abs(pivot) > noise[at + p] else 0.0
        block[p * n + p] = 1.0
        for b in range(n):
            block[p * n + b] *= reciprocal
        for a in range(n):
            if a != p:
                factor, block[a * n + p] = block[a * n + p], 0.0
                for b in range(n):
                    block[a * n + b] -= factor * block[p * n + b]


@kernel
def invert_dense(matrix: Array, noise: Array) -> None:
    """Replace a matrix with a strong diagonal by a generalised inverse."""
    _invert(pointer(matrix), len(noise), pointer(noise), 0)


@kernel
def invert_diagonal(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    size: Size,
    noise: Array,
    inverses: Array,
) -> None:
    """Invert each diagonal block."""
    R, block = len(size), registers(data, size, size)
    for i in range(start, stop):
        for e in range(R * R):
            block[e] = 0.0
        for k in range(indptr[i] + 0, indptr[i + 1] + 0):
            for e in range(R * R if indices[k] == i else 0):
                block[e] = data[k * R * R + e]
        _invert(block, R, pointer(noise), i * R)
        for e in range(R * R):
            inverses[i * R * R + e] = block[e]


@kernel
def count_parts(
    start: int, stop: int, low: int, high: int, ghost_places: Array, indptr: Array, indices: Array
) -> tuple[int, int, int]:
    """Bound the counts of these rows' blocks in each part that `split` makes."""
    below = above = outside = ghosts = 0
    own = len(indptr) - 1 - len(ghost_places)
    for k in span(indptr[start], indptr[stop]):
        j = indices[k]
        outside += ((low <= j) & (j < start)) | ((stop <= j) & (j < high))
        ghosts += j >= own
    columns = pointer(indices)
    for i in range(start, stop):
        k, end = indptr[i] + 0, indptr[i + 1] + 0
        while k < end:
            below += columns[k] < i
            above += columns[k] > i
            k = opaque(k + 1)
    return below + ghosts, above, outside + ghosts


@kernel
def split(
    start: int,
    stop: int,
    colour: tuple[int, int, Array],
    matrix: Matrix,
    size: Size,
    scale: float,
    symmetric: bool,
    damping: float,
    noise: Array,
    parts: tuple[Matrix, Matrix, Matrix, Array],
) -> tuple[int, int]:
    """Write this range's rows of scale · A = L + D̃ + U + X, and D̃⁻¹, counting rows from zero.

    L and U are CSR. X is (row, column, block) triples: the couplings to the other ranges
    from `low` to `high`, which are swept at the same time, and minus a guard. `ghost_places` says
    whether each ghost is swept `EARLIER`, `TOGETHER` with this range or `LATER`.
    The guard, half of those couplings' absolute sum, is added to the diagonal D̃ so that the
    sweeps converge however the rows are shared out (Baker, Falgout, Kolev and Yang, 2011).
    A scalar row of a nonsymmetric matrix also gets `damping` times what it lacks of diagonal
    dominance. Returns the number of triples, and of rows that lack any.
    """
    low, high, ghost_places = colour
    indptr, indices, data = matrix
    lower, upper, outside, inverses = parts
    R, A, area = len(size), pointer(data), len(size) * len(size)
    block, guard = registers(data, size, size), registers(noise, size, (0,))
    L_columns, L, U_columns, U = (
        pointer(lower[1]), pointer(lower[2]), pointer(upper[1]), pointer(upper[2])
    )  # fmt: skip
    below = above = across = weak_rows = lower[0][0] = upper[0][0] = 0
    own = len(indptr) - 1 - len(ghost_places)
    for i in range(start, stop):
        before = across
        for e in range(area):
            block[e] = 0.0
        for a in range(R):
            guard[a] = 0.0
        for k in range(indptr[i] + 0, indptr[i + 1] + 0):
            j = np.int64(pointer(indices)[k])
            prefetch(A, k * area + AHEAD)
            place = j if j < own else np.int64(ghost_places[j - own])
            if (place < start or place >= stop) and (low <= place < high or place == TOGETHER):
                outside[0][across], outside[1][across] = i, j
                for e in range(area):
                    outside[2][across * area + e] = scale * A[k * area + e]
                    guard[e % R] += abs(A[k * area + e]) / 2
                across += 1
            elif R == 1:  # written to both, to spare a branch; the arrays have room for one more
                L_columns[below] = U_columns[above] = j
                L[below] = U[above] = scale * A[k]
                block[0] += A[k] if j == i else 0.0
                below += place < i
                above += place > i
            elif j == i:
                for e in range(area):
                    block[e] = A[k * area + e]
            else:
                columns, values, at = (L_columns, L, below) if place < i else (U_columns, U, above)
                columns[at] = j
                for e in range(area):
                    values[at * area + e] = scale * A[k * area + e]
                below += place < i
                above += place > i
        pointer(lower[0])[i - start + 1], pointer(upper[0])[i - start + 1] = below, above
        lacking = 0.0
        if R == 1 and not symmetric:
            for k in range(indptr[i] + 0, indptr[i + 1] + 0):
                lacking += abs(A[k])
            lacking -= 2.0001 * abs(block[0])
            guard[0] += damping * max(lacking, 0.0)
            weak_rows += lacking > 0
        if across > before or damping * lacking > 0:
            outside[0][across] = outside[1][across] = i
            for e in range(area):
                is_guarded = e % (R + 1) == 0 and block[e] != 0
                extra = guard[e % R] * (block[e] / abs(block[e])) if is_guarded else 0.0
                outside[2][across * area + e] = -scale * extra
                block[e] += extra
            across += 1
        _invert(block, R, pointer(noise), i * R)
        for e in range(area):
            pointer(inverses)[(i - start) * area + e] = block[e] / scale
    return across, weak_rows
