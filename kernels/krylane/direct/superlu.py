"""LU factors by SciPy's SuperLU, which needs no compiling and pivots anywhere in a column."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from krylane.analysis.matching import NO_MATCHING
from krylane.analysis.properties import MatrixProperties
from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import Vector
from krylane.direct.base import Factorisation, LostPivot, by_rows
from krylane.direct.probes import random_vector
from krylane.direct.scaling import equilibrate, scale_by_matching, scaled_by
from krylane.direct.transversal import structural_deficiency
from krylane.inputs.checks import transpose_of_csr
from krylane.krylov.cg import cg
from krylane.operators.scaling import RowScaling
from krylane.result import Status

_NO_MEMORY = Stop(Status.PRECONDITIONER_FAILED, "There was no memory left for the factors.")
#: Pivots stay on a strong diagonal, so a symmetric ordering holds; anywhere else it would fill in
#: badly. It is also slow to compute where some rows are dense.
_ON_THE_DIAGONAL = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 1e-5,
    "options": {"SymmetricMode": True},
}
#: Rows that miss diagonal dominance by a smaller share than this miss it by rounding.
_DOMINANT = 1e-6
#: The steps of CG that find negative curvature if there is much of it.
_CURVATURE_STEPS = 12
#: SuperLU stops at a zero pivot. Changing each entry by about this share avoids one, and leaves
#: factors with which a null vector can be found.
_NUDGE = 2e-14


class SuperLU(Factorisation):
    """It cannot be interrupted, and so is only for matrices that take a moment.

    If `matched`, the scales come from a matching and no pivot is preferred for being diagonal.
    """

    def __init__(self, properties: MatrixProperties, *, matched: bool = False) -> None:
        A = properties.A.without_zeros() if matched else properties.A
        if structural_deficiency(properties):
            raise SetUpFailed(NO_MATCHING)
        has_dense_rows = A.dense_rows().any()
        is_strong = not (matched or has_dense_rows) and _has_strong_diagonal(properties)
        self.scales = (
            scale_by_matching(properties, symmetric=False) if matched else equilibrate(properties)
        )
        A = scaled_by(A, self.scales)
        # A dense row fills everything once it is a pivot row, but a dense column is put last.
        self._holds_transpose = bool(has_dense_rows or is_strong)
        matrix = transpose_of_csr((A if self._holds_transpose else A.transposed()).matrix)
        try:
            self._lu = _factorised(matrix, _ON_THE_DIAGONAL if is_strong else {})
        except LostPivot:
            if not matched:
                raise
            matrix.data *= 1 + _NUDGE * random_vector(len(matrix.data))
            self._lu = _factorised(matrix, {})
        self.entries = self._lu.nnz
        self.nbytes = self.entries * (A.dtype.itemsize + A.indices.itemsize)

    def solve(self, b: Vector, x: Vector, transposed: bool = False) -> None:
        before, after = self.scales[::-1] if transposed else self.scales
        y = self._lu.solve(
            b * by_rows(before, b), "N" if transposed == self._holds_transpose else "T"
        )
        np.multiply(y, by_rows(after, y), out=x)

    def describe(self) -> str:
        return f"LU by SuperLU with {self.entries:,} entries"


def _factorised(matrix: Any, settings: dict[str, Any]) -> Any:
    try:
        return splu(matrix, **settings)
    except (RuntimeError, MemoryError) as error:
        raise (LostPivot() if "singular" in str(error) else SetUpFailed(_NO_MEMORY)) from None


def _has_strong_diagonal(A: MatrixProperties) -> bool:
    if not A.has_positive_diagonal:
        return False
    return A.dominance_deficit < _DOMINANT or (A.symmetric and _seems_definite(A))


def _seems_definite(A: MatrixProperties) -> bool:
    diagonal = np.where(A.diagonal.real > 0, A.diagonal.real, 1.0)
    r = (random_vector(A.size) * diagonal**0.5).astype(A.A.dtype)
    steps = cg(A.A, RowScaling(1 / diagonal), np.zeros_like(r), r)
    try:
        for _ in range(_CURVATURE_STEPS):
            next(steps)
    except StopIteration as end:
        return end.value is None
    return True
