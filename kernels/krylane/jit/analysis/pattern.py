"""Passes over the pattern: breadth-first searches, and counts of blocks."""

from typing import Any

import numpy as np

from krylane.jit.compiler import Array, kernel, span, unsigned


@kernel
def breadth_first(
    indptr: Array, indices: Array, root: int, depth: Array, order: Array, count: int, limit: int
) -> int:
    """Append to `order[:count]` the nodes reached from `root`, until it holds `limit`.

    A node is free while its `depth` is zero, and the root gets depth one. Returns the new count.
    """
    head = count
    order[count] = root
    depth[root] = 1
    count += 1
    while head < count < limit:
        i = order[unsigned(head)]
        head += 1
        for k in span(indptr[i], indptr[i + 1]):
            j = indices[k]
            if depth[j] == 0 and count < limit:
                depth[j] = depth[i] + 1
                order[unsigned(count)] = j
                count += 1
    return count


@kernel
def leaving_share(indptr: Array, indices: Array, depth: Array, members: Array) -> float:
    """Return the share of the members' entries that lead to nodes of depth zero."""
    leaving = entries = 0
    for i in members:
        for k in span(indptr[i], indptr[i + 1]):
            leaving += depth[indices[k]] == 0
            entries += 1
    return leaving / max(entries, 1)


@kernel
def order_by_levels(indptr: Array, indices: Array, depth: Array, order: Array, far: bool) -> int:
    """Number free nodes level by level, each component from a `far` node if asked; count them."""
    count = 0
    for root in range(len(depth)):
        if depth[root] == 0:
            end = breadth_first(indptr, indices, root, depth, order, count, len(depth))
            if far:
                for k in span(count, end):
                    depth[order[k]] = 0
                last = np.int64(order[end - 1])
                end = breadth_first(indptr, indices, last, depth, order, count, len(depth))
            count = end
    return count


@kernel
def level_costs(depth: Array, order: Array) -> tuple[float, float, float, float]:
    """From the widths w of the levels: Σ w², Σ w³, and over components Σ max w² and Σ max w³."""
    squares = cubes = widest_squares = widest_cubes = width = widest = 0.0
    for k in range(len(order)):
        width += 1
        following = depth[order[k + 1]] if k + 1 < len(order) else 1
        if following != depth[order[k]] or following == 1:
            squares += width * width
            cubes += width * width * width
            widest, width = max(widest, width), 0.0
        if following == 1:
            widest_squares += widest * widest
            widest_cubes += widest * widest * widest
            widest = 0.0
    return squares, cubes, widest_squares, widest_cubes


@kernel
def count_blocks(
    indptr: Array, indices: Array, size: int, first: int, stride: int, ghosts: Array, seen: Array
) -> Any:
    """Count the entries, and the size × size blocks they touch, in every stride-th block row.

    The first whole node begins at row `first`, and `ghosts` numbers the ghosts' nodes.
    """
    entries, blocks, own = 0, 0, len(indptr) - 1
    for node in range(0, (own - first) // size, stride):
        for k in span(indptr[first + node * size], indptr[first + (node + 1) * size]):
            j = np.int64(indices[k])
            other = (j + size - first) // size if j < own else ghosts[j - own]
            entries += 1
            blocks += seen[other] != node + 1
            seen[other] = node + 1
    return entries, blocks


@kernel
def spread_labels(
    start: int, stop: int, indptr: Array, indices: Array, labels: Array, grown: Array
) -> int:
    """Give each row that is still −1 in `grown` the largest label around it; count the new ones."""
    count = 0
    for i in span(start, stop):
        if grown[i] < 0:
            label = labels[i]
            for k in span(indptr[i], indptr[i + 1]):
                label = max(label, labels[indices[k]])
            grown[i] = label
            count += label >= 0
    return count
