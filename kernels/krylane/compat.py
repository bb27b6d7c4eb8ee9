"""SciPy's iterative solvers by their own signatures and return values, run by Krylane.

Success is reported only for a recomputed residual. docs/scipy.md lists every difference.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from krylane import operators
from krylane.checks import as_vector, is_matrix_free
from krylane.driver import Hooks
from krylane.errors import InputError, unknown_name
from krylane.krylov.lsmr import lsmr as lsmr_steps
from krylane.linear.system import PreparedSystem
from krylane.operators.design import Design
from krylane.operators.wrapped import as_operator
from krylane.options import Options, nonnegative
from krylane.result import Progress, Result, Status
from krylane.space import LOCAL, Vector

__all__ = ["bicgstab", "cg", "gmres", "lsmr", "lsqr", "minres"]

Observer = Callable[[Any], Any] | None
_EPSILON = float(np.finfo(float).eps)
_NOT_REACHED = (Status.MAX_ITERATIONS, Status.ROUNDING_LIMIT, Status.STAGNATED, Status.INCONSISTENT)


def cg(
    A: Any, b: Any, x0: Any = None, *, rtol: float = 1e-5, atol: float = 0.0,
    maxiter: int | None = None, M: Any = None, callback: Observer = None,
) -> tuple[Vector, int]:  # fmt: skip
    """Conjugate gradients. Returns x and info: 0, the iterations spent, or −1 for a breakdown."""
    return _Run("cg", A, b, x0, M, rtol=rtol, atol=atol).whole(maxiter, 10, callback)


def bicgstab(
    A: Any, b: Any, x0: Any = None, *, rtol: float = 1e-5, atol: float = 0.0,
    maxiter: int | None = None, M: Any = None, callback: Observer = None,
) -> tuple[Vector, int]:  # fmt: skip
    """BiCGStab. Returns x and info, as `cg` does."""
    return _Run("bicgstab", A, b, x0, M, rtol=rtol, atol=atol).whole(maxiter, 10, callback)


def minres(
    A: Any, b: Any, x0: Any = None, *, rtol: float = 1e-5, shift: float = 0.0,
    maxiter: int | None = None, M: Any = None, callback: Observer = None,
    show: bool = False, check: bool = False,
) -> tuple[Vector, int]:  # fmt: skip
    """MINRES on (A − shift·I) x = b. Returns x and info, as `cg` does."""
    if shift:
        A = operators.Sum((A, operators.Diagonal(np.full(as_operator("A", A).shape[0], -shift))))
    run = _Run("minres", A, b, x0, M, rtol=rtol)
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
    """Restarted GMRES. `maxiter` counts cycles, or with a "legacy" callback iterations."""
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
            A if is_matrix_free(A) or sp.issparse(A) else np.atleast_2d(A), self.options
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


def lsmr(
    A: Any, b: Any, damp: float = 0.0, atol: float = 1e-6, btol: float = 1e-6,
    conlim: float = 1e8, maxiter: int | None = None, show: bool = False, x0: Any = None,
) -> tuple[Vector, int, int, float, float, float, float, float]:  # fmt: skip
    """Returns x, istop, itn, normr, normar, norma, conda and normx."""
    fit = _Fit(A, b, damp, x0)
    stop = fit.run(atol, btol, conlim, min(fit.B.A.shape) if maxiter is None else maxiter, show)
    norms = (fit.residual, fit.gradient, fit.norm, fit.condition, LOCAL.norm(fit.x))
    return fit.x, stop, fit.iterations, *norms


def lsqr(
    A: Any, b: Any, damp: float = 0.0, atol: float = 1e-6, btol: float = 1e-6,
    conlim: float = 1e8, iter_lim: int | None = None, show: bool = False,
    calc_var: bool = False, x0: Any = None,
) -> tuple[Vector, int, int, float, float, float, float, float, float, Vector]:  # fmt: skip
    """Returns x, istop, itn, r1norm, r2norm, anorm, acond, arnorm, xnorm and var."""
    fit = _Fit(A, b, damp, x0, variances=calc_var)
    stop = fit.run(atol, btol, conlim, 2 * len(fit.x) if iter_lim is None else iter_lim, show)
    norms = (fit.misfit, fit.residual, fit.norm, fit.condition, fit.gradient, LOCAL.norm(fit.x))
    return fit.x, stop, fit.iterations, *norms, fit.variances


class _Fit:
    """LSMR under the stopping rules of Paige and Saunders, confirmed by true residuals."""

    def __init__(self, A: Any, b: Any, damp: float, x0: Any, variances: bool = False) -> None:
        operator = as_operator("A", A if is_matrix_free(A) or sp.issparse(A) else np.atleast_2d(A))
        (m, n), b = operator.shape, as_vector("b", np.squeeze(b), operator.shape[0])
        start = np.zeros(n) if x0 is None or not b.any() else as_vector("x0", x0, n)
        self.x = self._start = start.astype(np.result_type(start, b, operator.dtype))
        self._reference, self._b = LOCAL.norm(b), np.zeros(m, self.x.dtype)
        if start.any():
            operator.apply(self._start, self._b)
        LOCAL.update(1.0, b, -1.0, self._b)
        self.B = Design(operator, None, nonnegative("damp", abs(damp)), scale=False)
        self._unit = float(self.B.D[0]) if n else 1.0  # B is this multiple of [A; damp]
        self._wants_variances, self.variances = variances, np.zeros(n)
        self.iterations, self.norm, self._inverse_norm = 0, 0.0, 0.0
        self.residual = self.misfit = self.gradient = 0.0

    @property
    def condition(self) -> float:
        return self.norm * self._inverse_norm

    def run(self, atol: float, btol: float, conlim: float, limit: int, show: bool) -> int:
        y = np.zeros_like(self.x)
        u, gradient = self._measure(y)
        stop, steps = 0, lsmr_steps(self.B, y, u, gradient * self._unit, self._observe)
        while self.gradient and not stop:
            step = next(steps, None) if self.iterations < limit else None
            self.iterations += step is not None
            if step:
                self.gradient, self.x = step.residual_norm, self._start + self._unit * y
            if not step or self._verdict(atol, btol, conlim):
                estimate, _ = self.residual, self._measure(y)
                stop = self._verdict(atol, btol, conlim)
                if not (stop or step):  # the limit, or a Krylov space used up by rounding
                    stop = 7 if self.iterations >= limit else 6
                self.residual = self.residual if stop else estimate
        if show:
            print(f"istop {stop} after {self.iterations} iterations, residual {self.residual:.3e}")
        return stop

    def _observe(self, alpha: float, beta: float, rho: float, h: Vector) -> None:
        self.norm = math.hypot(self.norm, alpha / self._unit, beta / self._unit)
        self._inverse_norm = math.hypot(self._inverse_norm, LOCAL.norm(h) * self._unit / rho)
        self.residual *= beta / rho  # LSQR's, which is a little below LSMR's
        if self._wants_variances:
            self.variances += np.abs(h * (self._unit / rho)) ** 2

    def _measure(self, y: Vector) -> tuple[Vector, Vector]:
        u, gradient = self.B.residual(self._b, self._unit * y)
        self.residual, self.gradient = LOCAL.norm(u), LOCAL.norm(gradient)
        self.misfit = LOCAL.norm(u[: len(self._b)])
        return u, gradient

    def _verdict(self, atol: float, btol: float, conlim: float) -> int:
        """Return SciPy's istop, 1 to 6, or 0 to go on."""
        size = self.norm * LOCAL.norm(self.x)
        tests = (
            self.residual <= btol * self._reference + atol * size,
            self.gradient <= atol * self.norm * self.residual,
            0 < conlim <= self.condition,
            self.residual <= _EPSILON * (self._reference + size),
            self.gradient <= _EPSILON * self.norm * self.residual,
            self.condition >= 1 / _EPSILON,
        )
        return tests.index(True) + 1 if any(tests) else 0
