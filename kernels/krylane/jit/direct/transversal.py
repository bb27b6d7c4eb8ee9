"""A largest matching of rows to columns, by the pattern alone."""

from typing import NamedTuple

import numpy as np

from krylane.jit.compiler import Array, kernel, span


class Pairs(NamedTuple):
    """Each column's row and each row's column, or −1."""

    row_of: Array
    column_of: Array


@kernel
def match_singletons(indptr: Array, indices: Array, pairs: Pairs) -> None:
    """Match columns that have one free row left, while there are any (Karp and Sipser, 1981).

    Some largest matching holds all these pairs, and they are the whole of a triangular matrix's.
    """
    n = len(pairs.row_of)
    # Of each column's free rows. Once the count is one, the sum is that row.
    counts, sums = np.zeros(n, np.int32), np.zeros(n, np.int64)
    for i in range(n):
        for k in span(indptr[i], indptr[i + 1]):
            counts[indices[k]] += 1
            sums[indices[k]] += i
    waiting = [j for j in range(n) if counts[j] == 1]
    while waiting:
        j = waiting.pop()
        if counts[j] != 1:
            continue
        i = sums[j]
        pairs.row_of[j], pairs.column_of[i] = i, j
        for k in span(indptr[i], indptr[i + 1]):
            j = np.int64(indices[k])
            counts[j] -= 1
            sums[j] -= i
            if counts[j] == 1:
                waiting.append(j)


@kernel
def augment(indptr: Array, indices: Array, pairs: Pairs, unseen: Array, backwards: bool) -> int:
    """Search depth first from every free row, and count those matched (Pothen and Fan, 1990).

    The searches together enter no column twice, so a call takes linear time. A row's entries
    before `unseen` are known to lie in matched columns.
    """
    (row_of, column_of), n, matched = pairs, len(unseen), 0
    is_entered, path, tried = np.zeros(n, np.bool_), np.empty(n, np.int32), np.zeros(n, np.int32)
    for root in range(n):
        path[0], depth = root, 0 if column_of[root] < 0 else -1
        while depth >= 0:
            i = path[depth]
            first, end = np.int64(indptr[i]), np.int64(indptr[i + 1])
            while unseen[i] < end and row_of[indices[unseen[i]]] >= 0:
                unseen[i] += 1
            if unseen[i] < end:
                j = np.int32(indices[unseen[i]])
                is_entered[j] = True
                for level in range(depth, -1, -1):
                    i = path[level]
                    row_of[j] = i
                    column_of[i], j = j, column_of[i]
                matched += 1
                break
            if first + tried[i] == end:
                depth -= 1
                continue
            j = np.int32(indices[end - 1 - tried[i] if backwards else first + tried[i]])
            tried[i] += 1
            if not is_entered[j]:
                is_entered[j], depth = True, depth + 1
                path[depth] = row_of[j]
    return matched
