"""Incomplete factorisations and their triangular solves. Each row waits for earlier ones."""

import heapq

import numpy as np

from krylane.jit.compiler import Array, inline, kernel, span

Triangle = tuple[Array, Array, Array]


@kernel
def cholesky(lower: Triangle, diagonal: Array, shift: float, factor: Array, pivots: Array) -> bool:
    """L D Lᴴ ≈ A + shift · diag(A) on the pattern of A's strict lower triangle, which is sorted.

    L has a unit diagonal. Returns False as soon as a pivot is not safely positive.
    """
    indptr, indices, data = lower
    row = np.zeros(len(diagonal), factor.dtype)  # the current row of L D
    for i in span(0, len(diagonal)):
        pivot = (1 + shift) * diagonal[i]
        for k in span(indptr[i], indptr[i + 1]):
            j, value = indices[k], data[k]
            first, end = indptr[j], indptr[j + 1]
            is_hub = end - first > 32 * (indptr[i + 1] - indptr[i])
            for m in span(first, first if is_hub else end):
                value -= row[indices[m]] * factor[m].conjugate()
            for earlier in span(indptr[i], k if is_hub else indptr[i]):  # search a long row j
                at = first + np.searchsorted(indices[first:end], indices[earlier])
                if at < end and indices[at] == indices[earlier]:
                    value -= row[indices[at]] * factor[at].conjugate()
            row[j], factor[k] = value, value / pivots[j]
            pivot -= (value * factor[k].conjugate()).real
        for k in span(indptr[i], indptr[i + 1]):
            row[indices[k]] = 0.0
        if not pivot > 1e-8 * diagonal[i]:
            return False
        pivots[i] = pivot
    return True


@kernel
def solve_lower(lower: Triangle, z: Array) -> None:
    """z = (I + L)⁻¹ z"""
    indptr, indices, data = lower
    for i in span(0, len(z)):
        value = z[i]
        for k in span(indptr[i], indptr[i + 1]):
            value -= data[k] * z[indices[k]]
        z[i] = value


@kernel
def solve_lower_adjoint(lower: Triangle, z: Array) -> None:
    """z = (I + L)⁻ᴴ z"""
    indptr, indices, data = lower
    for i in range(len(z) - 1, -1, -1):
        value = z[i]
        for k in span(indptr[i], indptr[i + 1]):
            z[indices[k]] -= data[k].conjugate() * value


@kernel
def solve_upper(upper: Triangle, pivots: Array, z: Array) -> None:
    """z = (diag(pivots) + U)⁻¹ z"""
    indptr, indices, data = upper
    for i in range(len(z) - 1, -1, -1):
        value = z[i]
        for k in span(indptr[i], indptr[i + 1]):
            value -= data[k] * z[indices[k]]
        z[i] = value / pivots[i]


@inline
def _keep_largest(
    columns: Array, row: Array, least: float, part: Triangle, i: int, room: int
) -> None:
    """Append to `part`, as row i, at most `room` of the entries that are larger than `least`."""
    if len(columns) > room:
        sizes = np.empty(len(columns))
        for k in span(0, len(columns)):
            sizes[k] = abs(row[columns[k]])
        while True:  # raising the bar by steps is as good as sorting, since the bar is rough
            above = 0
            for size in sizes:
                above += size > least
            if above <= room:
                break
            least *= 1.5
    end = part[0][i]
    for j in columns:
        if abs(row[j]) > least:
            part[1][end], part[2][end] = j, row[j]
            end += np.uint32(1)
    part[0][i + 1] = end


@kernel
def threshold_lu(
    start: int,
    stop: int,
    matrix: Triangle,
    tolerance: float,
    allowance: Array,
    lower: Triangle,
    upper: Triangle,
    pivots: Array,
    row: Array,
    seen: Array,
    columns: Array,
    budget: int,
) -> tuple[int, int]:
    """These rows of Saad's ILUT (1994), for a matrix whose large entries are about one.

    It pauses after about `budget` multiplications, and returns the next row and their number.
    Up to row i, each factor holds at most `allowance[i]` entries. `row`, `seen` and the two rows of
    `columns` are scratch, zero at first.
    """
    indptr, _, data = matrix
    left, right = columns[0], columns[1]
    work = 0
    for i in range(start, stop):
        if work > budget:
            return i, work
        waiting = [i]  # a heap of the columns up to the diagonal
        lefts = rights = 0
        row[i], seen[i] = 0.0, i + 1
        source, first, last, factor = matrix, indptr[i], indptr[i + 1], -data.dtype.type(1)
        while True:
            work += np.int64(last) - np.int64(first) + 10
            for k in span(first, last):
                j = np.int64(source[1][k])
                if seen[j] != i + 1:
                    row[j], seen[j] = 0.0, i + 1
                    if j < i:
                        heapq.heappush(waiting, j)
                    else:
                        right[rights] = j
                        rights += 1
                row[j] -= factor * source[2][k]
            j = heapq.heappop(waiting)
            while j < i and abs(row[j]) <= tolerance * min(1.0, abs(pivots[j])):
                j = heapq.heappop(waiting)
            if j == i:
                break
            row[j] = factor = row[j] / pivots[j]
            left[lefts] = j
            lefts += 1
            source, first, last = upper, upper[0][j], upper[0][j + 1]
        least = 1e-3 * tolerance
        pivots[i] = row[i] if abs(row[i]) > least else tolerance
        _keep_largest(left[:lefts], row, least, lower, i, allowance[i] - lower[0][i])
        least = tolerance * min(1.0, abs(pivots[i]))
        _keep_largest(right[:rights], row, least, upper, i, allowance[i] - upper[0][i])
    return stop, work
