"""Dense factorisations: of the normal matrix where that is safe, and otherwise of B itself."""

import numpy as np
import scipy.linalg as la

from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import Vector
from krylane.linear.lstsq.refinement import Correction
from krylane.operators.csr import Csr
from krylane.operators.dense import Dense, product
from krylane.operators.design import NOISE, Design
from krylane.result import Status

#: Up to this condition number of BᴴB, each step of refinement gains some five digits.
_MOST_CONDITION = 1e10


def cholesky(B: Design) -> Correction:
    """Factorise BᴴB. Refined against B itself, its solution is as accurate as QR's."""
    assert isinstance(B.A, Dense)
    N = B.D[:, None] * B.A.gram(B.roots**2 if len(B.roots) else None) * B.D
    N[np.diag_indices_from(N)] += (B.damp * B.D) ** 2
    factorise, estimate = la.get_lapack_funcs(("potrf", "pocon"), (N,))
    size = np.abs(N).sum(axis=0).max()
    R, failed = factorise(N)
    if failed or not np.isfinite(size) or not estimate(R, size)[0] * _MOST_CONDITION > 1:
        raise SetUpFailed(Stop(Status.SINGULAR, "The columns are nearly dependent."))
    return lambda u, s: la.cho_solve((R, False), s, check_finite=False)


def svd(B: Design) -> Correction:
    """Find the rank with the columns scaled, and corrections of least norm in the user's x."""
    assert isinstance(B.A, Csr | Dense)
    matrix = (B.A.matrix if isinstance(B.A, Dense) else B.A.matrix.toarray()) * B.D
    if len(B.roots):
        matrix *= B.roots[:, None]
    if B.damp:
        matrix = np.vstack([matrix, np.diag(B.damp * B.D)])
    try:
        U, values, Vh = la.svd(matrix, full_matrices=False, overwrite_a=True)
    except (la.LinAlgError, ValueError) as error:
        raise SetUpFailed(Stop(Status.PRECONDITIONER_FAILED, f"{error}.")) from None
    rank = np.count_nonzero(values > NOISE / 2 * max(matrix.shape) ** 0.5 * values[0])
    Uh, values, V = U[:, :rank].conj().T, values[:rank], Vh[:rank].conj().T
    V[B.norms == 0] = 0
    if B.is_scaled and not B.damp and rank < np.count_nonzero(B.norms):
        # x lies in the range of D⁻¹V. Householder's QR wants the heavy rows first.
        order = np.argsort(B.D)
        Q, R = la.qr(V[order] / B.D[order, None], mode="economic")
        V[order] = la.solve_triangular(R, Q.conj().T).conj().T / B.D[order, None]

    def correction(u: Vector, s: Vector) -> Vector:
        return product(V, product(Uh, u) / values)

    return correction
