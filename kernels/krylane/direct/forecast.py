"""A rough forecast of a factorisation in linear time, from the widths of breadth-first levels."""

from typing import NamedTuple

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.jit.analysis import pattern
from krylane.operators.csr import Csr


class Forecast(NamedTuple):
    #: For one side of our own factors. On meshes they are within about four and twenty times.
    entries: float
    multiplications: float
    #: What SuperLU takes, by the cheaper of a band solver and dissection across the widest level.
    superlu_seconds: float


def forecast(A: MatrixProperties) -> Forecast:
    graph, n, stored = A.A, A.size, len(A.A.data)
    if not (A.symmetric or pattern.has_symmetric_pattern(*graph.arrays[:2], graph.indptr.copy())):
        ones = graph.with_values(np.ones(stored, bool)).matrix
        graph = Csr(ones + ones.T)
    depth, order = graph.by_levels()
    squares, cubes, widest_squares, widest_cubes = pattern.level_costs(depth, order)
    dense_rows = n - len(order)
    entries = min(0.12 * squares, 45 * widest_squares)
    if widest_squares < 2 * stored:  # as narrow as a plane mesh, however thick its levels are
        entries = min(entries, 0.3 * stored * np.log2(n))
    entries = max(entries + dense_rows * n / 2, stored / 2)
    fill = min(2 * squares, 12 * widest_squares + 8 * stored) + 2 * dense_rows * n
    work = min(2 * cubes, 30 * widest_cubes) + dense_rows**2 * n
    seconds = 4e-7 * n + 2e-8 * min(fill + stored, n**2) + 1e-10 * min(work, n**3)
    return Forecast(entries, min(1.5 * entries**2 / max(n, 1), n**3 / 6), seconds)
