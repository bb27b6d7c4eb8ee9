"""Making one block matrix from others: regrouping, transposing and the triple product."""

from typing import Any

import numpy as np

from krylane.jit.compiler import Array, inline, kernel, opaque, pointer, prefetch, span
from krylane.jit.multigrid.blocks import Matrix, Size, add_scaled, entries, registers

#: It keeps a sum that has been started from being zero, and is dropped in the end.
_TRACE = 1e-300


@kernel
def regroup(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    size: Size,
    order: Array,
    position: Array,
    new_indptr: Array,
    new_indices: Array,
    new_data: Array,
) -> None:
    """Gather a scalar matrix into blocks, with node `order[i]` as node i; `position` undoes that.

    With empty `new_indices`, only count each row's blocks into `new_indptr[1:]`.
    """
    R, filling = len(size), len(new_indices) > 0
    place_room = np.zeros(len(position) if R > 1 else 1, np.uint32)  # one more than the position
    place, values, columns = pointer(place_room), pointer(new_data), pointer(new_indices)
    end = np.int64(new_indptr[start]) if filling else 0
    for i in range(start, stop):
        first, node = end, np.int64(order[i])
        prefetch(pointer(indptr), order[min(i + 16, stop - 1)] * R)
        coming = indptr[order[min(i + 6, stop - 1)] * R] + 0
        for line in range(0, 24 if filling else 0, 8):
            prefetch(pointer(indices), coming + line)
            prefetch(pointer(data), coming + line)
        for a in range(R):
            for k in span(indptr[node * R + a], indptr[node * R + a + 1]):
                j, b = indices[k] // np.uint32(R), indices[k] % np.uint32(R)
                if R == 1 or place[j] <= first:
                    if filling:
                        columns[end] = position[j]
                        for e in range(R * R):
                            values[end * R * R + e] = 0.0
                    end += 1
                    place[j if R > 1 else 0] = end
                if filling:
                    values[((place[j] if R > 1 else end) - 1) * R * R + b * R + a] = data[k]
        if not filling:
            new_indptr[i + 1] = end - first
    place_room[0] = 0  # keeps it alive while its pointer is in use


@kernel
def column_range(
    start: int, stop: int, indptr: Array, indices: Array, width: Size
) -> tuple[int, int]:
    """Return the first column that these rows touch, and one past the last."""
    first, end = np.uint32(0xFFFFFFFF), np.uint32(0)
    if stop > start:
        for k in span(entries(indptr, width, start).start, entries(indptr, width, stop - 1).stop):
            first, end = min(first, indices[k]), max(end, np.uint32(indices[k] + 1))
    return np.int64(min(first, end)), np.int64(end)


@kernel
def list_by_column(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    width: Size,
    first: int,
    cursors: Array,
    rows: Array,
    positions: Array,
) -> None:
    """Note the row and position of each entry at its column's cursor, and advance that.

    Cursors start at column `first`. With empty `rows` they only count. Padding is left out.
    """
    cursor, columns, values = pointer(cursors), pointer(indices), pointer(data)
    to_rows, to_positions, filling = pointer(rows), pointer(positions), len(rows) > 0
    for i in range(start, stop):
        for k in entries(indptr, width, i):
            c, is_real = columns[k] - first, len(width) == 0 or values[k] != 0
            if filling:
                at = cursor[c] + 0 if is_real else len(rows) - 1
                to_rows[at], to_positions[at] = i, k
            cursor[c] += is_real


@kernel
def block_triple_product(
    start: int,
    stop: int,
    restriction: tuple[Array, Array, Array, Array],
    matrix: Matrix,
    prolongator: Matrix,
    size: Size,
    coarse_size: Size,
    lengths: Array,
    budget: int,
    scratch: tuple[Array, Array, Array, Array],
    result: tuple[Array, Array],
) -> int:
    """These rows of QᵀA P, each as (QᵀA) P with no matrix in between; returns their entry count.

    Gives up, returning −1, after `budget` block products or when the output would not fit.
    Qᵀ is given as `list_by_column` lists it. The scratch arrays start as zeros, and those of
    integers have room for each node twice.
    """
    R_indptr, rows_by_column, positions_by_column, Q_data = restriction
    indptr, indices, data = matrix
    P_indptr, P_indices, P_data = prolongator
    fine_list, fine_sums, coarse_seen, coarse_sums = scratch
    out_indices, out_data = result
    R, C = len(size), len(coarse_size)
    A, columns, P, P_columns = pointer(data), pointer(indices), pointer(P_data), pointer(P_indices)
    sums, listed, seen = pointer(fine_sums), pointer(fine_list), pointer(fine_list[len(indptr) :])
    seen_below, sums_below = pointer(coarse_seen), pointer(coarse_sums)
    out_columns, out = pointer(out_indices), pointer(out_data)
    block, end, final = registers(data, size, coarse_size), 0, R_indptr[stop] - 1
    R_rows, R_positions = pointer(rows_by_column), pointer(positions_by_column)
    for c in range(start, stop):
        stamp, length, first = np.uint32(c + 1), 0, end
        for t in range(R_indptr[c] + 0, R_indptr[c + 1] + 0):
            i, at = R_rows[t], np.int64(R_positions[t]) * R * C
            for e in range(R * C):
                block[e] = pointer(Q_data)[at + e]
            later, coming = R_rows[min(t + 16, final)], indptr[R_rows[min(t + 6, final)]] + 0
            prefetch(pointer(indptr), later)
            prefetch(pointer(Q_data), R_positions[min(t + 16, final)] * R * C)
            prefetch(columns, coming)
            for line in range(0, 32, 8):
                prefetch(A, coming * R * R + line)
            k, row_end = indptr[i] + 0, indptr[i + 1] + 0
            budget -= row_end - k
            while k < row_end:
                j = np.int64(columns[k])
                if seen[j] != stamp:
                    seen[j], listed[length] = stamp, j
                    length += 1
                for b in range(R):
                    for a in range(R):
                        factor = A[(k * R + b) * R + a]
                        add_scaled(sums, (j * R + b) * C, factor, block, a * C, coarse_size)
                k = opaque(k + 1)
        if budget < 0 or end + len(lengths) >= len(out_indices):
            return -1
        for t in range(length):
            j = np.int64(listed[t])
            for e in range(R * C):
                block[e], sums[j * R * C + e] = sums[j * R * C + e], 0.0
            for k in range(P_indptr[j] + 0, P_indptr[j + 1] + 0):
                d = np.int64(P_columns[k])
                if seen_below[d] != stamp:
                    seen_below[d], out_columns[end] = stamp, d
                    end += 1
                budget -= 1
                for b in range(C):
                    for a in range(R):
                        factor = P[(k * R + a) * C + b]
                        add_scaled(sums_below, (d * C + b) * C, factor, block, a * C, coarse_size)
        last, end = end, first
        for t in range(first, last):
            d, is_used = np.int64(out_columns[t]), False
            for e in range(C * C):
                value, sums_below[d * C * C + e] = sums_below[d * C * C + e], 0.0
                out[end * C * C + e] = value
                is_used |= value != 0
            out_columns[end] = d
            end += is_used
        lengths[c] = end - first
    return end


