"""Products with a matrix in compressed rows."""

from typing import Any

from krylane.jit.compiler import Array, inline, kernel, pointer, row_product, span


@inline
def _row(indptr: Array, indices: Array, data: Array, i: int, x: Array) -> Any:
    first, end = pointer(indptr)[i] + 0, pointer(indptr)[i + 1] + 0
    return row_product(0.0, pointer(indices), pointer(data), first, end, pointer(x))


@kernel
def product(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, x: Array, out: Array
) -> None:
    """out = A x"""
    for i in span(start, stop):
        out[i] = _row(indptr, indices, data, i, x)


@kernel
def product_dot(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, x: Array, out: Array
) -> Any:
    """out = A x; returns x · out."""
    inner = 0.0
    for i in span(start, stop):
        total = _row(indptr, indices, data, i, x)
        out[i] = total
        inner += x[i].conjugate() * total
    return inner


@kernel
def adjoint_product(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, y: Array, out: Array
) -> None:
    """out = (these rows of A)ᴴ y. Each thread needs an `out` of its own."""
    for j in span(0, len(out)):
        out[j] = 0.0
    for i in span(start, stop):
        factor = y[i]
        for k in span(indptr[i], indptr[i + 1]):
            out[indices[k]] += data[k].conjugate() * factor


@kernel
def column_squares(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, weights: Array, out: Array
) -> None:
    """outⱼ = Σᵢ weightsᵢ |Aᵢⱼ|² over these rows. Each thread needs an `out` of its own."""
    for j in span(0, len(out)):
        out[j] = 0.0
    for i in span(start, stop):
        for k in span(indptr[i], indptr[i + 1]):
            out[indices[k]] += (weights[i] * data[k].conjugate() * data[k]).real


@kernel
def count_untidy_rows(start: int, stop: int, indptr: Array, indices: Array) -> int:
    """Count the rows whose columns do not strictly increase."""
    count = 0
    for i in span(start, stop):
        untidy = False
        for k in span(indptr[i] + 1, indptr[i + 1]):
            untidy |= indices[k] <= indices[k - 1]
        count += untidy
    return count


@kernel
def bidiagonalise(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    weights: Array,
    v: Array,
    keep: float,
    u: Array,
    out: Array,
) -> float:
    """u = W A v + keep u and out = (W A)ᴴ u, in one pass over A; returns ‖u‖².

    W is diag(weights), or the identity if they are empty. Each thread needs an `out` of its own.
    """
    for j in span(0, len(out)):
        out[j] = 0.0
    square = 0.0
    for i in span(start, stop):
        weight = weights[i] if len(weights) else 1.0
        value = weight * _row(indptr, indices, data, i, v) + keep * u[i]
        u[i] = value
        square += (value.conjugate() * value).real
        value *= weight
        for k in span(indptr[i], indptr[i + 1]):
            out[indices[k]] += data[k].conjugate() * value
    return square


@kernel
def decouple(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    marks: Array,
    pivot: float,
    out: Array,
) -> None:
    """Copy the values, leaving only a diagonal `pivot` of the marked rows and columns."""
    for k in span(indptr[start], indptr[stop]):
        out[k] = 0.0 if marks[indices[k]] else data[k]
    for i in span(start, stop):
        if marks[i]:
            for k in span(indptr[i], indptr[i + 1]):
                out[k] = pivot if indices[k] == i else 0.0
