"""A complete factorisation by SuperLU, and iterative refinement with it."""

import numpy as np
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from krylane.analysis.properties import MatrixFindings
from krylane.driver import Step, Steps, Stop
from krylane.krylov.cg import cg
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.preconditioners.base import Preconditioner, SetUpFailed
from krylane.preconditioners.jacobi import Jacobi
from krylane.result import Status
from krylane.space import LOCAL, Space, Vector

_SINGULAR = Stop(
    Status.SINGULAR,
    "A is singular to working precision. Give its nullspace, or use lstsq for a best fit.",
)


class Factors(Preconditioner):
    """The LU factors of A, which shares the pattern and symmetry of `findings`' matrix."""

    def __init__(self, A: Csr, findings: MatrixFindings) -> None:
        self.shape, self.dtype = A.shape, A.dtype
        if findings.zero and structural_rank(A.matrix) < A.shape[0]:
            raise SetUpFailed(_SINGULAR)
        # Pivots stay on a strong diagonal, so a symmetric ordering holds; anywhere else it would
        # fill in badly. It is also slow to compute where some rows are dense.
        strong = findings.usable_diagonal and (
            findings.excess < 1e-6 or (findings.symmetric and _seems_definite(A))
        )
        settings = {}
        if strong and not A.dense_rows().any():
            settings = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": 1e-5,
                "options": {"SymmetricMode": True},
            }
        try:
            self._lu = splu(A.matrix.tocsc(), **settings)
        except RuntimeError:
            raise SetUpFailed(_SINGULAR) from None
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


def refine(A: Operator, M: Operator | None, x: Vector, r: Vector, space: Space = LOCAL) -> Steps:
    """Correct x by the factors M for as long as that halves the residual."""
    assert M is not None
    z, q, norm = np.empty_like(r), np.empty_like(r), space.norm(r)
    while True:
        M.apply(r, z)
        A.apply(z, q)
        previous, norm = norm, space.update(-1.0, q, 1.0, r)
        if not norm < previous:
            return _SINGULAR
        space.update(1.0, z, 1.0, x)
        yield Step(norm)
        if norm > previous / 2:
            return _SINGULAR
