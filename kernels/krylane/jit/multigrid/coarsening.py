"""Aggregates and prolongators for smoothed aggregation (Vaněk, Mandel and Brezina, 1996)."""

import numpy as np

from krylane.jit.compiler import (
    Array,
    inline,
    kernel,
    pointer,
    row,
    span,
    unsigned,
)
from krylane.jit.multigrid.blocks import Matrix, Size, add_scaled, registers

FREE = -1


@kernel
def block_weights(
    start: int, stop: int, indptr: Array, data: Array, size: Size, weights: Array
) -> None:
    """Stand in for each block by minus its Frobenius norm, as if in an M-matrix."""
    values, area = pointer(data), len(size) * len(size)
    for k in range(indptr[start] + 0, indptr[stop] + 0):
        square = 0.0
        for a in range(area):
            square += values[k * area + a] * values[k * area + a]
        weights[k] = -np.sqrt(square)


@kernel
def find_peaks(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, peaks: Array
) -> None:
    """Find each row's strongest negative coupling; zero where smoothing alone settles the row."""
    for i in span(start, stop):
        peak = others = own = 0.0
        for k in row(indptr, indices, data, i):
            is_own = indices[k] == i
            value = 0.0 if is_own else -data[k]
            own += abs(data[k]) if is_own else 0.0
            peak = max(peak, value)
            others += abs(value)
        peaks[i] = peak if others > 0.1 * own > 0 else 0.0


@kernel
def seed_aggregates(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    peaks: Array,
    threshold: float,
    roots: Array,
) -> None:
    """Make an aggregate of each node whose strong neighbours in this range are all still free.

    A coupling must be strong for both its ends, or a weak node would tie two stiff regions.
    """
    for i in span(start, stop):
        roots[i] = FREE
    for i in span(start, stop):
        if roots[i] != FREE or peaks[i] == 0:
            continue
        strong, taken = 0, False
        for k in span(indptr[i], indptr[i + 1]):
            j = indices[k]
            if (start <= j < stop) and -data[k] > threshold * max(peaks[i], peaks[j]):
                if roots[j] != FREE:
                    taken = True
                    break
                strong += (j != i) & (peaks[j] > 0)
        if strong and not taken:
            roots[i] = i
            for k in span(indptr[i], indptr[i + 1]):
                j = indices[k]
                is_strong = -data[k] > threshold * max(peaks[i], peaks[j])
                if (start <= j < stop) & is_strong & (peaks[j] > 0):
                    roots[j] = i


@kernel
def join_aggregates(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    peaks: Array,
    threshold: float,
    roots: Array,
    joined: Array,
) -> None:
    """Add each node left over to the aggregate of its strongest neighbour that has one."""
    for i in span(start, stop):
        root = roots[i]
        if root == FREE and peaks[i] > 0:
            strongest = threshold * peaks[i]
            for k in span(indptr[i], indptr[i + 1]):
                other = roots[indices[k]]
                # The margin keeps rounding from deciding between equal couplings.
                better = (other != FREE) & (-data[k] > strongest)
                strongest = -1.0001 * data[k] if better else strongest
                root = other if better else root
        joined[i] = root


@kernel
def number_aggregates(
    indptr: Array, indices: Array, data: Array, peaks: Array, roots: Array, labels: Array
) -> int:
    """Place the last free nodes, number the aggregates into `roots`, and count them.

    A node whose strongest coupling is to a ghost, which has no root, makes an aggregate alone.
    """
    count, own = 0, np.uint32(len(roots))
    for i in span(0, len(roots)):
        if roots[i] == FREE and peaks[i] > 0:
            for k in span(indptr[i], indptr[i + 1]):
                j = indices[k]
                if j != i and -data[k] > 0.9999 * peaks[i] and roots[i] == FREE:
                    if j >= own:
                        roots[i] = i
                    elif roots[j] == FREE and peaks[j] > 0:
                        roots[i] = roots[j] = i
                    else:
                        roots[i] = roots[j]
        labels[i] = count
        count += roots[i] == np.int64(i)
    for i in span(0, len(roots)):
        roots[i] = labels[np.uint32(roots[i])] if roots[i] != FREE else FREE
    return count


