"""Threshold incomplete LU, after matching and scaling."""

import math

import numpy as np

from krylane.analysis.matching import weighted_matching
from krylane.analysis.properties import MatrixProperties
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import Vector
from krylane.inputs.checks import as_csr
from krylane.jit.preconditioners import incomplete
from krylane.operators.csr import Csr
from krylane.preconditioners.base import OUT_OF_RANGE, OVER_BUDGET, Preconditioner
from krylane.preconditioners.hints import Hints
from krylane.registry import recipes
from krylane.runtime import memory, slices

#: Factors that magnify a vector by this much more than A⁻¹ would are made again, with a shift.
_UNSTABLE = 1e6
#: The multiplications between two pauses: about 30 ms.
_SLICE = 10**7
#: The shifts tried, as shares of the diagonal.
_SHIFTS = (0.0, 0.01, 0.1, 0.5)
#: Smaller factors are not held against the memory, which takes a millisecond to ask for.
_TRIFLING_ENTRIES = 1e6
#: With less fill than this, the factors would be little more than a diagonal.
_LEAST_FILL = 0.5
#: The work so far may run ahead of the rows done by this share of the budget, and at this pace.
_HEAD_START, _PACE = 0.1, 2
#: The two factors keep within half of the memory that is left.
_MEMORY_PARTS = 2
#: A row's two places, two scales and two row pointers.
_ROW_BYTES = 40


class ThresholdLU(Preconditioner):
    """Rows are matched to columns so that the diagonal is large, then scaled and ordered."""

    def __init__(self, A: Csr, recipe: recipes.IncompleteLU, budget: float = math.inf) -> None:
        self.shape, self.dtype, self._budget = A.shape, A.dtype, budget
        tolerance, fill = recipe.drop_tolerance, recipe.fill
        matrix = A.without_zeros().matrix
        rows, row_scales, column_scales = weighted_matching(Csr(matrix))
        matrix.data *= np.repeat(row_scales, np.diff(matrix.indptr)) * column_scales[matrix.indices]
        matrix = matrix[rows]
        if not np.isfinite(matrix.data).all():
            raise SetUpFailed(OUT_OF_RANGE)
        sizes = abs(matrix)
        graph = Csr(sizes + sizes.T)
        order = np.concatenate([graph.by_levels()[1][::-1], np.flatnonzero(graph.dense_rows())])
        del sizes, graph
        self._rows, self._columns = rows[order], order
        self._row_scales, self._column_scales = row_scales[self._rows], column_scales[order]
        ordered = Csr(as_csr("A, scaled,", matrix[order][:, order]))

        n, entry_bytes = A.shape[0], A.indices.itemsize + A.dtype.itemsize
        slices.pause("preconditioner", 0.0)
        if fill * (entries := len(ordered.data) + 2 * n) > _TRIFLING_ENTRIES:
            room = min(
                memory.available() / (2 * _MEMORY_PARTS * entry_bytes), np.iinfo(np.uint32).max
            )
            fill = max(_LEAST_FILL, min(fill, room / entries))
        allowance = (fill * (ordered.indptr[1:] + 2.0 * np.arange(1, n + 1))).astype(np.int64)
        self._lower, self._upper = (
            (
                np.zeros(n + 1, np.uint32),
                np.empty(allowance[-1], np.uint32),
                np.empty(allowance[-1], A.dtype),
            )
            for _ in range(2)
        )
        self._pivots = np.empty(n, A.dtype)
        for shift in _SHIFTS:
            if self._factorise(ordered, shift, tolerance, allowance) < _UNSTABLE:
                break
        entries = int(self._lower[0][-1]) + int(self._upper[0][-1]) + n
        self._fill = entries / len(A.data)
        self.nbytes = entries * entry_bytes + _ROW_BYTES * n

    def _factorise(self, A: Csr, shift: float, tolerance: float, allowance: np.ndarray) -> float:
        """Factorise with the diagonal enlarged by `shift`; return the worst entry of A (LU)⁻¹ 1."""
        n, factors = A.shape[0], (self._lower, self._upper, self._pivots)
        shifted = A
        if shift:
            on_diagonal = np.repeat(np.arange(n), np.diff(A.indptr)) == A.indices
            shifted = A.with_values(A.data * (1 + shift * on_diagonal))
        scratch = (np.zeros(n, A.dtype), np.zeros(n, np.int64), np.zeros((2, n), np.uint32))
        given, done, spent = (shifted.arrays, tolerance, allowance, *factors, *scratch), 0, 0
        while done < n:
            slices.pause("preconditioner", done / n)
            if spent > self._budget * min(1.0, _HEAD_START + _PACE * done / n):
                raise SetUpFailed(OVER_BUDGET)
            done, work = incomplete.threshold_lu(done, n, *given, _SLICE)
            spent += work
        self._budget -= spent
        return float(np.abs(A.matrix @ self._solve(np.ones(n, A.dtype))).max())

    def _solve(self, y: Vector) -> Vector:
        incomplete.solve_lower(self._lower, y)
        incomplete.solve_upper(self._upper, self._pivots, y)
        return y

    def precondition(self, r: Vector, z: Vector) -> None:
        z[self._columns] = self._solve(r[self._rows] * self._row_scales) * self._column_scales

    def describe(self) -> list[str]:
        return [f"incomplete LU with {self._fill:.2g} times the entries of A"]


def build(A: MatrixProperties, hints: Hints, recipe: recipes.IncompleteLU) -> ThresholdLU:
    return ThresholdLU(hints.regular(A), recipe, hints.budget)
