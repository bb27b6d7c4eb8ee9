"""Approximate minimum degree (Amestoy, Davis and Duff, 1996) on a subgraph with its halo.

The halo, which is the subgraph's neighbours, counts in degrees but is never eliminated
(Pellegrini, Roman and Amestoy, 2000). Pivots are chosen by the fill that the approximate degree
implies, which gives sparser factors than the degree itself (Rothberg and Eisenstat, 1998).
"""

import numpy as np

from krylane.jit.compiler import Array
from krylane.jit.pointers import acquire, at, bare_kernel, prefetch_rows

#: The rows of scratch that `eliminate` needs.
WORK_ROWS = 11


@bare_kernel
def extract(
    indptr: Array,
    indices: Array,
    subgraph: Array,
    local: Array,
    nodes: Array,
    starts: Array,
    lengths: Array,
    pool: Array,
) -> int:
    """Copy a subgraph into `pool`, followed by its halo's edges into it; count both's nodes.

    `nodes` gets their numbers in the graph. `local` is −1 before and after.
    """
    first, columns, number, node = at(indptr, 0), at(indices, 0), at(local, 0), at(nodes, 0)
    start, length, lists = at(starts, 0), at(lengths, 0), at(pool, 0)
    n = count = len(subgraph)
    for i in range(n):
        node[i] = at(subgraph, i)[0]
        number[node[i]] = i
    end = 0
    for i in range(n):
        prefetch_rows(first, columns, node, i, n)
        start[i], length[i] = end, first[node[i] + 1] - first[node[i]]
        for k in range(first[node[i]], first[node[i] + 1]):
            if number[columns[k]] < 0:
                number[columns[k]], node[count], length[count] = count, columns[k], 0
                count += 1
            j = number[columns[k]]
            if j >= n:
                length[j] += 1
            lists[end] = j
            end += 1
    for j in range(n, count):
        start[j] = end
        end += length[j]
        length[j] = 0
    for i in range(n if count > n else 0):
        for k in range(start[i], start[i] + length[i]):
            j = lists[k]
            if j >= n:
                lists[start[j] + length[j]] = i
                length[j] += 1
    for i in range(count):
        number[node[i]] = -1
    return count


