"""Making smaller graphs: merging equal rows, pairing neighbours, and contracting groups."""

import numpy as np

from krylane.jit.compiler import Array
from krylane.jit.pointers import at, bare_kernel, prefetch_rows


@bare_kernel
def hash_rows(start: int, stop: int, indptr: Array, indices: Array, hashes: Array) -> None:
    """Give rows with the same columns the same number."""
    first, columns = at(indptr, 0), at(indices, 0)
    for i in range(start, stop):
        total = np.uint32(0)
        for k in range(first[i], first[i + 1]):
            mixed = np.uint32(np.uint32(columns[k]) * np.uint32(0x9E3779B1))
            total = np.uint32(total + (mixed ^ (mixed >> np.uint32(15))))
        at(hashes, i)[0] = total


@bare_kernel
def find_equal_rows(
    start: int, stop: int, indptr: Array, indices: Array, hashes: Array, leaders: Array
) -> None:
    """Find for each sorted row the first of its neighbours with the same columns, or itself."""
    first, columns, hashed = at(indptr, 0), at(indices, 0), at(hashes, 0)
    for i in range(start, stop):
        leader, length = i, first[i + 1] - first[i]
        for k in range(first[i], first[i + 1]):
            j = columns[k]
            if j >= i:
                break
            if hashed[j] == hashed[i] and first[j + 1] - first[j] == length:
                ours, theirs, differences = at(columns, first[i]), at(columns, first[j]), 0
                for e in range(length):
                    differences |= ours[e] ^ theirs[e]
                leader = i if differences else j
                break
        at(leaders, i)[0] = leader


@bare_kernel
def list_members(labels: Array, indptr: Array, members: Array) -> None:
    """List each group's nodes in order. `indptr` starts as zeros, with two places to spare."""
    label, ends = at(labels, 0), at(indptr, 1)
    for i in range(len(labels)):
        ends[label[i] + 1] += 1
    for group in range(len(indptr) - 2):
        ends[group + 1] += ends[group]
    for i in range(len(labels)):
        at(members, ends[label[i]])[0] = i
        ends[label[i]] += 1


@bare_kernel
def contract(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    weights: Array,
    labels: Array,
    member_indptr: Array,
    members: Array,
    lengths: Array,
    slots: Array,
    new_indices: Array,
    new_weights: Array,
) -> int:
    """Write these groups' rows of the quotient graph, with no loops, and count their edges.

    Empty `weights` are ones. `slots` start at −1, and the output needs one place to spare.
    """
    first, columns, weight, label = at(indptr, 0), at(indices, 0), at(weights, 0), at(labels, 0)
    slot, out, out_weight = at(slots, 0), at(new_indices, 0), at(new_weights, 0)
    end, weighted = 0, len(weights) > 0
    for group in range(start, stop):
        begin = end
        slot[group] = len(new_indices) - 1
        for m in range(at(member_indptr, group)[0], at(member_indptr, group)[1]):
            i = at(members, m)[0]
            prefetch_rows(first, columns, at(members, 0), m, len(members))
            for k in range(first[i], first[i + 1]):
                other = label[columns[k]]
                out_weight[end] = 0
                is_new = slot[other] < begin
                place = end if is_new else slot[other]
                slot[other], out[place] = place, other
                out_weight[place] += weight[k] if weighted else np.float32(1)
                end += is_new
        slot[group] = -1
        at(lengths, group)[0] = end - begin
    return end


@bare_kernel
def is_symmetric(indptr: Array, indices: Array, cursors: Array) -> bool:
    """Say whether rows are sorted and each edge has its reverse. `cursors` start as `indptr`."""
    first, columns, cursor = at(indptr, 0), at(indices, 0), at(cursors, 0)
    for i in range(len(indptr) - 1):
        for k in range(cursor[i], first[i + 1]):
            j = columns[k]
            if j <= i or cursor[j] == first[j + 1] or columns[cursor[j]] != i:
                return False
            cursor[j] += 1
    return True


@bare_kernel
def match_neighbours(
    indptr: Array, indices: Array, weights: Array, sizes: Array, labels: Array, new_sizes: Array
) -> int:
    """Pair each node with a light, free neighbour along a heavy edge; count the groups.

    A node with no free neighbour joins a neighbour's group. `labels` start at −1.
    """
    first, columns, weight = at(indptr, 0), at(indices, 0), at(weights, 0)
    size, label, new_size = at(sizes, 0), at(labels, 0), at(new_sizes, 0)
    count = 0
    for i in range(len(labels)):
        if label[i] >= 0:
            continue
        best, highest = -1, np.float32(0)
        for k in range(first[i], first[i + 1]):
            j = columns[k]
            # A little noise keeps the pairs of a regular grid from lining up.
            mixed = np.uint32(np.uint32(k) * np.uint32(0x9E3779B1))
            noise = np.uint32((mixed ^ (mixed >> np.uint32(15))) * np.uint32(0x85EBCA6B)) >> 24
            rating = weight[k] * np.float32(noise + 1024) / np.float32(size[j])
            rating *= np.float32(label[j] < 0)
            best = j if rating > highest else best
            highest = max(highest, rating)
        label[i], new_size[count] = count, size[i]
        if best >= 0:
            label[best] = count
            new_size[count] += size[best]
        for k in range(first[i], first[i + 1] if best < 0 else 0):
            other = label[columns[k]]
            rating = weight[k] / np.float32(new_size[other])
            if rating > highest:
                label[i], highest = other, rating
        if label[i] == count:
            count += 1
        else:
            new_size[label[i]] += size[i]
    return count


@bare_kernel
def join_with_signs(ends: Array, flips: Array, leaders: Array, signs: Array) -> bool:
    """Find connected components, and signs that differ across just the edges marked in `flips`.

    `leaders` start as each node itself and `signs` as ones. Says whether there are such signs.
    """
    leader, sign = at(leaders, 0), at(signs, 0)
    for k in range(len(flips)):
        i, j, product = at(ends, 2 * k)[0], at(ends, 2 * k)[1], 1 - 2 * at(flips, k)[0]
        while leader[i] != leader[j]:  # Rem's splicing: a leader comes before its followers
            if leader[i] < leader[j]:
                i, j = j, i
            above, turn = leader[i], sign[i]
            leader[i], sign[i] = leader[j], product * sign[j]
            if above == i:
                break
            i, product = above, product * turn
        if sign[i] * sign[j] != product:
            return False
    for i in range(len(leaders)):
        sign[i] *= sign[leader[i]]
        leader[i] = leader[leader[i]]
    return True
