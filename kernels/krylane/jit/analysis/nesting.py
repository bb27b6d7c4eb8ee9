"""Which rows' columns lie within other rows', as those of an edge do within its vertices'.

`marks` is scratch, a number for each column, that starts at −1.
"""

from krylane.jit.compiler import Array
from krylane.jit.pointers import Pointer, at, bare_kernel, subroutine


@subroutine
def _lies_within(
    columns: Pointer, begin: int, end: int, mark: Pointer, row: int, spare: int
) -> bool:
    """Say whether all but `spare` of these columns are marked for the row."""
    for k in range(begin, end):
        if mark[columns[k]] != row:
            spare -= 1
            if spare < 0:
                return False
    return True


@bare_kernel
def find_similar_rows(
    rows: Array, indptr: Array, indices: Array, marks: Array, leaders: Array
) -> None:
    """Find each sorted row's first neighbour with nearly the same columns, or itself.

    A sixth may differ, since assemblers drop the entries that happen to be zero.
    """
    first, columns, mark = at(indptr, 0), at(indices, 0), at(marks, 0)
    for t in range(len(rows)):
        i = at(rows, t)[0]
        leader, length = i, first[i + 1] - first[i]
        for k in range(first[i], first[i + 1]):
            mark[columns[k]] = i
        for k in range(first[i], first[i + 1]):
            j = columns[k]
            if j >= i:
                break
            theirs = first[j + 1] - first[j]
            spare = length // 6 - max(length - theirs, 0)
            if spare >= 0 and _lies_within(columns, first[j], first[j + 1], mark, i, spare):
                leader = j
                break
        at(leaders, t)[0] = leader


@bare_kernel
def find_nested_rows(
    rows: Array, indptr: Array, indices: Array, sixths: int, marks: Array, nested: Array
) -> None:
    """Set `nested` at each entry (i, j) where row j lies within row i, but for so many sixths."""
    first, columns, mark = at(indptr, 0), at(indices, 0), at(marks, 0)
    for t in range(len(rows)):
        i = at(rows, t)[0]
        mark[i] = i
        for k in range(first[i], first[i + 1]):
            mark[columns[k]] = i
        for k in range(first[i], first[i + 1]):
            j = columns[k]
            spare = (first[j + 1] - first[j]) * sixths // 6
            is_nested = j != i and _lies_within(columns, first[j], first[j + 1], mark, i, spare)
            at(nested, k)[0] = is_nested
