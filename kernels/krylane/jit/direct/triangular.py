"""Substitution with a matrix that is triangular in some order of its rows and columns."""

from typing import NamedTuple

from krylane.jit.compiler import Array
from krylane.jit.pointers import at, bare_kernel


class Triangular(NamedTuple):
    """Row rows[t] has nonzeros only in columns[:t + 1], and pivots[t] is the last of those."""

    indptr: Array
    indices: Array
    data: Array
    rows: Array
    columns: Array
    pivots: Array


@bare_kernel
def substitute(A: Triangular, B: Array, X: Array) -> None:
    """Solve A X = B, from X = 0. B is overwritten."""
    first, columns, values, count = at(A.indptr, 0), at(A.indices, 0), at(A.data, 0), B.shape[1]
    for t in range(len(A.rows)):
        i = at(A.rows, t)[0]
        b, out = at(B, i * count), at(X, at(A.columns, t)[0] * count)
        for k in range(first[i] + 0, first[i + 1] + 0):
            value, x = values[k], at(X, columns[k] * count)
            for c in range(count):
                b[c] -= value * x[c]
        for c in range(count):
            out[c] = b[c] / at(A.pivots, t)[0]


@bare_kernel
def substitute_transposed(A: Triangular, B: Array, X: Array) -> None:
    """Solve Aᵀ X = B. B is overwritten."""
    first, columns, values, count = at(A.indptr, 0), at(A.indices, 0), at(A.data, 0), B.shape[1]
    for t in range(len(A.rows) - 1, -1, -1):
        i = at(A.rows, t)[0]
        own, x = at(B, at(A.columns, t)[0] * count), at(X, i * count)
        for c in range(count):
            x[c] = own[c] / at(A.pivots, t)[0]
        for k in range(first[i] + 0, first[i + 1] + 0):
            value, b = values[k], at(B, columns[k] * count)
            for c in range(count):
                b[c] -= value * x[c]
