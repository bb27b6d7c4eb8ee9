"""Residuals, with what their backward errors need.

Both kernels add four sums of squares to `squares`: of r, and of |A| |x| + |b|, each as it is and
with its rows scaled.
"""

from krylane.jit.compiler import Array, row
from krylane.jit.direct.pivoting import magnitude
from krylane.jit.pointers import at, bare_kernel


@bare_kernel
def residual(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    scales: Array,
    b: Array,
    x: Array,
    r: Array,
    squares: Array,
) -> None:
    columns, values, unknowns = at(indices, 0), at(data, 0), at(x, 0)
    plain = scaled = plain_bound = scaled_bound = 0.0
    for i in range(start, stop):
        total = at(b, i)[0]
        bound, weight = magnitude(total), at(scales, i)[0] ** 2
        for k in row(indptr, indices, data, i):
            term = values[k] * unknowns[columns[k]]
            total -= term
            bound += magnitude(term)
        at(r, i)[0], square = total, (total * total.conjugate()).real
        plain += square
        scaled += weight * square
        plain_bound += bound * bound
        scaled_bound += weight * bound * bound
    out = at(squares, 0)
    out[0], out[1], out[2], out[3] = plain, scaled, plain_bound, scaled_bound


@bare_kernel
def block_residual(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    scales: Array,
    B: Array,
    X: Array,
    R: Array,
    squares: Array,
) -> None:
    """An R of one row is mere scratch, as is a fifth row of `squares`."""
    first, columns, values, count = at(indptr, 0), at(indices, 0), at(data, 0), B.shape[1]
    plain, scaled, bound = at(squares, 0), at(squares, count), at(squares, 4 * count)
    plain_bound, scaled_bound = at(squares, 2 * count), at(squares, 3 * count)
    for i in range(start, stop):
        b, r = at(B, i * count), at(R, i * count if len(R) > 1 else 0)
        for c in range(count):
            r[c], bound[c] = b[c], magnitude(b[c])
        for k in range(first[i] + 0, first[i + 1] + 0):
            value, x = values[k], at(X, columns[k] * count)
            for c in range(count):
                term = value * x[c]
                r[c] -= term
                bound[c] += magnitude(term)
        weight = at(scales, i)[0] ** 2
        for c in range(count):
            square = (r[c] * r[c].conjugate()).real
            plain[c] += square
            scaled[c] += weight * square
        for c in range(count):
            plain_bound[c] += bound[c] * bound[c]
            scaled_bound[c] += weight * bound[c] * bound[c]
