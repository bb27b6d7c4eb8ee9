"""The covariance of a fit, s² (JᴴJ)⁻¹, with s² the squared misfit per degree of freedom."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from krylane.core.driver import Hooks
from krylane.errors import InputError, with_warning
from krylane.linear.lstsq.problem import check_least_squares
from krylane.linear.solve.system import PreparedSystem
from krylane.operators.base import Operator
from krylane.operators.products import times
from krylane.optimize.objective import EPSILON
from krylane.optimize.steps.gauss_newton import scaled_rows
from krylane.options import Options
from krylane.problems import LARGEST_COVARIANCE, LeastSquares
from krylane.result import Result

#: Rows are taken into the triangular factor in blocks of about this many entries.
_BLOCK_ENTRIES = 4_000_000
#: An unknown with this much of a unit null vector is not determined.
_IN_NULL_SPACE = 1e-6
#: The shift of a singular JᴴJ with a unit diagonal, and the share of a variance that it may decide.
_SHIFT, _DECIDED = 1e-10, 1e-3
_NAMED = 5


class Inverse(NamedTuple):
    """(JᴴJ)⁻¹, which is infinite in the rows and columns of the `undetermined` unknowns."""

    matrix: Any
    undetermined: np.ndarray


def check_affordable(J: Any) -> None:
    if isinstance(J, Operator) and J.shape[1] > LARGEST_COVARIANCE:
        raise InputError(
            f"the covariance of more than {LARGEST_COVARIANCE} unknowns needs a sparse or dense "
            "matrix, not an operator"
        )


def with_covariance(result: Result, inverse: Inverse, freedom: int) -> Result:
    """`result.fun` is half the squared misfit."""
    matrix, undetermined = inverse
    assert result.fun is not None
    covariance = matrix * (2 * result.fun / freedom if freedom > 0 else np.inf)
    entries = covariance.data if sp.issparse(covariance) else covariance
    entries[~np.isfinite(entries)] = np.inf
    message = result.message
    if freedom <= 0:
        message = with_warning(message, "A covariance needs more residuals than unknowns.")
    elif len(undetermined):
        names = ", ".join(f"x[{k}]" for k in undetermined[:_NAMED])
        names += ", ..." * (len(undetermined) > _NAMED)
        doubt = f"The data do not determine {names}, whose covariance is infinite."
        message = with_warning(message, doubt)
    return replace(result, covariance=covariance, message=message)


def with_linear_covariance(
    problem: LeastSquares, solve: Callable[[], Result], hooks: Hooks
) -> Result:
    """Call `solve`, and add the covariance. Damping counts as a further row for each unknown."""
    if np.ndim(problem.damp):
        raise InputError("covariance takes one value of damp")
    A, _, weights, damp = check_least_squares(problem)
    J = getattr(A, "matrix", A)
    check_affordable(J)
    result, (m, n) = solve(), A.shape
    if weights is not None:
        J, m = scaled_rows(J, np.sqrt(weights)), int(np.count_nonzero(weights))
    with np.errstate(all="ignore"):
        inverse, freedom = normal_inverse(J, hooks, damp.item()), m if damp.any() else m - n
        if not result.columns:
            return with_covariance(result, inverse, freedom)
        columns = tuple(with_covariance(each, inverse, freedom) for each in result.columns)
        message = with_covariance(result, inverse, freedom).message
    return replace(result, columns=columns, message=message)


def normal_inverse(J: Any, hooks: Hooks, damp: float = 0.0, accuracy: float = 0.0) -> Inverse:
    """Invert JᴴJ + damp² I. `accuracy` is that of J's entries, if they are not exact."""
    n = J.shape[1]
    if sp.issparse(J) and n > LARGEST_COVARIANCE:
        return _on_pattern(sp.csr_array(J), damp, hooks)
    if isinstance(J, Operator):
        J = times(J, np.eye(n, dtype=J.dtype))
    R, height = damp * np.eye(n), max(n, _BLOCK_ENTRIES // max(n, 1))
    for first in range(0, J.shape[0], height):  # JᴴJ itself would lose half the digits
        rows = J[first : first + height]
        R = np.linalg.qr(np.vstack([R, rows.toarray() if sp.issparse(rows) else rows]), "r")  # type: ignore[assignment]
    norms = np.linalg.norm(R, axis=0)
    norms[norms == 0] = 1.0
    _, values, Vh = np.linalg.svd(R / norms)
    kept = values > max(EPSILON * max(J.shape), accuracy) * values.max(initial=0.0)
    half = Vh[kept] / values[kept, None] / norms
    matrix = half.conj().T @ half
    undetermined = np.flatnonzero(np.linalg.norm(Vh[~kept], axis=0) > _IN_NULL_SPACE)
    matrix[undetermined] = matrix[:, undetermined] = np.inf
    return Inverse(matrix, undetermined)


def _selected_inverse(N: sp.csr_array, shift: float, hooks: Hooks) -> sp.csr_array:
    (shifted := N.copy()).setdiag(N.diagonal() + shift)
    return PreparedSystem(shifted, Options(method="direct")).selected_inverse(hooks)


def _on_pattern(J: sp.csr_array, damp: float, hooks: Hooks) -> Inverse:
    n = J.shape[1]
    norms = np.sqrt((abs(J) ** 2).sum(axis=0) + damp**2)
    norms[norms == 0] = 1.0
    B = J @ sp.diags_array(1 / norms)
    # Entries that cancel belong to the pattern too.
    ones = sp.csr_array((np.ones(J.nnz), J.indices, J.indptr), J.shape)
    pattern = sp.coo_array(ones.T @ ones + sp.eye_array(n))
    shifts = (damp / norms) ** 2
    N = sp.coo_array(B.conj().T @ B + sp.diags_array(shifts))
    places = np.r_[N.row, pattern.row], np.r_[N.col, pattern.col]
    N = sp.csr_array((np.r_[N.data, np.zeros(pattern.nnz)], places), (n, n))
    try:
        matrix, is_lost = _selected_inverse(N, 0.0, hooks), np.zeros(n, bool)
    except InputError:  # it is singular, and the variances that a shift decides mean nothing
        matrix, other = (_selected_inverse(N, k * _SHIFT, hooks) for k in (1, 2))
        is_lost = np.abs(other.diagonal() / matrix.diagonal() - 1) > _DECIDED
    rows = np.repeat(np.arange(n), np.diff(matrix.indptr))
    matrix.data /= norms[rows] * norms[matrix.indices]
    matrix.data[is_lost[rows] | is_lost[matrix.indices]] = np.inf
    return Inverse(matrix, np.flatnonzero(is_lost))
