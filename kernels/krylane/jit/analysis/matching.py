"""The matching that puts the largest product on the diagonal (Duff and Koster, 2001)."""

import heapq
from typing import NamedTuple

import numpy as np

from krylane.jit.compiler import Array, kernel, span


class Matching(NamedTuple):
    """−1 means unmatched. The duals keep u[i] + v[j] ≤ cost, with equality on matched entries."""

    row_of: Array
    column_of: Array
    u: Array
    v: Array


class Search(NamedTuple):
    """Scratch for each column. Between searches `distance` is infinite and `final` false."""

    distance: Array
    via: Array
    final: Array


@kernel
def match(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    costs: Array,
    found: Matching,
    search: Search,
) -> bool:
    """Match each free row of this range along the cheapest augmenting path; say if all could be.

    Among equally cheap paths, those with fewer steps are followed first.
    """
    (row_of, column_of, u, v), (distance, via, final) = found, search
    for root in range(start, stop):
        if column_of[root] >= 0:
            continue
        heap = [(np.inf, 0, -1)]
        touched = [root][:0]
        i, reached, best, end = root, 0.0, np.inf, -1
        while True:
            for k in span(indptr[i], indptr[i + 1]):
                j = np.int64(indices[k])
                length = reached + max(costs[k] - u[i] - v[j], 0.0)
                if length < min(distance[j], best) and not final[j]:
                    if distance[j] == np.inf:
                        touched.append(j)
                    distance[j], via[j] = length, i
                    if row_of[j] < 0:
                        best, end = length, j
                    else:
                        heapq.heappush(heap, (length, len(touched), j))
            reached, _, j = heapq.heappop(heap)
            while j >= 0 and final[j]:
                reached, _, j = heapq.heappop(heap)
            if reached >= best:
                break
            final[j], i = True, row_of[j]
        for j in touched:
            if end >= 0 and final[j]:
                v[j] -= best - distance[j]
                u[row_of[j]] += best - distance[j]
            distance[j], final[j] = np.inf, False
        if end < 0:
            return False
        u[root] += best
        while end >= 0:
            i = via[end]
            row_of[end] = i
            column_of[i], end = end, column_of[i]
    return True