@kernel
def scalar_prolongator(
    start: int,
    stop: int,
    graph: tuple[Array, Array, Array, Array],
    threshold: float,
    aggregates: tuple[Array, int],
    omega: float,
    width: Size,
    result: tuple[Array, Array],
) -> None:
    """One Jacobi step on the aggregates' indicators, along strong couplings only.

    Each row keeps its `width` largest entries, scaled up to the sum of all, so that constants are
    still reproduced. Shorter rows are padded with zeros, in different columns so that sums
    into them need not wait for each other.
    """
    indptr, indices, data, peaks = graph
    labels, count = aggregates
    columns, values = result
    W = len(width)
    room, list_room = np.zeros(count + 1), np.empty(count + 2, np.int32)
    sums, listed, column = pointer(room), pointer(list_room), 0
    for i in range(start, stop):
        # Aggregate c is summed in slot c + 1; slot 0 takes the weak couplings and those to no
        # aggregate, which spares a branch that cannot be predicted.
        own, length, row_sum, strong_sum = labels[i] + 1, 0, 0.0, 0.0
        sums[0] = 1.0
        if own:
            listed[0], sums[own], length = own, 1e-300, 1
            least = threshold * peaks[i]
            for k in row(indptr, indices, data, i):
                row_sum += data[k]
                is_strong = -data[k] > least
                value = -data[k] if is_strong else 0.0
                slot = (labels[indices[k]] + 1) * is_strong
                listed[length] = slot
                length += sums[slot] == 0
                sums[slot] += value
                strong_sum += value
            diagonal = strong_sum + max(row_sum, 0.0)  # with the weak couplings lumped in
            sums[own] += (1 / omega - 1) * diagonal
            scale = omega / diagonal
            if length > W:
                total = kept = 0.0
                for a in range(length):
                    total += sums[listed[a]]
                for a in range(W):
                    best = a
                    for b in range(a + 1, length if a else 0):
                        best = b if sums[listed[b]] > 1.0001 * sums[listed[best]] else best
                    listed[a], listed[best] = listed[best], listed[a]
                    kept += sums[listed[a]]
                scale *= total / kept
            column = own - 1
        for a in range(W):
            used = a < length
            slot = listed[a] if used else 0
            columns[i * W + a] = slot - 1 if used else min(column + a, count - 1)
            values[i * W + a] = scale * sums[slot] if used else 0.0
        for a in range(length):
            sums[listed[a]] = 0.0
    room[0] = list_room[0] = 0  # keeps both alive while their pointers are in use


@kernel
def sum_over_aggregates(
    labels: Array, size: int, tentative: Array, diagonal: Array, sums: Array
) -> None:
    """Add diagonal ∘ T² (T is one if empty) into the row of `sums` after each node's label."""
    for i in span(0, len(labels)):
        slot = np.uint32(labels[i] + 1)
        if len(tentative) == 0:
            sums[slot, 0] += diagonal[i]
            continue
        for a in span(i * size, (i + 1) * size):
            for m in span(0, tentative.shape[1]):
                sums[slot, m] += diagonal[a] * tentative[a, m] * tentative[a, m]


@inline
def _inner(modes: Array, nodes: Array, size: int, first: int, second: int) -> float:
    total = 0.0
    for i in nodes:
        for a in span(i * size, (i + 1) * size):
            total += modes[a, unsigned(first)] * modes[a, unsigned(second)]
    return total


@kernel
def fit_modes(
    start: int,
    stop: int,
    indptr: Array,
    members: Array,
    size: int,
    modes: Array,
    coarse_modes: Array,
) -> None:
    """Orthonormalise the modes on each aggregate, in place; the triangular factor goes on down.

    A mode that the earlier ones already span there becomes zero.
    """
    count = modes.shape[1]
    for c in range(start, stop):
        nodes = members[indptr[c] : indptr[c + 1]]
        for m in range(count):
            removed = 0.0
            for earlier in range(m):
                inner = coarse_modes[c * count + earlier, m] = _inner(
                    modes, nodes, size, earlier, m
                )
                removed += inner * inner
                for i in nodes:
                    for a in span(i * size, (i + 1) * size):
                        modes[a, unsigned(m)] -= inner * modes[a, unsigned(earlier)]
            square = _inner(modes, nodes, size, m, m)
            length = coarse_modes[c * count + m, m] = np.sqrt(square) * (square > 1e-18 * removed)
            for i in nodes:
                for a in span(i * size, (i + 1) * size):
                    modes[a, unsigned(m)] *= 1 / length if length else 0.0


