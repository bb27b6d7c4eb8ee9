"""A complete factorisation by SuperLU, and iterative refinement with it."""

import numpy as np
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from krylane.driver import Step, Steps, Stop
from krylane.linear.findings import MatrixFindings
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.preconditioners.base import Preconditioner, SetUpFailed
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
        # Pivots stay on a strong diagonal, so the symmetric ordering holds; it is slow to
        # compute where some rows are dense.
        strong = findings.usable_diagonal and (findings.symmetric or findings.excess < 0.01)
        settings = {}
        if strong and not findings.dense_rows.any():
            settings = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": 1e-3,
                "options": {"SymmetricMode": True},
            }
        try:
            self._lu = splu(A.matrix.tocsc(), **settings)
        except RuntimeError:
            raise SetUpFailed(_SINGULAR) from None
        self.nbytes = self._lu.nnz * (A.dtype.itemsize + 4)

    def precondition(self, r: Vector, z: Vector) -> None:
        z[:] = self._lu.solve(r)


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
