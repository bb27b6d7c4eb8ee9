"""Passes over the pattern: breadth-first searches, and counts of blocks."""

from typing import Any

import numpy as np

from krylane.jit.compiler import Array, kernel, opaque, pointer, prefetch, span


@kernel
def breadth_first(
    indptr: Array, indices: Array, root: int, depth: Array, order: Array, count: int, limit: int
) -> int:
    """Append to `order[:count]` the nodes reached from `root`, until it holds `limit`.

    A node is free while its `depth` is zero, and the root gets depth one. Returns the new count.
    """
    first, columns, level, queue = pointer(indptr), pointer(indices), pointer(depth), pointer(order)
    head, queue[count], level[root] = count, root, 1
    count += 1
    while head < count < limit:
        prefetch(first, queue[min(head + 16, count - 1)])
        coming = first[queue[min(head + 6, count - 1)]]
        prefetch(columns, coming)
        prefetch(columns, coming + 16)
        i = queue[head]
        head, further, k, end = head + 1, level[i] + 1, first[i] + 0, first[i + 1] + 0
        while k < end:
            j = columns[k]
            if level[j] == 0 and count < limit:
                level[j], queue[count] = further, j
                count += 1
            k = opaque(k + 1)
    return count


@kernel
def label_components(indptr: Array, indices: Array, data: Array, labels: Array) -> int:
    """Number the components that the nonzero entries connect, in either direction; count them.

    It is union-find with Rem's splicing. `labels` start as each node itself.
    """
    leader, count = pointer(labels), 0
    for row in span(0, len(indptr) - 1):
        for k in span(indptr[row], indptr[row + 1]):
            i, j = np.int64(row), np.int64(indices[k])
            while leader[i] != leader[j] and data[k] != 0:
                if leader[i] < leader[j]:
                    i, j = j, i
                above, leader[i] = leader[i], leader[j]
                i = np.int64(above)
    for i in range(len(labels)):
        is_first = leader[i] == i
        leader[i] = count if is_first else leader[leader[i]]
        count += is_first
    return count


@kernel
def has_symmetric_pattern(indptr: Array, indices: Array, cursors: Array) -> bool:
    """Say whether each entry of sorted rows has its mirror image. `cursors` start as `indptr`."""
    for i in span(0, len(indptr) - 1):
        for k in span(cursors[i], indptr[i + 1]):
            j = indices[k]
            if j < i or cursors[j] == indptr[j + 1] or indices[cursors[j]] != i:
                return False
            cursors[j] += 1
    return True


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