@inline
def _add_row(
    factor: Any, columns: Any, values: Any, k: int, end: int, sums: Any, listed: Any, length: int
) -> int:
    """Add a multiple of a row to `sums`, list those that were zero, and return the list's length.

    Four entries are read before any is written, so that none waits for another or for a branch.
    A column that padding repeats is listed twice, and gets its first entry.
    """
    while k + 4 <= end:
        a, b, c, d = columns[k] + 0, columns[k + 1] + 0, columns[k + 2] + 0, columns[k + 3] + 0
        at_a, at_b, at_c, at_d = sums[a], sums[b], sums[c], sums[d]
        of_a, of_b, of_c, of_d = values[k], values[k + 1], values[k + 2], values[k + 3]
        sums[d], sums[c] = at_d + factor * of_d + _TRACE, at_c + factor * of_c + _TRACE
        sums[b], sums[a] = at_b + factor * of_b + _TRACE, at_a + factor * of_a + _TRACE
        listed[length], length = a, length + (at_a == 0)
        listed[length], length = b, length + (at_b == 0)
        listed[length], length = c, length + (at_c == 0)
        listed[length], length = d, length + (at_d == 0)
        k = opaque(k + 4)
    while k < end:
        a, at_a = columns[k] + 0, sums[columns[k]]
        sums[a] = at_a + factor * values[k] + _TRACE
        listed[length], length = a, length + (at_a == 0)
        k = opaque(k + 1)
    return length


@kernel
def scalar_triple_product(
    start: int,
    stop: int,
    restriction: tuple[Array, Array, Array, Array],
    matrix: Matrix,
    prolongator: Matrix,
    width: Size,
    lengths: Array,
    budget: int,
    scratch: tuple[Array, Array, Array, Array],
    result: tuple[Array, Array],
) -> int:
    """As `block_triple_product`. It also gives up if a list might overflow."""
    R_indptr, rows_by_column, positions_by_column, Q_data = restriction
    indptr, indices, data = matrix
    P_indptr, P_indices, P_data = prolongator
    fine_list, fine_sums, coarse_list, coarse_sums = scratch
    out_indices, out_data = result
    first, columns, A, Q = pointer(indptr), pointer(indices), pointer(data), pointer(Q_data)
    P_first, P_columns, P = pointer(P_indptr), pointer(P_indices), pointer(P_data)
    listed, sums = pointer(fine_list), pointer(fine_sums)
    listed_below, sums_below = pointer(coarse_list), pointer(coarse_sums)
    R_rows, R_positions = pointer(rows_by_column), pointer(positions_by_column)
    end, final, W = 0, R_indptr[stop] - 1, len(width)
    for c in range(start, stop):
        length = below = 0
        for t in range(R_indptr[c] + 0, R_indptr[c + 1] + 0):
            later, coming = min(t + 16, final), first[R_rows[min(t + 6, final)]] + 0
            prefetch(first, R_rows[later])
            prefetch(Q, R_positions[later])
            prefetch(columns, coming)
            prefetch(A, coming)
            prefetch(A, coming + 8)
            k, row_end = first[R_rows[t]] + 0, first[R_rows[t] + 1] + 0
            budget -= row_end - k
            if length + row_end - k > len(fine_list):
                return -1
            length = _add_row(Q[R_positions[t]], columns, A, k, row_end, sums, listed, length)
        for t in range(length):
            j, coming = listed[t] + 0, listed[min(t + 8, length - 1)] * W
            prefetch(P, coming)
            prefetch(P_columns, coming)
            k, row_end = (j * W, j * W + W) if W else (P_first[j] + 0, P_first[j + 1] + 0)
            budget -= row_end - k
            if below + row_end - k > len(coarse_list):
                return -1
            factor, sums[j] = sums[j], 0.0
            below = _add_row(factor, P_columns, P, k, row_end, sums_below, listed_below, below)
        if budget < 0 or end + below > len(out_indices):
            return -1
        before = end
        for t in range(below):
            d = listed_below[t]
            value, sums_below[d] = sums_below[d], 0.0
            pointer(out_indices)[end], pointer(out_data)[end] = d, value
            end += not abs(value.real) + abs(value.imag) <= 1e10 * _TRACE  # keeps NaN
        lengths[c] = end - before
    return end
