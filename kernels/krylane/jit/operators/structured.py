"""Products with operators on a grid."""

import numpy as np

from krylane.jit.compiler import Array, kernel, span, unsigned

_PIECE = 1024


@kernel
def stencil(
    start: int,
    stop: int,
    grid: Array,
    offsets: Array,
    weights: Array,
    periodic: bool,
    x: Array,
    out: Array,
) -> None:
    """Take a piece of one grid line at a time: it stays in cache, and each tap is a plain loop."""
    last, length = len(grid) - 1, grid[-1]
    point = np.empty(len(grid), np.int64)
    while start < stop:
        rest = start
        for axis in range(last, -1, -1):
            point[axis] = rest % grid[axis]
            rest //= grid[axis]
        first, line = point[last], start - point[last]
        end = min(length, first + min(_PIECE, stop - start))
        for i in span(line + first, line + end):
            out[i] = 0.0
        for tap in range(len(weights)):
            source, inside = 0, True
            for axis in range(last):
                at = point[axis] + offsets[tap, axis]
                inside &= periodic or 0 <= at < grid[axis]
                at += grid[axis] * ((at < 0) - (at >= grid[axis]))
                source = (source + at) * grid[axis + 1]
            weight = weights[tap]
            for wrap in range(-1 if periodic else 0, (2 if periodic else 1) if inside else -1):
                shift = offsets[tap, last] + wrap * length
                low, high = max(first, -shift), min(end, length - shift)
                to, of = unsigned(line + low), unsigned(source + low + shift)
                for i in span(0, max(high - low, 0)):
                    out[to + i] += weight * x[of + i]
        start = line + end


@kernel
def along_axis(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    add: bool,
    x: Array,
    out: Array,
) -> None:
    """out[a, :, c] = A x[a, :, c], or += with `add`, on a range of out's first two axes."""
    rows, depth = out.shape[1], out.shape[2]
    a, i = start // max(rows, 1), start % max(rows, 1)
    for _ in range(start, stop):
        for c in span(0, 0 if add else depth):
            out[unsigned(a), unsigned(i), c] = 0.0
        for k in span(indptr[i], indptr[i + 1]):
            value, j = data[k], indices[k]
            for c in span(0, depth):
                out[unsigned(a), unsigned(i), c] += value * x[unsigned(a), j, c]
        a, i = (a + 1, 0) if i + 1 == rows else (a, i + 1)
