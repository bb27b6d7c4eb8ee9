"""Choosing for each node the order of its components that agrees best with its neighbours'."""

from heapq import heappop, heappush

import numpy as np

from krylane.jit.compiler import Array, kernel, span


@kernel
def _vote(block: Array, orders: Array, caution: float, scores: Array) -> float:
    """Add to each order's score the block's diagonal less its asymmetry; return the best's lead."""
    best = second = -np.inf
    for p in range(len(orders)):
        order = orders[p]
        for a in range(len(order)):
            scores[p] += abs(block[a, order[a]])
            for b in range(a):
                scores[p] -= caution * abs(block[a, order[b]] - block[b, order[a]])
        best, second = max(best, scores[p]), max(second, min(best, scores[p]))
    return best - second


@kernel
def order_outwards(
    indptr: Array,
    indices: Array,
    data: Array,
    places: Array,
    unknowns: Array,
    orders: Array,
    seeds: Array,
    kept: int,
    scores: Array,
) -> None:
    """Score the `orders` at node after node, always going on where the best one's lead is largest.

    `unknowns` has a row for each node, with −1 for what it lacks, and `places` points into it.
    The first `kept` of the `seeds` keep their order, as does the first of each connected part.
    """
    count, size = unknowns.shape
    blocks, listed = np.zeros((count, size, size)), np.empty(count, np.int64)
    is_done, seen, leads = np.zeros(count, np.bool_), np.full(count, -1), np.zeros(count)
    waiting = [(-np.inf, np.int64(seeds[0]))]
    for t in range(len(seeds)):
        heappush(waiting, (-np.inf, np.int64(seeds[t])))
        while waiting and t + 1 >= kept:
            key, node = heappop(waiting)
            if is_done[node] or -np.inf < key != -leads[node] or unknowns[node].min() < 0:
                continue
            if key == -np.inf:
                scores[node] = 0
            is_done[node], order, length = True, orders[scores[node].argmax()], 0
            for a in range(size):
                i = unknowns[node, order[a]]
                for k in span(indptr[i], indptr[i + 1]):
                    other, b = divmod(np.int64(places[indices[k]]), size)
                    if not is_done[other]:
                        if seen[other] != node:
                            seen[other], listed[length], length = node, other, length + 1
                            blocks[other] = 0
                        blocks[other, a, b] = data[k]
            for other in listed[:length]:
                caution = 2.0 if unknowns[other].min() >= 0 else 0.0
                leads[other] = _vote(blocks[other], orders, caution, scores[other])
                heappush(waiting, (-leads[other], other))
