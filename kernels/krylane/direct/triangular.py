"""Diagonal and triangular matrices, which are their own factors."""

from typing import Any

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.core.space import Vector
from krylane.direct.base import Factorisation, by_rows, permutation_sign, signed_logarithm
from krylane.jit.direct import triangular


class DiagonalFactors(Factorisation):
    is_exact, nbytes = True, 0

    def __init__(self, A: MatrixProperties) -> None:
        self._diagonal, self._sizes = A.diagonal, A.row_sizes

    @property
    def scales(self) -> tuple[np.ndarray, np.ndarray]:  # type: ignore[override]
        return 1 / self._sizes, np.ones(len(self._sizes))

    def solve(self, b: Vector, x: Vector, transposed: bool = False) -> None:
        np.divide(b, by_rows(self._diagonal, b), out=x)

    def describe(self) -> str:
        return "division by the diagonal"

    def slogdet(self) -> tuple[Any, float]:
        return signed_logarithm(self._diagonal)

    def inertia(self) -> tuple[int, int]:
        positive = int((self._diagonal.real > 0).sum())
        return positive, len(self._diagonal) - positive


class TriangularFactors(Factorisation):
    def __init__(self, A: MatrixProperties, rows: np.ndarray, columns: np.ndarray) -> None:
        """With its rows and columns in these orders, A is lower triangular with no zero pivot."""
        self.scales = (1 / A.row_sizes, np.ones(A.size))
        pivots = A.diagonal[rows] if rows is columns else A.A.matrix[rows, columns]
        self._A = triangular.Triangular(*A.A.arrays, rows, columns, pivots)
        self.nbytes = sum(each.nbytes for each in (rows, columns, pivots, *self.scales))

    def solve(self, b: Vector, x: Vector, transposed: bool = False) -> None:
        B, x[:] = b.reshape(len(b), -1).copy(), 0
        kernel = triangular.substitute_transposed if transposed else triangular.substitute
        kernel(self._A, B, x.reshape(B.shape))

    def describe(self) -> str:
        return "substitution with the triangular matrix itself"

    def slogdet(self) -> tuple[Any, float]:
        (sign, logarithm), rows, columns = (
            signed_logarithm(self._A.pivots),
            self._A.rows,
            self._A.columns,
        )
        if rows is not columns:
            sign *= permutation_sign(rows) * permutation_sign(columns)
        return sign, logarithm
