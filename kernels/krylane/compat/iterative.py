"""SciPy's Krylov solvers."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from krylane import operators
from krylane.core.driver import Hooks
from krylane.core.space import LOCAL, Vector
from krylane.errors import InputError, unknown_name
from krylane.inputs.checks import as_vector, is_matrix_free, is_sparse
from krylane.linear.solve.system import PreparedSystem
from krylane.operators.wrapped import as_operator
from krylane.options import Options, nonnegative
from krylane.result import Progress, Result, Status

Observer = Callable[[Any], Any] | None
_NOT_REACHED = (Status.MAX_ITERATIONS, Status.ROUNDING_LIMIT, Status.STAGNATED, Status.INCONSISTENT)


def cg(
    A: Any, b: Any, x0: Any = None, *, rtol: float = 1e-5, atol: float = 0.0,
    maxiter: int | None = None, M: Any = None, callback: Observer = None,
) -> tuple[Vector, int]:  # fmt: skip
    """Solve a symmetric and definite system by conjugate gradients, as SciPy's `cg` does.

    Parameters
    ----------
    A : sparse matrix, array_like or LinearOperator, shape (n, n)
        The matrix.
    b : array_like, shape (n,)
        The right-hand side.
    x0 : array_like, shape (n,), optional
        The start, which is zero by default.
    rtol, atol : float, default 1e-5 and 0.0
        The call stops when ‖b − A x‖ ≤ max(rtol ‖b‖, atol).
    maxiter : int, optional
        The most iterations.
    M : sparse matrix, array_like or LinearOperator, optional
        An approximation of the inverse of A.
    callback : callable, optional
        Gets x after each iteration.

    Returns
    -------
    x : numpy.ndarray
        The best point found.
    info : int
        0 if the recomputed residual passes, the iterations spent if not, or −1 after a breakdown.

    Raises
    ------
    InputError
        If the shapes do not fit, or an entry is not finite.

    Examples
    --------
    >>> x, info = krylane.compat.cg([[4.0, 1.0], [1.0, 3.0]], [6.0, 7.0])
    >>> x.round(4).tolist(), info
    ([1.0, 2.0], 0)
    """
    return _Run("cg", A, b, x0, M, rtol=rtol, atol=atol).whole(maxiter, 10, callback)


def bicgstab(
    A: Any, b: Any, x0: Any = None, *, rtol: float = 1e-5, atol: float = 0.0,
    maxiter: int | None = None, M: Any = None, callback: Observer = None,
) -> tuple[Vector, int]:  # fmt: skip
    """Solve any square system by BiCGStab, as SciPy's `bicgstab` does.

    Parameters
    ----------
    A : sparse matrix, array_like or LinearOperator, shape (n, n)
        The matrix.
    b : array_like, shape (n,)
        The right-hand side.
    x0 : array_like, shape (n,), optional
        The start, which is zero by default.
    rtol, atol : float, default 1e-5 and 0.0
        The call stops when ‖b − A x‖ ≤ max(rtol ‖b‖, atol).
    maxiter : int, optional
        The most iterations.
    M : sparse matrix, array_like or LinearOperator, optional
        An approximation of the inverse of A.
    callback : callable, optional
        Gets x after each iteration.

    Returns
    -------
    x : numpy.ndarray
        The best point found.
    info : int
        0 if the recomputed residual passes, the iterations spent if not, or −1 after a breakdown.

    Raises
    ------
    InputError
        If the shapes do not fit, or an entry is not finite.

    Examples
    --------
    >>> x, info = krylane.compat.bicgstab([[4.0, 1.0], [1.0, 3.0]], [6.0, 7.0])
    >>> x.round(4).tolist(), info
    ([1.0, 2.0], 0)
    """
    return _Run("bicgstab", A, b, x0, M, rtol=rtol, atol=atol).whole(maxiter, 10, callback)


def minres(
    A: Any, b: Any, x0: Any = None, *, rtol: float = 1e-5, shift: float = 0.0,
    maxiter: int | None = None, M: Any = None, callback: Observer = None,
    show: bool = False, check: bool = False,
) -> tuple[Vector, int]:  # fmt: skip
    """Solve the symmetric system (A − shift·I) x = b by MINRES, as SciPy's `minres` does.

    Parameters
    ----------
    A : sparse matrix, array_like or LinearOperator, shape (n, n)
        The matrix.
    b : array_like, shape (n,)
        The right-hand side.
    x0 : array_like, shape (n,), optional
        The start, which is zero by default.
    rtol : float, default 1e-5
        The call stops when the residual's norm is at most rtol ‖b‖.
    shift : float, default 0.0
        What is subtracted from the diagonal.
    maxiter : int, optional
        The most iterations.
    M : sparse matrix, array_like or LinearOperator, optional
        An approximation of the inverse of A.
    callback : callable, optional
        Gets x after each iteration.
    show : bool, default False
        Whether to print how the call ended.
    check : bool, default False
        Whether to raise if A or M is not symmetric.

    Returns
    -------
    x : numpy.ndarray
        The best point found.
    info : int
        0 if the recomputed residual passes, the iterations spent if not, or −1 after a breakdown.

    Raises
    ------
    InputError
        If the shapes do not fit, or an entry is not finite.

    Examples
    --------
    >>> x, info = krylane.compat.minres([[4.0, 1.0], [1.0, 3.0]], [6.0, 7.0])
    >>> x.round(4).tolist(), info
    ([1.0, 2.0], 0)
    """
    if shift:
        A = operators.Sum((A, operators.Diagonal(np.full(as_operator("A", A).shape[0], -shift))))
    run = _Run("minres", A, b, x0, M, rtol=rtol)
    if check and M is not None:
        u, v = np.random.default_rng(0).standard_normal((2, len(run.b)))
        Mu, Mv = (aslinearoperator(M) @ each for each in (u, v))
        if abs(np.vdot(Mu, v) - np.vdot(u, Mv)) > 1e-6 * np.linalg.norm(Mu) * np.linalg.norm(v):
            raise InputError("non-symmetric preconditioner")
    x, info = run.whole(maxiter, 5, callback)
    if check and run.result.status is Status.NOT_SYMMETRIC:
        raise InputError("non-symmetric matrix")
    if show:
        print(run.result.message)
    return x, info


def gmres(
    A: Any, b: Any, x0: Any = None, *, rtol: float = 1e-5, atol: float = 0.0,
    restart: int | None = None, maxiter: int | None = None, M: Any = None,
    callback: Observer = None, callback_type: str | None = None,
) -> tuple[Vector, int]:  # fmt: skip
    """Solve any square system by restarted GMRES, as SciPy's `gmres` does.

    Parameters
    ----------
    A : sparse matrix, array_like or LinearOperator, shape (n, n)
        The matrix.
    b : array_like, shape (n,)
        The right-hand side.
    x0 : array_like, shape (n,), optional
        The start, which is zero by default.
    rtol, atol : float, default 1e-5 and 0.0
        The call stops when ‖b − A x‖ ≤ max(rtol ‖b‖, atol).
    restart : int, default 20
        The iterations in a cycle.
    maxiter : int, optional
        The most cycles, or with a "legacy" callback the most iterations.
    M : sparse matrix, array_like or LinearOperator, optional
        An approximation of the inverse of A.
    callback : callable, optional
        Gets what `callback_type` says.
    callback_type : {'x', 'pr_norm', 'legacy'}, optional
        With 'x' it gets x after each cycle, and otherwise the relative residual at each iteration.

    Returns
    -------
    x : numpy.ndarray
        The best point found.
    info : int
        0 if the recomputed residual passes, the cycles spent if not, or −1 after a breakdown.

    Raises
    ------
    InputError
        If the shapes do not fit, or an entry is not finite.

    Examples
    --------
    >>> x, info = krylane.compat.gmres([[4.0, 1.0], [1.0, 3.0]], [6.0, 7.0])
    >>> x.round(4).tolist(), info
    ([1.0, 2.0], 0)
    """
    if callback and callback_type is None:
        advice = 'gmres called without specifying `callback_type`; "legacy" is assumed, as in SciPy'
        warnings.warn(advice, DeprecationWarning, stacklevel=2)
    kind = "legacy" if callback_type is None else callback_type
    if kind not in ("x", "pr_norm", "legacy"):
        raise unknown_name("callback_type", kind, ("x", "pr_norm", "legacy"))
    run = _Run("gmres", A, b, x0, M, rtol=rtol, atol=atol, restart=restart or 20)
    n, reference = len(run.b), LOCAL.norm(run.b)
    cycles, length = 10 * n if maxiter is None else maxiter, max(1, min(restart or 20, n))
    if callback and kind == "x":
        for cycle in range(1, cycles + 1):
            x, info = run.go(length, Hooks())
            if run.result.iterations:
                callback(x)
            if run.result.status is not Status.MAX_ITERATIONS:
                return x, cycle if info > 0 else info
        return run.go(0, Hooks())[0], max(cycles, 1)

    def tell(progress: Progress) -> None:
        if callback and progress.iteration:
            callback(np.float64(progress.residual_norm / reference))

    length = 1 if callback and kind == "legacy" else length
    x, info = run.go(cycles * length, Hooks(callback=tell if callback else None))
    return x, math.ceil(info / length) if info > 0 else info


class _Run:
    def __init__(self, method: str, A: Any, b: Any, x0: Any, M: Any, **given: Any) -> None:
        if M is None and hasattr(A, "psolve"):
            M = LinearOperator(A.shape, A.psolve, dtype=A.dtype)
        atol, given["rtol"] = (np.asarray(given.get(name, 0.0)).item() for name in ("atol", "rtol"))
        given["atol"] = 1e307 if atol == math.inf else nonnegative("atol", atol)
        given["rtol"] = min(given["rtol"], 1e100)
        given |= {"method": method, "preconditioner": "none" if M is None else M}
        self.options = Options.checked("solve", given)
        self.system = PreparedSystem(
            A if is_matrix_free(A) or is_sparse(A) else np.atleast_2d(A), self.options, strict=False
        )
        self.b = as_vector("b", b, self.system.shape[0])
        if isinstance(x0, str):
            if x0 != "Mb":
                raise unknown_name("x0", x0, ("Mb",))
            x0 = self.b if M is None else aslinearoperator(M) @ self.b
        self.x = None if x0 is None else as_vector("x0", x0, len(self.b))
        self.result: Result

    def whole(
        self, maxiter: int | None, per_unknown: int, callback: Observer
    ) -> tuple[Vector, int]:
        hooks = Hooks(checkpoint=callback, checkpoint_seconds=0.0)
        return self.go(per_unknown * len(self.b) if maxiter is None else maxiter, hooks)

    def go(self, iterations: int, hooks: Hooks) -> tuple[Vector, int]:
        """Go on from the current x."""
        limit = Options.checked("solve", {"max_iterations": iterations}).max_iterations
        options = replace(self.options, x0=self.x, max_iterations=limit)
        self.result = result = self.system.solve(self.b, options, hooks)
        self.x = result.x
        failure = max(result.iterations, 1) if result.status in _NOT_REACHED else -1
        return result.x, 0 if result.converged else failure
