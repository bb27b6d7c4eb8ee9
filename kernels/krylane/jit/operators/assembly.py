"""The entries of a stencil, and of its sum with a diagonal."""

import numpy as np

from krylane.jit.compiler import Array, kernel, span, unsigned


@kernel
def stencil_rows(
    grid: Array, offsets: Array, weights: Array, periodic: bool, rows: tuple[Array, Array, Array]
) -> None:
    """Fill compressed rows. The weights that reach a point are sorted out once for each line."""
    indptr, indices, data = rows
    last, length, count = len(grid) - 1, grid[-1], 0
    starts, shifts = np.empty(len(weights), np.int64), np.empty(len(weights), np.int64)
    values = np.empty_like(weights)
    indptr[0] = 0
    for line in range((len(indptr) - 1) // length):
        reaching = 0
        for tap in range(len(weights)):
            rest, start, stride, inside = line, 0, length, True
            for axis in range(last - 1, -1, -1):
                at = rest % grid[axis] + offsets[tap, axis]
                inside &= periodic or 0 <= at < grid[axis]
                start += at % grid[axis] * stride
                rest, stride = rest // grid[axis], stride * grid[axis]
            starts[reaching], shifts[reaching] = start, offsets[tap, last]
            values[reaching] = weights[tap]
            reaching += inside
        for i in range(length):
            for k in span(0, reaching):
                at = i + shifts[k]
                if not 0 <= at < length:
                    if not periodic:
                        continue
                    at %= length
                indices[unsigned(count)], data[unsigned(count)] = starts[k] + at, values[k]
                count += 1
            indptr[line * length + i + 1] = count


@kernel
def add_to_diagonal(indptr: Array, indices: Array, data: Array, values: Array) -> bool:
    """Add in place, and say whether every row had a diagonal entry to add to."""
    for i in range(len(values)):
        k = indptr[i]
        while k < indptr[i + 1] and indices[k] != i:
            k += 1
        if k == indptr[i + 1]:
            return False
        data[k] += values[i]
    return True