@bare_kernel
def eliminate(
    subgraph: Array,
    sizes: Array,
    nodes: Array,
    starts: Array,
    lengths: Array,
    pool: Array,
    marks: Array,
    work: Array,
    stop: Array,
) -> None:
    """Sort `subgraph`, as `extract` copied it, into the order of elimination.

    A variable's list holds its elements and then its neighbours; an element's, its variables.
    Live lists are copied to the other half of `pool` when one half is full. `marks` start as
    ones, and zero marks an absorbed element. It returns early once `stop` is set.
    """
    n, count, half = len(subgraph), len(nodes), len(pool) // 2
    node, start, length, lists = at(nodes, 0), at(starts, 0), at(lengths, 0), at(pool, 0)
    mark, stride = at(marks, 0), work.shape[1]
    # A variable's size is negated while it is in the pivot's element, and zero once it is gone.
    size, elements, degree = at(work, 0), at(work, stride), at(work, 2 * stride)
    head, after, before = at(work, 3 * stride), at(work, 4 * stride), at(work, 5 * stride)
    merged, last_merged = at(work, 6 * stride), at(work, 7 * stride)
    hashed, same_hash, key = at(work, 8 * stride), at(work, 9 * stride), at(work, 10 * stride)
    remaining, spare = 0, count  # the links of the lists by score may point to a spare place
    for i in range(count):
        size[i], elements[i], merged[i], last_merged[i] = at(sizes, node[i])[0], 0, -1, i
        head[i] = hashed[i] = spare
        remaining += size[i]
    buckets = 1
    while 2 * buckets <= count:
        buckets *= 2
    for i in range(n - 1, -1, -1):
        total = 0
        for k in range(start[i], start[i] + length[i]):
            total += size[lists[k]]
        score = min(int(total / np.sqrt(size[i])), count - 1)
        degree[i], after[i], before[i] = total, head[score], ~score
        before[head[score]] = head[score] = i
    end, limit = start[count - 1] + length[count - 1], half
    done = lowest = 0
    stamp = 2
    while done < n and not acquire(at(stop, 0)):
        while head[lowest] == spare:
            lowest += 1
        pivot = head[lowest]
        head[lowest], before[after[pivot]] = after[pivot], ~lowest
        if end + count > limit:
            end, limit = (half, 2 * half) if limit == half else (0, half)
            for i in range(count):
                source, start[i] = at(lists, start[i]), end
                for k in range(length[i] if mark[i] else 0):
                    lists[end] = source[k]
                    end += 1

        # The new element: the variables of the pivot's elements, and its neighbours.
        remaining -= size[pivot]
        size[pivot], begin, total = 0, end, 0
        for k in range(elements[pivot] + 1):
            source, items = at(lists, start[pivot] + k), length[pivot] - k
            if k < elements[pivot]:
                e = source[0]
                source, items, mark[e] = at(lists, start[e]), length[e] if mark[e] else 0, 0
            for t in range(items):
                i = source[t]
                if size[i] > 0:
                    total += size[i]
                    size[i], lists[end] = -size[i], i
                    end += 1
                    if i < n:
                        before[after[i]] = before[i]
                        link = at(after, before[i]) if before[i] >= 0 else at(head, ~before[i])
                        link[0] = after[i]

        # mark[e] − stamp becomes the size of what element e has outside the new one.
        for t in range(begin, end):
            i = lists[t]
            for k in range(start[i], start[i] + elements[i]):
                e = lists[k]
                old = mark[e]
                new = (old if old >= stamp else degree[e] + stamp) + size[i]
                mark[e] = new if old else 0

        # Prune each variable's list, bound its degree, and hash it.
        for t in range(begin, end):
            i = lists[t]
            own, outside, code, kept = at(lists, start[i]), 0, 0, 0
            for k in range(elements[i]):
                e = own[kept] = own[k]
                is_live = mark[e] > stamp
                outside += (mark[e] - stamp) * is_live
                code += e * is_live
                kept += is_live
                mark[e] *= is_live
            live_elements = kept
            for k in range(elements[i], length[i]):
                j = own[kept] = own[k]
                is_live = size[j] > 0
                outside += size[j] * is_live
                code += j * is_live
                kept += is_live
            if kept == 0 and i < n:  # it has no other neighbours, and goes with the pivot
                merged[last_merged[pivot]], last_merged[pivot] = i, last_merged[i]
                total += size[i]
                remaining += size[i]
                size[i] = mark[i] = 0
                continue
            own[kept] = own[live_elements]
            own[live_elements] = pivot
            elements[i], length[i] = live_elements + 1, kept + 1
            degree[i] = min(degree[i], outside)
            key[i] = code = code & (buckets - 1)
            same_hash[i], hashed[code] = hashed[code], i
        degree[pivot] = total
        stamp += 2**31

        # Merge variables with the same list, and put the rest back by their scores.
        kept = begin
        for t in range(begin, end):
            if size[lists[t]] == 0:
                continue
            i, hashed[key[lists[t]]] = hashed[key[lists[t]]], spare
            while i != spare and same_hash[i] != spare:
                stamp += 1
                for k in range(start[i], start[i] + length[i]):
                    mark[lists[k]] = stamp
                previous, j = i, same_hash[i]
                while j != spare:
                    same = (length[j] == length[i]) & ((i < n) == (j < n))
                    for k in range(start[j], start[j] + length[j] * same):
                        same &= mark[lists[k]] == stamp
                    if same:
                        merged[last_merged[i]], last_merged[i] = j, last_merged[j]
                        size[i] += size[j]
                        size[j] = mark[j] = 0
                        same_hash[previous] = same_hash[j]
                    else:
                        previous = j
                    j = same_hash[j]
                i = same_hash[i]
        stamp += 1
        for t in range(begin, end):
            i = lists[t]
            if size[i] == 0:
                continue
            size[i], lists[kept] = -size[i], i
            kept += 1
            if i < n:
                clique = total - size[i]
                degree[i] = d = min(degree[i] + clique, remaining - size[i])
                fill = max(d * d - clique * clique, 0) / size[i]
                score = min(int(np.sqrt(fill)), count - 1)
                after[i], before[i], lowest = head[score], ~score, min(lowest, score)
                before[head[score]] = head[score] = i
        start[pivot], length[pivot], mark[pivot], end = begin, kept - begin, 1, kept
        while pivot >= 0:
            at(subgraph, done)[0], pivot = node[pivot], merged[pivot]
            done += 1
