"""The sizes of an equation's terms, and the ties between equations that make up a field."""

from typing import Any, NamedTuple

from krylane.jit.compiler import Array, inline, kernel, row, span

#: What is smaller than this share of something else is on another scale.
SCALE_GAP = 1e-3


class Equations(NamedTuple):
    """A matrix's rows at some x. The vectors hold the ghosts' entries too."""

    indptr: Array
    indices: Array
    data: Array
    x: Array
    #: Σⱼ |Aᵢⱼ|, and (Σⱼ |Aᵢⱼ xⱼ| + |bᵢ|) / Σⱼ |Aᵢⱼ|, which is the size of x around unknown i.
    row_sizes: Array
    magnitudes: Array


@inline
def _size(value: Any) -> float:
    return abs(value.real) + abs(value.imag)


@kernel
def residual(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    x: Array,
    b: Array,
    r: Array,
    terms: Array,
) -> None:
    """r = b − A x and terms = |A| |x| + |b|"""
    for i in span(start, stop):
        total, size = 0 * b[i], _size(b[i])
        for k in row(indptr, indices, data, i):
            term = data[k] * x[indices[k]]
            total += term
            size += _size(term)
        r[i], terms[i] = b[i] - total, size


@kernel
def list_ties(
    equations: Equations, rows: Array, places: Array, ends: Array, ties: Array, is_main: Array
) -> None:
    """List for each of `rows` the `places` of the unknowns that it is tied to.

    That takes rows of like size, and both a coefficient and a term of some size within the row.
    A place of −1 marks the main field, to which a tie sets `is_main`, and a lower one is ignored.
    """
    indptr, indices, data, x, row_sizes, magnitudes = equations
    count = 0
    for s in span(0, len(rows)):
        i = rows[s]
        least, size = SCALE_GAP * row_sizes[i], row_sizes[i]
        for k in span(indptr[i], indptr[i + 1]):
            j = indices[k]
            is_strong = _size(data[k]) >= least and _size(data[k] * x[j]) >= least * magnitudes[i]
            if is_strong and least <= row_sizes[j] and SCALE_GAP * row_sizes[j] <= size:
                is_main[s] |= places[j] == -1
                ties[count] = places[j]
                count += places[j] >= 0
        ends[s] = count


@kernel
def add_outside_terms(
    equations: Equations, rows: Array, fields: Array, typical: Array, sums: Array
) -> None:
    """Add to each row's sum its terms from other fields, as if those had their `typical` size."""
    indptr, indices, data, x, _, magnitudes = equations
    for s in span(0, len(rows)):
        i = rows[s]
        for k in span(indptr[i], indptr[i + 1]):
            j = indices[k]
            if fields[j] != fields[i] and magnitudes[j] > 0:
                sums[s] += _size(data[k] * x[j]) * max(1.0, typical[fields[j]] / magnitudes[j])
