"""Passes over the values that tell what kind of square matrix this is."""

from typing import Any, NamedTuple

import numpy as np

from krylane.jit.compiler import Array, inline, kernel, row, span

#: A row whose sum is this small beside its entries sums to zero, up to rounding.
ZERO_SUM = 1e-13
#: A row whose diagonal outweighs the rest by this much all but fixes its unknown.
DOMINANT = 1e5
#: With the diagonal scaled to one, couplings below −TIGHT or above OPPOSING mark a sliver.
TIGHT, OPPOSING = 0.5, 0.4


class RowStatistics(NamedTuple):
    """Sums over rows. Shares are of the row's size, Σⱼ |Aᵢⱼ|."""

    #: Rows by their diagonal entry.
    positive: int
    negative: int
    zero: int
    zero_sum: int
    #: Rows that are diagonally dominant by the factor `DOMINANT`.
    dominant: int
    #: Rows with a positive coupling above `OPPOSING` times the diagonal entry.
    opposed: int
    #: Entries that are out of order or repeated.
    unsorted: int
    stored_zeros: int
    #: The shares of |row sum|, but for dominant rows.
    row_sum: float
    #: The shares by which diagonal dominance is missed.
    deficit: float
    #: The shares of the largest positive coupling.
    positive_coupling: float
    #: Σ |i − j| over the entries.
    distance: float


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
    first: int,
) -> tuple[RowStatistics, float]:
    """Fill in the diagonal, Σⱼ |Aᵢⱼ| and two random vectors for `asymmetry`.

    Row zero is row `first` of the whole matrix. Returns the rows' statistics, and the largest
    row's size.
    """
    positive = negative = zero = zero_sum = dominant = opposed = unsorted = stored_zeros = 0
    row_sum = deficit = positive_coupling = distance = largest_row = 0.0
    for i in span(start, stop):
        own, total, others, previous, reach = data.dtype.type(0), 0.0, 0.0, -1, 0
        highest = 0.0
        for k in row(indptr, indices, data, i):
            j, value = np.int64(indices[k]), data[k]
            unsorted += j <= previous
            stored_zeros += value == 0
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
        zero_sum += abs(total) <= ZERO_SUM * (size + others)
        dominant += size > DOMINANT * others
        weight = 1 / np.sqrt(size + others) if size + others > 0 else 0.0
        row_sum += abs(total) * weight * weight * (size <= DOMINANT * others)
        deficit += max(others - size, 0.0) * weight * weight
        opposed += highest > OPPOSING * size
        positive_coupling += highest * weight * weight
        distance += reach
        largest_row = max(largest_row, size + others)
        probes[i, 0] = weight * _noise(first + np.int64(i), 0x1E3779B97F4A7C15)
        probes[i, 1] = weight * _noise(first + np.int64(i), 0x3F58476D1CE4E5B9)
    return RowStatistics(
        positive, negative, zero, zero_sum, dominant, opposed, unsorted, stored_zeros,
        row_sum, deficit, positive_coupling, distance,
    ), largest_row  # fmt: skip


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
