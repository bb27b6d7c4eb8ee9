"""Finding a matrix's band, and copying it into LAPACK's storage."""

from typing import NamedTuple

from krylane.jit.compiler import Array
from krylane.jit.direct.layout import Lines
from krylane.jit.pointers import at, bare_kernel


class Storage(NamedTuple):
    """Entry (i, j) lies at origin + i · down + j · across."""

    origin: int
    down: int
    across: int
    #: Whether the entries above the diagonal are left out.
    lower_only: bool = False


@bare_kernel
def bandwidths(indptr: Array, indices: Array, data: Array, widest: int) -> tuple[int, int]:
    """Return how far the nonzeros of sorted rows reach below the diagonal, and above it.

    The search ends early once they lie on both sides and span more than `widest`.
    """
    first, columns, values = at(indptr, 0), at(indices, 0), at(data, 0)
    lower = upper = 0
    for i in range(len(indptr) - 1):
        begin, end = first[i] + 0, first[i + 1] + 0
        while begin < end and values[begin] == 0:
            begin += 1
        while begin < end and values[end - 1] == 0:
            end -= 1
        if begin < end:
            lower, upper = max(lower, i - columns[begin]), max(upper, columns[end - 1] - i)
        if lower and upper and lower + upper > widest:
            break
    return lower, upper


@bare_kernel
def scatter(start: int, stop: int, A: Lines, storage: Storage, out: Array) -> None:
    """Write the scaled matrix's nonzeros into an array of zeros."""
    first, columns, values, scale = (
        at(A.indptr, 0),
        at(A.indices, 0),
        at(A.data, 0),
        at(A.other_scales, 0),
    )
    for i in range(start, stop):
        row, factor = at(out, storage.origin + i * storage.down), at(A.own_scales, i)[0]
        for k in range(first[i] + 0, first[i + 1] + 0):
            j = columns[k] + 0
            if values[k] != 0 and not (storage.lower_only and j > i):
                row[j * storage.across] = values[k] * factor * scale[j]
