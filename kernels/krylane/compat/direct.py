"""SciPy's `spsolve` and `factorized`, by the method "direct"."""

import warnings
from collections.abc import Callable
from threading import Lock
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import MatrixRankWarning

from krylane.core.driver import Hooks
from krylane.errors import InputError, unknown_name
from krylane.inputs.checks import as_csr
from krylane.interface.calls import warn_unless_converged
from krylane.linear.solve.system import PreparedSystem
from krylane.options import Options
from krylane.result import Status

_DIRECT = Options(method="direct")
_ORDERINGS = ("NATURAL", "MMD_ATA", "MMD_AT_PLUS_A", "COLAMD")
_SINGULAR = (Status.SINGULAR, Status.INCONSISTENT)
#: The entries of a sparse b that are made dense at once.
_DENSE_ENTRIES = 2**24


def spsolve(A: Any, b: Any, permc_spec: str | None = None, use_umfpack: bool = True) -> Any:
    """Solve A x = b to rounding by a factorisation, as SciPy's `spsolve` does.

    Parameters
    ----------
    A : sparse matrix or array_like, shape (n, n)
        The matrix.
    b : array_like or sparse matrix, shape (n,) or (n, k)
        The right-hand side, or a column for each of several.
    permc_spec, use_umfpack : optional
        Accepted and ignored, since the ordering is always Krylane's own choice.

    Returns
    -------
    numpy.ndarray or sparse matrix
        The solution, which is sparse if b is sparse with several columns. For a singular A it is
        NaN, with a `MatrixRankWarning`.

    Raises
    ------
    InputError
        If the shapes do not fit, or an entry is not finite.
    MemoryError
        If the factors do not fit the memory.

    Examples
    --------
    >>> krylane.compat.spsolve([[4.0, 1.0], [1.0, 3.0]], [6.0, 7.0]).round(6).tolist()
    [1.0, 2.0]
    """
    if permc_spec is not None and str(permc_spec).upper() not in _ORDERINGS:
        raise unknown_name("permc_spec", permc_spec, _ORDERINGS)
    b = b if sp.issparse(b) else np.asanyarray(b)
    is_vector = b.ndim == 1 or b.shape[1:] == (1,)
    if is_vector or not sp.issparse(b):
        x = _solve(PreparedSystem(A, _DIRECT), b, once=True)
        return x.ravel() if is_vector else x
    system, b = PreparedSystem(A, _DIRECT), sp.csc_array(b)
    step = max(1, _DENSE_ENTRIES // max(b.shape[0], 1))
    parts = [sp.csc_array(_solve(system, b[:, k : k + step])) for k in range(0, b.shape[1], step)]
    kind = type(A) if sp.issparse(A) and A.format in ("csr", "csc") else sp.csc_array
    return kind(sp.hstack(parts) if parts else b)


def factorized(A: Any) -> Callable[[Any], np.ndarray]:
    """Factorise A for later solves, as SciPy's `factorized` does.

    Parameters
    ----------
    A : sparse matrix or array_like, shape (n, n)
        The matrix, which is copied.

    Returns
    -------
    callable
        A function that solves A x = b for a vector or for columns.

    Raises
    ------
    InputError
        If A is not square, or an entry is not finite.
    RuntimeError
        If A is singular.
    MemoryError
        If the factors do not fit the memory.

    Examples
    --------
    >>> solve = krylane.compat.factorized([[4.0, 1.0], [1.0, 3.0]])
    >>> solve([6.0, 7.0]).round(6).tolist()
    [1.0, 2.0]
    """
    matrix = as_csr("A", A)
    if matrix.shape[0] != (n := matrix.shape[1]):
        raise InputError(f"can only factor square matrices, and A has shape {matrix.shape}")
    system, turn = PreparedSystem(matrix, _DIRECT, copy=True), Lock()
    trial = system.solve(np.random.default_rng(0).standard_normal(n), _DIRECT, Hooks())
    if trial.status in _SINGULAR:
        raise RuntimeError(f"Factor is exactly singular: {trial.message}")
    if trial.status is Status.PRECONDITIONER_FAILED:
        raise MemoryError(trial.message)

    def solve(b: Any) -> np.ndarray:
        with turn:
            return _solve(system, b)

    return solve


def _solve(system: PreparedSystem, b: Any, *, once: bool = False) -> np.ndarray:
    result = system.solve_once(b, Hooks()) if once else system.solve(b, _DIRECT, Hooks())
    if result.status is Status.PRECONDITIONER_FAILED:
        raise MemoryError(result.message)
    columns = result.columns or [result]
    if any(each.status in _SINGULAR for each in columns):
        warnings.warn("Matrix is exactly singular", MatrixRankWarning, stacklevel=3)
        return np.full_like(result.x, np.nan)
    # With rows in unlike units the residual's norm cannot pass, though each row is solved.
    if all(each.converged or each.status is Status.ROUNDING_LIMIT for each in columns):
        return result.x
    return warn_unless_converged(result).x
