"""SciPy's `lsmr` and `lsqr`."""

import math
from typing import Any

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.inputs.checks import as_vector, is_matrix_free, is_sparse
from krylane.krylov.lsmr import lsmr as lsmr_steps
from krylane.operators.design import Design
from krylane.operators.wrapped import as_operator
from krylane.options import nonnegative

_EPSILON = float(np.finfo(float).eps)


def lsmr(
    A: Any, b: Any, damp: float = 0.0, atol: float = 1e-6, btol: float = 1e-6,
    conlim: float = 1e8, maxiter: int | None = None, show: bool = False, x0: Any = None,
) -> tuple[Vector, int, int, float, float, float, float, float]:  # fmt: skip
    """Minimise ‖b − A x‖² + damp² ‖x‖², as SciPy's `lsmr` does.

    Parameters
    ----------
    A : sparse matrix, array_like or LinearOperator, shape (m, n)
        The matrix.
    b : array_like, shape (m,)
        The data to fit.
    damp : float, default 0.0
        The strength of Tikhonov regularisation.
    atol, btol : float, default 1e-6
        The relative errors that A and b are taken to have. They set when the call stops.
    conlim : float, default 1e8
        The call stops if its estimate of A's condition number reaches this.
    maxiter : int, optional
        The most iterations.
    show : bool, default False
        Whether to print how the call ended.
    x0 : array_like, shape (n,), optional
        The start, which is zero by default.

    Returns
    -------
    tuple
        x, istop, itn, normr, normar, norma, conda and normx, with SciPy's meanings.

    Raises
    ------
    InputError
        If the shapes do not fit, or an entry is not finite.

    Examples
    --------
    >>> krylane.compat.lsmr([[1.0], [1.0]], [1.0, 3.0])[0].round(6).tolist()
    [2.0]
    """
    fit = _Fit(A, b, damp, x0)
    stop = fit.run(atol, btol, conlim, min(fit.B.A.shape) if maxiter is None else maxiter, show)
    norms = (fit.residual, fit.gradient, fit.norm, fit.condition, LOCAL.norm(fit.x))
    return fit.x, stop, fit.iterations, *norms


def lsqr(
    A: Any, b: Any, damp: float = 0.0, atol: float = 1e-6, btol: float = 1e-6,
    conlim: float = 1e8, iter_lim: int | None = None, show: bool = False,
    calc_var: bool = False, x0: Any = None,
) -> tuple[Vector, int, int, float, float, float, float, float, float, Vector]:  # fmt: skip
    """Minimise ‖b − A x‖² + damp² ‖x‖², as SciPy's `lsqr` does.

    Parameters
    ----------
    A : sparse matrix, array_like or LinearOperator, shape (m, n)
        The matrix.
    b : array_like, shape (m,)
        The data to fit.
    damp : float, default 0.0
        The strength of Tikhonov regularisation.
    atol, btol : float, default 1e-6
        The relative errors that A and b are taken to have. They set when the call stops.
    conlim : float, default 1e8
        The call stops if its estimate of A's condition number reaches this.
    iter_lim : int, optional
        The most iterations.
    show : bool, default False
        Whether to print how the call ended.
    calc_var : bool, default False
        Whether to estimate the diagonal of the inverse of the normal matrix.
    x0 : array_like, shape (n,), optional
        The start, which is zero by default.

    Returns
    -------
    tuple
        x, istop, itn, r1norm, r2norm, anorm, acond, arnorm, xnorm and var, with SciPy's meanings.

    Raises
    ------
    InputError
        If the shapes do not fit, or an entry is not finite.

    Examples
    --------
    >>> krylane.compat.lsqr([[1.0], [1.0]], [1.0, 3.0])[0].round(6).tolist()
    [2.0]
    """
    fit = _Fit(A, b, damp, x0, variances=calc_var)
    stop = fit.run(atol, btol, conlim, 2 * len(fit.x) if iter_lim is None else iter_lim, show)
    norms = (fit.misfit, fit.residual, fit.norm, fit.condition, fit.gradient, LOCAL.norm(fit.x))
    return fit.x, stop, fit.iterations, *norms, fit.variances


class _Fit:
    """LSMR under the stopping rules of Paige and Saunders, confirmed by true residuals."""

    def __init__(self, A: Any, b: Any, damp: float, x0: Any, variances: bool = False) -> None:
        operator = as_operator("A", A if is_matrix_free(A) or is_sparse(A) else np.atleast_2d(A))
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
        while self.gradient and limit and not stop:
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
