"""The passes of L-BFGS over its stored vectors, which may be in single precision."""

import numpy as np

from krylane.jit.compiler import PIECE, Array, kernel, reduction, span


@reduction
def store_and_project(
    start: int,
    stop: int,
    basis: Array,
    row: int,
    s_factor: float,
    x: Array,
    old_x: Array,
    y_factor: float,
    g: Array,
    old_g: Array,
    v: Array,
) -> Array:
    """Store multiples of s = x − old_x and y = g − old_g as this row of `basis` and the next.

    Returns the inner products of every row with the stored y, and with v.
    """
    products = np.zeros((2, len(basis)))
    s, y = basis[row], basis[row + 1]
    for first in range(start, stop, PIECE):
        last = min(first + PIECE, stop)
        for i in span(first, last):
            s[i] = s_factor * (x[i] - old_x[i])
        for i in span(first, last):
            y[i] = y_factor * (g[i] - old_g[i])
        for j in range(0, len(basis), 2):
            s_j, y_j = basis[j], basis[j + 1]
            sy = yy = sv = yv = 0.0
            for i in span(first, last):
                wide = np.float64(y[i])
                sy += s_j[i] * wide
                yy += y_j[i] * wide
                sv += s_j[i] * v[i]
                yv += y_j[i] * v[i]
            products[0, j] += sy
            products[0, j + 1] += yy
            products[1, j] += sv
            products[1, j + 1] += yv
    return products


@kernel
def expand(
    start: int, stop: int, a: float, v: Array, weights: Array, basis: Array, out: Array
) -> None:
    """out = a v + weights @ basis, for an even number of rows."""
    for first in range(start, stop, PIECE):
        last = min(first + PIECE, stop)
        for i in span(first, last):
            out[i] = a * v[i]
        for j in range(0, len(basis), 2):
            s, y, of_s, of_y = basis[j], basis[j + 1], weights[j], weights[j + 1]
            for i in span(first, last):
                out[i] = out[i] + of_s * s[i] + of_y * y[i]