@kernel
def count_prolongator(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    labels: Array,
    count: int,
    smooth: bool,
    lengths: Array,
) -> None:
    """Count the aggregates that each node interpolates from."""
    seen = np.zeros(count + 1, np.int64)
    for i in span(start, stop):
        seen[0] = seen[labels[i] + 1] = i + 1
        length = np.int64(labels[i] != FREE)
        for k in span(indptr[i], indptr[i + 1] if smooth else indptr[i]):
            slot = labels[indices[k]] + 1
            length += seen[slot] != i + 1
            seen[slot] = i + 1
        lengths[i] = length


@kernel
def block_prolongator(
    start: int,
    stop: int,
    matrix: Matrix,
    inverses: Array,
    aggregates: tuple[Array, int],
    tentative: Array,
    omega: float,
    size: Size,
    coarse_size: Size,
    prolongator: Matrix,
) -> None:
    """P = (I − ω D⁻¹A) T, where T has one block a row. With ω = 0, P is T."""
    indptr, indices, data = matrix
    labels, count = aggregates
    P_indptr, P_indices, P_data = prolongator
    R, C = len(size), len(coarse_size)
    A, T, inverse = pointer(data), pointer(tentative), pointer(inverses)
    place = np.full(count, -1, np.int64)
    longest = 1
    for i in span(start, stop):
        longest = max(longest, P_indptr[i + 1] - np.int64(P_indptr[i]))
    room = np.zeros(longest * R * C)
    sums, block = pointer(room), registers(room, size, coarse_size)
    for i in range(start, stop):
        first = end = np.int64(P_indptr[i])
        if labels[i] != FREE:
            place[labels[i]], P_indices[end] = end, labels[i]
            end += 1
        for k in range(indptr[i] + 0, indptr[i + 1] + 0 if omega else 0):
            j = np.int64(indices[k])
            label = labels[j]
            if label == FREE:
                continue
            if place[label] < first:
                place[label], P_indices[end] = end, label
                end += 1
            at = (place[label] - first) * R * C
            for a in range(R):
                for b in range(R):
                    factor = A[(k * R + b) * R + a]
                    add_scaled(sums, at + a * C, factor, T, (j * R + b) * C, coarse_size)
        for k in range(first, end):
            at, is_own = (k - first) * R * C, P_indices[k] == labels[i]
            for a in range(R * C):
                block[a] = T[i * R * C + a] if is_own else 0.0
            for a in range(R):
                for b in range(R):
                    factor = -omega * inverse[(i * R + b) * R + a]
                    add_scaled(block, a * C, factor, sums, at + b * C, coarse_size)
            for a in range(R * C):
                P_data[k * R * C + a] = block[a]
                sums[at + a] = 0.0
    room[0] = 0  # keeps it alive while its pointer is in use


@kernel
def jacobi_product(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    inverses: Array,
    size: Size,
    x: Array,
    out: Array,
) -> None:
    """out = D⁻¹A x on these rows, with x taken as zero outside them."""
    R, A, inverse, target = len(size), pointer(data), pointer(inverses), pointer(out)
    total = registers(x, size, (0,))
    for i in range(start, stop):
        for a in range(R):
            total[a] = target[(i - start) * R + a] = 0.0
        for k in range(indptr[i] + 0, indptr[i + 1] + 0):
            j = indices[k] - start
            for b in range(R if 0 <= j < stop - start else 0):
                add_scaled(total, 0, x[j * R + b], A, (k * R + b) * R, size)
        for b in range(R):
            add_scaled(target, (i - start) * R, total[b], inverse, (i * R + b) * R, size)
