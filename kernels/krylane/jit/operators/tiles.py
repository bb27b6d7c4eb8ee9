"""A matrix as square tiles, each a plain list of entries with 16-bit rows and columns."""

import numpy as np

from krylane.jit.compiler import AHEAD, Array, kernel, opaque, pointer, prefetch, span

#: A tile's piece of x fits a core's own cache; smaller tiles would read the product more often.
BITS = 16
SIDE = 1 << BITS
#: A tile is read at this many places in turn, since sums into one row wait for each other.
_STREAMS = 4


@kernel
def fill(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    panels: int,
    places: Array,
    values: Array,
) -> Array:
    """Sort each band of these rows by tile; return where each tile ends, a row of them a band."""
    ends = np.zeros(((stop - start + SIDE - 1) >> BITS, panels), np.int64)
    for band in range(len(ends)):
        first, cursors = start + band * SIDE, ends[band]
        last = min(first + SIDE, stop)
        for k in span(indptr[first], indptr[last]):
            cursors[np.uint32(indices[k] >> BITS)] += 1
        at = np.int64(indptr[first])
        for panel in range(panels):
            cursors[panel], at = at, at + cursors[panel]
        cursor, columns = pointer(cursors), pointer(indices)
        for i in range(first, last):
            k, end = indptr[i] + 0, indptr[i + 1] + 0
            prefetch(pointer(data), k + AHEAD)
            while k < end:
                at = cursor[columns[k] >> BITS]
                cursor[columns[k] >> BITS] = at + 1
                pointer(places)[at] = (i - first) << 16 | columns[k] & (SIDE - 1)
                pointer(values)[at] = pointer(data)[k]
                k = opaque(k + 1)
    return ends


@kernel
def product(
    start: int, stop: int, k: int, ends: Array, places: Array, values: Array, x: Array, out: Array
) -> None:
    """out = A x on these rows, whose entries begin at k."""
    place, value = pointer(places), pointer(values)
    for band in range(len(ends)):
        rows = out[start + band * SIDE : min(start + (band + 1) * SIDE, stop)]
        for i in span(0, len(rows)):
            rows[i] = 0.0
        target = pointer(rows)
        for panel in range(ends.shape[1]):
            source, end = pointer(x[panel * SIDE :]), ends[band, panel]
            length = (end - k) // (8 * _STREAMS) * 8
            for first in range(k, k + length, 8):
                for stream in range(_STREAMS):
                    prefetch(value, first + stream * length + AHEAD // 2)
                    prefetch(place, first + stream * length + AHEAD // 2)
                for step in range(8):
                    for stream in range(_STREAMS):
                        m = first + step + stream * length
                        target[place[m] >> 16] += value[m] * source[place[m] & 0xFFFF]
            k += _STREAMS * length
            while k < end:
                target[place[k] >> 16] += value[k] * source[place[k] & 0xFFFF]
                k = opaque(k + 1)
