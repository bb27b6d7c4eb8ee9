"""The product of a matrix in compressed rows with a block of columns."""

from krylane.jit.compiler import Array, row
from krylane.jit.pointers import at, bare_kernel


@bare_kernel
def product(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, X: Array, out: Array
) -> None:
    """out = A X, which reads A once for all columns."""
    columns, values, count = at(indices, 0), at(data, 0), X.shape[1]
    for i in range(start, stop):
        sums = at(out, i * count)
        for c in range(count):
            sums[c] = 0
        for k in row(indptr, indices, data, i):
            value, x = values[k], at(X, columns[k] * count)
            for c in range(count):
                sums[c] += value * x[c]
