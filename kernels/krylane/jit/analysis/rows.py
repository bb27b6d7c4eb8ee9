"""Passes that find out what kind of square matrix this is."""

from typing import Any

import numpy as np

from krylane.jit.compiler import Array, inline, kernel, row, span, unsigned

#: A row whose sum is this small beside its entries sums to zero, up to rounding.
BALANCED = 1e-13
#: A row whose diagonal outweighs the rest by this much all but fixes its unknown.
DOMINANT = 1e5
#: With the diagonal scaled to one, couplings below −TIGHT or above OPPOSING mark a sliver.
TIGHT, OPPOSING = 0.5, 0.4


@inline
def _noise(i: int, multiplier: int) -> float:
    """Return a repeatable number in [-1, 1) that looks random in i."""
    mixed = np.uint64(i + 1) * np.uint64(multiplier)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0x5851F42D4C957F2D)
    return np.int64(mixed) * 2.0**-63


@kernel
def scan_rows(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    diagonal: Array,
    row_sizes: Array,
    probes: Array,
) -> tuple[Any, Any]:
    """Fill in the diagonal, Σⱼ |Aᵢⱼ| and two random vectors for `asymmetry`.

    Returns sums that `krylane.analysis.properties` names, and the largest row's size.
    """
    positive = negative = zero = balanced = dominant = opposed = untidy = 0
    energy = excess = opposition = distance = largest_row = 0.0
    for i in span(start, stop):
        own, total, others, previous, reach = data.dtype.type(0), 0.0, 0.0, -1, 0
        highest = 0.0
        for k in row(indptr, indices, data, i):
            j, value = np.int64(indices[k]), data[k]
            untidy += j <= previous
            previous = j
            total += value
            reach += abs(j - np.int64(i))
            if j == np.int64(i):
                own = value
            else:
                others += abs(value)
                highest = max(highest, value.real)
        diagonal[i] = own
        size = abs(own)
        row_sizes[i] = size + others
        is_real = abs(own.imag) <= 1e-12 * size
        positive += is_real and own.real > 0
        negative += is_real and own.real < 0
        zero += size == 0
        balanced += abs(total) <= BALANCED * (size + others)
        dominant += size > DOMINANT * others
        weight = 1 / np.sqrt(size + others) if size + others > 0 else 0.0
        energy += abs(total) * weight * weight * (size <= DOMINANT * others)
        excess += max(others - size, 0.0) * weight * weight
        opposed += highest > OPPOSING * size
        opposition += highest * weight * weight
        distance += reach
        largest_row = max(largest_row, size + others)
        probes[i, 0] = weight * _noise(i, 0x1E3779B97F4A7C15)
        probes[i, 1] = weight * _noise(i, 0x3F58476D1CE4E5B9)
    counts = (positive, negative, zero, balanced, dominant, opposed, untidy)
    return (*counts, energy, excess, opposition, distance), largest_row


@kernel
def asymmetry(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, probes: Array
) -> Any:
    """Return these rows' share of uᵀ(A − Aᴴ)v, for the two real columns u and v of `probes`."""
    difference = 0.0
    for i in span(start, stop):
        with_u = with_v = 0.0
        for k in row(indptr, indices, data, i):
            with_u += data[k] * probes[indices[k], 0]
            with_v += data[k] * probes[indices[k], 1]
        difference += probes[i, 0] * with_v - probes[i, 1] * with_u.conjugate()
    return difference


@kernel
def mark_tight_rows(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, weights: Array, marks: Array
) -> None:
    """Mark the rows that have a sliver's coupling when scaled by `weights` on both sides."""
    for i in span(start, stop):
        low = high = 0.0
        for k in row(indptr, indices, data, i):
            value = 0.0 if indices[k] == i else data[k] * weights[indices[k]]
            low, high = min(low, value), max(high, value)
        marks[i] = low * weights[i] < -TIGHT or high * weights[i] > OPPOSING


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
    """Number all free nodes level by level, each piece from a `far` node if asked; count them."""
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
    """From the widths w of the levels: Σ w², Σ w³, and over the pieces Σ max w² and Σ max w³."""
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
def count_blocks(indptr: Array, indices: Array, size: int, stride: int, seen: Array) -> Any:
    """Count the entries, and the size × size blocks they touch, in every stride-th block row."""
    entries = blocks = 0
    for node in range(0, (len(indptr) - 1) // size, stride):
        for k in span(indptr[node * size], indptr[(node + 1) * size]):
            other = indices[k] // size
            entries += 1
            blocks += seen[other] != node + 1
            seen[other] = node + 1
    return entries, blocks
