"""Checking a linear least-squares problem."""

from typing import NamedTuple

import numpy as np

from krylane.core.space import Vector
from krylane.errors import InputError
from krylane.inputs.checks import as_columns, as_vector, is_matrix_free
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.dense import as_matrix
from krylane.operators.wrapped import RealRows, Wrapped, as_operator
from krylane.options import nonnegative
from krylane.problems import LeastSquares


class CheckedLeastSquares(NamedTuple):
    A: Operator
    #: One column a right-hand side.
    b: np.ndarray
    weights: Vector | None
    damp: float


def check_least_squares(problem: LeastSquares) -> CheckedLeastSquares:
    """Check everything but the bounds."""
    has_entries = not (isinstance(problem.A, Operator) or is_matrix_free(problem.A))
    A, weights = (as_matrix if has_entries else as_operator)("A", problem.A), None
    if problem.weights is not None:
        weights = as_vector("weights", problem.weights, A.shape[0], real=True)
        if (negative := weights < 0).any():
            raise InputError(f"weights[{negative.argmax()}] is negative; weights are zero or more")
    b, damp = as_columns("b", problem.b, A.shape[0]), nonnegative("damp", problem.damp)
    if b.dtype.kind == "c" and isinstance(A, Wrapped) and RealRows.suits(A):
        A, b = RealRows(A), np.vstack([b.real, b.imag])
        weights = None if weights is None else np.tile(weights, 2)
    return CheckedLeastSquares(A.tidied() if isinstance(A, Csr) else A, b, weights, damp)
