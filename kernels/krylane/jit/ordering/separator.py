"""A vertex separator by the multilevel method (Karypis and Kumar, 1998).

All levels lie in one graph, in which `parents` lead to the next coarser. It is coarsened once, for
all subgraphs: a coarse node takes part if any of its fine nodes does, and weighs as much as those.
"""

import numpy as np

from krylane.jit.compiler import Array
from krylane.jit.pointers import Pointer, at, bare_kernel, subroutine

#: Where a node lies. Zero is outside the subgraph.
LEFT, RIGHT, SEPARATOR = 1, 2, 3
#: Gains are sorted into this many buckets, a quarter of a mean weight apart.
BUCKETS = 128
#: The first separator is sought on a level with at most this many nodes.
_COARSEST = 60


@subroutine
def _cost(loads: Pointer, share: float, tolerance: float) -> float:
    """Return the separator's weight, raised mildly by imbalance, and steeply beyond tolerance."""
    imbalance = 2 * abs((1 - share) * loads[LEFT] - share * loads[RIGHT]) / loads[0]
    excess = max(imbalance - tolerance, 0.0)
    return loads[SEPARATOR] * (1 + imbalance * imbalance) + loads[0] * excess


@subroutine
def _refine(
    first: Pointer,
    columns: Pointer,
    side: Pointer,
    weight: Pointer,
    gain: Pointer,
    boundary: Pointer,
    count: int,
    loads: Pointer,
    mean_weight: float,
    share: float,
    tolerance: float,
    log: Pointer,
    queue: Pointer,
    room: int,
) -> int:
    """Improve the separator `boundary[:count]` by Fiduccia–Mattheyses passes; return its length.

    A pass moves nodes out to one side, which pulls in their neighbours from the other. Gains then
    only rise, so the queue, of linked (node, next) pairs, need never delete an entry.
    """
    scale, failures, best = 4 / mean_weight, 0, _cost(loads, share, tolerance)
    to = LEFT if (1 - share) * loads[LEFT] < share * loads[RIGHT] else RIGHT
    while failures < 2:
        other, entries, top = LEFT + RIGHT - to, BUCKETS, 0
        for bucket in range(BUCKETS):
            queue[bucket] = 0
        logged = kept = pulled = idle = 0
        listed, patience, before = count, min(2 * count, 40 + count // 4), best
        while True:
            # Nodes new to the separator get their gains, and raise those of their neighbours.
            while pulled < listed:
                u, is_new = boundary[pulled], pulled >= count
                pulled += 1
                own, side[u] = weight[u], SEPARATOR
                for k in range(first[u], first[u + 1]):
                    v = columns[k]
                    own -= weight[v] * (side[v] == other)
                    if is_new & (side[v] == SEPARATOR) and entries + 4 < room:
                        gain[v] += weight[u]
                        bucket = max(0, min(int(gain[v] * scale + 96), BUCKETS - 1))
                        queue[entries], queue[entries + 1] = v, queue[bucket]
                        queue[bucket], top = entries, max(top, bucket)
                        entries += 2
                gain[u] = own
                if entries + 4 < room:
                    bucket = max(0, min(int(own * scale + 96), BUCKETS - 1))
                    queue[entries], queue[entries + 1] = u, queue[bucket]
                    queue[bucket], top = entries, max(top, bucket)
                    entries += 2
            while top > 0 and queue[top] == 0:
                top -= 1
            if queue[top] == 0 or idle > patience:
                break
            v, queue[top] = queue[queue[top]], queue[queue[top] + 1]
            if side[v] != SEPARATOR:
                continue
            side[v], log[logged] = to, v
            logged += 1
            loads[to] += weight[v]
            loads[SEPARATOR] -= weight[v]
            for k in range(first[v], first[v + 1]):
                u = columns[k]
                if side[u] == other:
                    boundary[listed], log[logged] = u, ~u
                    listed += 1
                    logged += 1
                    loads[other] -= weight[u]
                    loads[SEPARATOR] += weight[u]
            idle += 1
            cost = _cost(loads, share, tolerance)
            if cost < best:
                best, kept, idle = cost, logged, 0
        for k in range(logged - 1, kept - 1, -1):
            v, was = (log[k], SEPARATOR) if log[k] >= 0 else (~log[k], other)
            loads[side[v]] -= weight[v]
            loads[was] += weight[v]
            side[v] = was
        count = 0
        for k in range(listed):
            boundary[count] = boundary[k]
            count += side[boundary[k]] == SEPARATOR
        failures = failures + 1 if best > 0.998 * before - 1e-9 else 0
        to = other
    return count


@subroutine
def _grow(
    first: Pointer,
    columns: Pointer,
    side: Pointer,
    weight: Pointer,
    nodes: Pointer,
    count: int,
    seed: int,
    queue: Pointer,
    goal: float,
) -> None:
    """Grow the left side breadth first from a node, to about `goal`; its frontier separates."""
    for k in range(count):
        side[nodes[k]] = RIGHT
    head = tail = left = frontier = 0
    while left + frontier / 2 < goal:
        while head == tail:
            v, seed = nodes[seed % count], seed + 1
            if side[v] == RIGHT:
                queue[tail] = v
                tail += 1
                frontier += weight[v]
        v = queue[head]
        head += 1
        side[v] = LEFT
        left += weight[v]
        frontier -= weight[v]
        for k in range(first[v], first[v + 1]):
            u = columns[k]
            if side[u] == RIGHT:
                side[u], queue[tail] = SEPARATOR, u
                tail += 1
                frontier += weight[u]


@bare_kernel
def bisect(
    indptr: Array,
    indices: Array,
    parents: Array,
    sizes: Array,
    subgraph: Array,
    trials: int,
    share: float,
    tolerance: float,
    sides: Array,
    work: Array,
    counters: Array,
) -> tuple[int, int]:
    """Sort `subgraph` into left, right and separator; return the lengths of the first two.

    The left is to have this `share` of the two. The best of `trials` starts, judged on a level of
    middling size, is refined to the end.
    `sides` is zero before and after. `work` has ten rows as long as it, and at least 4 BUCKETS.
    """
    first, columns, parent, side = at(indptr, 0), at(indices, 0), at(parents, 0), at(sides, 0)
    stride, n = work.shape[1], len(subgraph)
    weight, gain, nodes = at(work, 0), at(work, stride), at(work, 2 * stride)
    boundary, saved = at(work, 3 * stride), at(work, 4 * stride)
    log, queue = at(work, 5 * stride), at(work, 7 * stride)
    loads, starts = at(counters, 0), at(counters, 4)
    loads[0] = 0
    for k in range(n):
        v = nodes[k] = at(subgraph, k)[0]
        weight[v] = at(sizes, v)[0]
        loads[0] += weight[v]
    starts[0], starts[1], depth, middle, end = 0, n, 0, 0, n
    while end - starts[depth] > _COARSEST and parent[nodes[end - 1]] >= 0:
        middle += end - starts[depth] > max(n // 20, 2 * _COARSEST)
        for k in range(starts[depth], starts[depth + 1]):
            v = nodes[k]
            p = nodes[end] = parent[v]
            weight[p] = weight[v] + weight[p] * side[p]
            end += 1 - side[p]
            side[p] = 1
        depth += 1
        starts[depth + 1] = end
    level, trial, least = depth, 0, np.inf
    while level >= 0:
        here, count = at(nodes, starts[level]), starts[level + 1] - starts[level]
        if trial == trials and level == middle:
            for k in range(count):
                side[here[k]] = saved[k]
        elif level == depth:
            seed = (2 * trial + 1) * count // (2 * trials)
            _grow(first, columns, side, weight, here, count, seed, queue, share * loads[0])
        else:
            for k in range(count):
                side[here[k]] = side[parent[here[k]]]
        length = left = inside = 0
        for k in range(count):
            v = boundary[length] = here[k]
            length += side[v] == SEPARATOR
            left += weight[v] * (side[v] == LEFT)
            inside += weight[v] * (side[v] == SEPARATOR)
        loads[LEFT], loads[RIGHT], loads[SEPARATOR] = left, loads[0] - left - inside, inside
        if trial < trials or level < middle:
            mean = loads[0] / count
            _refine(
                first, columns, side, weight, gain, boundary, length, loads, mean, share,
                tolerance, log, queue, 3 * stride,
            )  # fmt: skip
        if trial < trials and level == middle:
            cost = _cost(loads, share, tolerance)
            if cost < least:
                least = cost
                for k in range(count):
                    saved[k] = side[here[k]]
            trial += 1
            level = depth if trial < trials else middle
        else:
            level -= 1
    starts[LEFT] = starts[RIGHT] = starts[SEPARATOR] = 0
    for k in range(n):
        starts[side[nodes[k]]] += 1
    left, right = starts[LEFT], starts[RIGHT]
    starts[LEFT], starts[RIGHT], starts[SEPARATOR] = 0, left, left + right
    for k in range(n):
        at(subgraph, starts[side[nodes[k]]])[0] = nodes[k]
        starts[side[nodes[k]]] += 1
    for k in range(end):
        side[nodes[k]] = 0
    return left, right
