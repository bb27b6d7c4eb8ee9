"""LU factors by SciPy's SuperLU, which needs no compiling and pivots anywhere in a column."""

import numpy as np
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from krylane.analysis.properties import MatrixProperties
from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import Vector
from krylane.inputs.checks import transpose_of_csr
from krylane.krylov.cg import cg
from krylane.krylov.refinement import SINGULAR
from krylane.operators.scaling import RowScaling
from krylane.result import Status

_NO_MEMORY = Stop(Status.PRECONDITIONER_FAILED, "There was no memory left for the factors.")


class SuperLU:
    """It cannot be interrupted, and so is only for matrices that take a moment."""

    def __init__(self, properties: MatrixProperties) -> None:
        A, settings = properties.A, {}
        if properties.zero and structural_rank(A.matrix) < A.shape[0]:
            raise SetUpFailed(SINGULAR)
        has_dense_rows = A.dense_rows().any()
        # Pivots stay on a strong diagonal, so a symmetric ordering holds; anywhere else it would
        # fill in badly. It is also slow to compute where some rows are dense.
        if not has_dense_rows and _has_strong_diagonal(properties):
            settings = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": 1e-5,
                "options": {"SymmetricMode": True},
            }
        # A dense row fills everything once it is a pivot row, but a dense column is put last.
        self._holds_transpose = bool(has_dense_rows or settings)
        columns = transpose_of_csr((A if self._holds_transpose else A.transposed()).matrix)
        try:
            self._lu = splu(columns, **settings)
        except (RuntimeError, MemoryError) as error:
            raise SetUpFailed(SINGULAR if "singular" in str(error) else _NO_MEMORY) from None
        self.entries = self._lu.nnz
        self.nbytes = self.entries * (A.dtype.itemsize + 4)

    def solve(self, b: Vector, x: Vector, transposed: bool = False) -> None:
        x[:] = self._lu.solve(b, "N" if transposed == self._holds_transpose else "T")


def _has_strong_diagonal(A: MatrixProperties) -> bool:
    if not A.has_positive_diagonal:
        return False
    return A.dominance_deficit < 1e-6 or (A.symmetric and _seems_definite(A))


def _seems_definite(A: MatrixProperties) -> bool:
    """A few steps of CG find negative curvature if there is much of it."""
    diagonal = np.where(A.diagonal.real > 0, A.diagonal.real, 1.0)
    r = (np.random.default_rng(0).uniform(-1, 1, A.size) * diagonal**0.5).astype(A.A.dtype)
    steps = cg(A.A, RowScaling(1 / diagonal), np.zeros_like(r), r)
    try:
        for _ in range(12):
            next(steps)
    except StopIteration as end:
        return end.value is None
    return True
