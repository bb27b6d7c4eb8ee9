"""Greedy colouring of a sparse matrix's columns."""

import numpy as np

from krylane.jit.compiler import Array, kernel


@kernel
def colour_columns(column_starts: Array, rows: Array, row_starts: Array, columns: Array) -> Array:
    """Give each column the lowest colour that no earlier column sharing a row with it has."""
    n = len(column_starts) - 1
    colours, barred_for = np.zeros(n, np.int64), np.full(n + 1, -1)
    for j in range(n):
        for i in rows[column_starts[j] : column_starts[j + 1]]:
            for other in columns[row_starts[i] : row_starts[i + 1]]:
                if other < j:
                    barred_for[colours[other]] = j
        while barred_for[colours[j]] == j:
            colours[j] += 1
    return colours
