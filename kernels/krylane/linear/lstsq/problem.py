"""Checking a linear least-squares problem."""

from typing import NamedTuple

import numpy as np

from krylane.core.driver import Stop
from krylane.core.space import LOCAL, Vector
from krylane.errors import InputError
from krylane.inputs.checks import as_columns, as_vector, is_matrix_free
from krylane.linear.solve.structure import assembled_if_sparse
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.dense import as_matrix
from krylane.operators.products import applied
from krylane.operators.structured import Structured
from krylane.operators.wrapped import RealRows, Wrapped, as_operator
from krylane.options import damping
from krylane.problems import LeastSquares
from krylane.result import Status

#: An adjoint may be off by this share, as products in single precision or by differences are.
_ADJOINT_ERROR = 1e-4


class CheckedLeastSquares(NamedTuple):
    A: Operator
    #: One column a right-hand side.
    b: np.ndarray
    weights: Vector | None
    #: One value, or each of a list.
    damps: Vector


def check_least_squares(problem: LeastSquares) -> CheckedLeastSquares:
    """Check everything but the bounds."""
    has_entries = not (isinstance(problem.A, Operator) or is_matrix_free(problem.A))
    A, weights = (as_matrix if has_entries else as_operator)("A", problem.A), None
    if isinstance(A, Structured):
        A = assembled_if_sparse(A)
    if problem.weights is not None:
        weights = as_vector("weights", problem.weights, A.shape[0], real=True)
        if (negative := weights < 0).any():
            raise InputError(f"weights[{negative.argmax()}] is negative; weights are zero or more")
    b, damps = as_columns("b", problem.b, A.shape[0]), np.atleast_1d(damping(problem.damp))
    if np.ndim(problem.damp):
        if b.shape[1] != 1:
            raise InputError(f"a list of damp values needs one b, not {b.shape[1]} columns")
        b = np.broadcast_to(b, (len(b), len(damps)))
    if b.dtype.kind == "c" and isinstance(A, Wrapped) and RealRows.suits(A):
        A, b = RealRows(A), np.vstack([b.real, b.imag])
        weights = None if weights is None else np.tile(weights, 2)
    return CheckedLeastSquares(A.tidied() if isinstance(A, Csr) else A, b, weights, damps)


def wrong_adjoint(A: Operator) -> Stop | None:
    """Test with two products that u · A v = Aᴴu · v, and say so if it does not hold."""
    generator = np.random.default_rng(0)
    u, v = (generator.standard_normal(n * A.dtype.itemsize // 8).view(A.dtype) for n in A.shape)
    image, back = applied(A, False, v), applied(A, True, u)
    # Each inner product is about as large as the norm of its product.
    size = max(LOCAL.norm(image), LOCAL.norm(back))
    difference = abs((LOCAL.dot(u, image) - LOCAL.dot(back, v)).real)
    if not difference > _ADJOINT_ERROR * size:
        return None
    return Stop(
        Status.NOT_SYMMETRIC,
        f"A's rmatvec is not the adjoint of its matvec: for random vectors, u · matvec(v) and "
        f"rmatvec(u) · v differ by {difference / size:.1g} of their size. x is not the best fit.",
    )
