"""A complete factorisation by SuperLU."""

import numpy as np
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from krylane.analysis.properties import MatrixProperties
from krylane.krylov.cg import cg
from krylane.krylov.refinement import SINGULAR
from krylane.operators.csr import Csr
from krylane.preconditioners.base import Preconditioner, SetUpFailed
from krylane.preconditioners.jacobi import Jacobi
from krylane.space import Vector


class Factors(Preconditioner):
    """The LU factors of A, which shares the pattern and symmetry of `properties`' matrix."""

    def __init__(self, A: Csr, properties: MatrixProperties) -> None:
        self.shape, self.dtype = A.shape, A.dtype
        if properties.zero and structural_rank(A.matrix) < A.shape[0]:
            raise SetUpFailed(SINGULAR)
        # Pivots stay on a strong diagonal, so a symmetric ordering holds; anywhere else it would
        # fill in badly. It is also slow to compute where some rows are dense.
        on_diagonal = properties.has_positive_diagonal and (
            properties.dominance_deficit < 1e-6 or (properties.symmetric and _seems_definite(A))
        )
        settings = {}
        if on_diagonal and not A.dense_rows().any():
            settings = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": 1e-5,
                "options": {"SymmetricMode": True},
            }
        try:
            self._lu = splu(A.matrix.tocsc(), **settings)
        except RuntimeError:
            raise SetUpFailed(SINGULAR) from None
        self.nbytes = self._lu.nnz * (A.dtype.itemsize + 4)

    def precondition(self, r: Vector, z: Vector) -> None:
        z[:] = self._lu.solve(r)


def _seems_definite(A: Csr) -> bool:
    """A few steps of CG find negative curvature if there is much of it."""
    diagonal = A.diagonal().real.copy()
    r = (np.random.default_rng(0).uniform(-1, 1, len(diagonal)) * diagonal**0.5).astype(A.dtype)
    steps = cg(A, Jacobi(diagonal), np.zeros_like(r), r)
    try:
        for _ in range(12):
            next(steps)
    except StopIteration as end:
        return end.value is None
    return True
