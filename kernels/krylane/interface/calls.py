"""The public calls, written once for the library and for the client."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any

from krylane.errors import ConvergenceWarning, InputError, warning_in
from krylane.inputs.arguments import with_arguments
from krylane.interface.advice import warn, warn_if_approximation
from krylane.interface.documented_options import takes_options
from krylane.options import Options
from krylane.problems import (
    LeastSquares,
    LinearModel,
    LinearSystem,
    Minimization,
    NonlinearLeastSquares,
    NonlinearSystem,
    Problem,
    Quadratic,
)
from krylane.result import Progress, Result

Callback = Callable[[Progress], Any] | None


def check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one Progress, not {callback!r:.80}")


def warn_unless_converged(result: Result) -> Result:
    """Pass a Result on to the user, with a warning at the user's own line if it is in doubt."""
    if not result.converged or warning_in(result.message):
        warn(f"{result.status}: {result.message}", ConvergenceWarning)
    return result


def _as_tuple(args: Any) -> tuple[Any, ...]:
    """As for SciPy's `minimize` and `root`, what is not a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def _switch(name: str, value: Any) -> bool:
    if not (isinstance(value, Hashable) and value in (True, False)):
        raise InputError(f"{name} must be True or False, not {value!r:.80}")
    return bool(value)


class Calls(ABC):
    """Turns each call's arguments into a problem and options, for `_execute` to run."""

    @abstractmethod
    def _execute(self, problem: Problem, options: Options, callback: Callback) -> Result: ...

    def _call(self, problem: Problem, callback: Callback, options: dict[str, Any]) -> Result:
        check_callback(callback)
        checked = Options.checked(problem.call, options)
        if isinstance(problem, LinearSystem):
            warn_if_approximation(problem.A, checked)
        return warn_unless_converged(self._execute(problem, checked, callback))

    @takes_options("solve")
    def solve(self, A: Any, b: Any, *, callback: Callback = None, **options: Any) -> Result:
        """Solve the square system A x = b.

        The call converges when ‖b − A x‖ ≤ max(rtol ‖b‖, atol), and any field on a much smaller
        scale than the rest is solved too. Unless they are named, the method and the preconditioner
        are chosen from the properties of A.

        Parameters
        ----------
        A : sparse matrix, array_like or operator, shape (n, n)
            Real or complex. An operator is a `LinearOperator` or one of `krylane.operators`.
        b : array_like, shape (n,) or (n, k)
            The right-hand side, or a column for each of several.
        callback : callable, optional
            Gets a `Progress` at the start and after each iteration. Returning True stops the call.

        Returns
        -------
        Result
            The solution `x` in the shape of b, and whether it has `converged`.

        Raises
        ------
        InputError
            If the shapes do not fit, an entry is not finite, or an option is not valid.

        Warns
        -----
        ConvergenceWarning
            If the call does not converge. The result then holds the best point and the cause.

        Examples
        --------
        >>> import krylane
        >>> result = krylane.solve([[4.0, 1.0], [1.0, 3.0]], [6.0, 7.0])
        >>> result.converged, result.x.round(6).tolist()
        (True, [1.0, 2.0])
        """
        return self._call(LinearSystem(A, b), callback, options)

    @takes_options("lstsq")
    def lstsq(
        self,
        A: Any,
        b: Any,
        *,
        damp: Any = 0.0,
        weights: Any = None,
        bounds: Any = None,
        covariance: bool = False,
        callback: Callback = None,
        **options: Any,
    ) -> Result:
        """Minimise Σ weightsᵢ |b − A x|ᵢ² + damp² ‖x‖².

        An underdetermined problem gets the answer of least norm. With W = diag(weights), the call
        converges when ‖AᴴW(b − A x) − damp² x‖ ≤ max(rtol ‖AᴴW b‖, atol) and x is accurate.

        Parameters
        ----------
        A : sparse matrix, array_like or operator, shape (m, n)
            Real or complex. A `LinearOperator` needs `rmatvec`.
        b : array_like, shape (m,) or (m, k)
            The data to fit, or a column for each of several fits.
        damp : float or list of float, default 0.0
            The strength of Tikhonov regularisation. With a list, b must be one vector, and x has a
            column for each value.
        weights : array_like, shape (m,), optional
            A weight of zero or more for each row's square.
        bounds : scipy.optimize.Bounds, (lower, upper) or sequence of pairs, optional
            Limits on a real x. None stands for no limit.
        covariance : bool, default False
            Whether `result.covariance` is to hold the covariance of x, as `curve_fit` estimates
            it. For a large sparse problem it holds the entries on the pattern of AᴴA.
        callback : callable, optional
            Gets a `Progress` at the start and after each iteration. Returning True stops the call.

        Returns
        -------
        Result
            The solution `x`, and whether it has `converged`.

        Raises
        ------
        InputError
            If the shapes do not fit, an entry is not finite, or an option is not valid.

        Warns
        -----
        ConvergenceWarning
            If the call does not converge. The result then holds the best point and the cause.

        Examples
        --------
        >>> import krylane
        >>> line = krylane.lstsq([[1, 0], [1, 1], [1, 2]], [1.0, 2.0, 4.0])
        >>> line.x.round(3).tolist()
        [0.833, 1.5]
        """
        problem = LeastSquares(
            A,
            b,
            damp=damp,
            weights=weights,
            bounds=bounds,
            covariance=_switch("covariance", covariance),
        )
        return self._call(problem, callback, options)

    @takes_options("minimize")
    def minimize(
        self,
        fun: Any,
        x0: Any = None,
        args: Any = (),
        *,
        jac: Any = None,
        hessp: Any = None,
        hess: Any = None,
        bounds: Any = None,
        constraints: Any = None,
        projection: Any = None,
        callback: Callback = None,
        **options: Any,
    ) -> Result:
        """Find a local minimum of a function, a `LinearModel` or a `Quadratic`.

        The call converges when the gradient's norm has fallen by `rtol` and x is accurate. Under
        bounds, constraints or a projection, the norm is that of the KKT residual.

        Parameters
        ----------
        fun : callable, LinearModel or Quadratic
            `fun(x, *args)` returns one number, which is NaN or infinite outside its domain.
        x0 : array_like, shape (n,)
            The starting point. An objective that is data starts from zero without it.
        args : tuple, optional
            Passed on to `fun` and its derivatives, after their own arguments.
        jac : callable or bool, optional
            `jac(x)` returns the gradient, and True says that `fun` returns (f, gradient).
            Without it, the gradient is taken by differences.
        hessp : callable, optional
            `hessp(x, v)` returns the Hessian times v.
        hess : callable, optional
            `hess(x)` returns the Hessian as a dense or sparse matrix, or as an operator.
        bounds : scipy.optimize.Bounds, (lower, upper) or sequence of pairs, optional
            Limits on x. None stands for no limit.
        constraints : LinearConstraint, NonlinearConstraint, dict or list of them, optional
            As for `scipy.optimize.minimize`.
        projection : callable, optional
            `projection(x)` returns the nearest point of a convex set in which x must lie.
        callback : callable, optional
            Gets a `Progress` at the start and after each iteration. Returning True stops the call.

        Returns
        -------
        Result
            The best point `x`, its value `fun`, the `evaluations` and any `multipliers`.

        Raises
        ------
        InputError
            If an argument or a function's value has the wrong form, or the method cannot take it.

        Warns
        -----
        ConvergenceWarning
            If the call does not converge. The result then holds the best point and the cause.

        Examples
        --------
        >>> import krylane
        >>> from scipy.optimize import rosen, rosen_der
        >>> result = krylane.minimize(rosen, [-1.2, 1.0], jac=rosen_der)
        >>> result.converged, result.x.round(4).tolist()
        (True, [1.0, 1.0])
        """
        args = _as_tuple(args)
        if args and isinstance(fun, LinearModel | Quadratic):
            raise InputError(f"a {type(fun).__name__} takes no args")
        problem = Minimization(
            with_arguments(fun, args),
            jac=with_arguments(jac, args),
            hessp=with_arguments(hessp, args),
            hess=with_arguments(hess, args),
            bounds=bounds,
            constraints=constraints,
            projection=projection,
        )
        return self._call(problem, callback, {"x0": x0, **options})

    @takes_options("least_squares")
    def least_squares(
        self,
        fun: Any,
        x0: Any,
        *,
        jac: Any = None,
        bounds: Any = None,
        jac_sparsity: Any = None,
        loss: str = "linear",
        f_scale: float = 1.0,
        covariance: bool = False,
        args: Any = (),
        callback: Callback = None,
        **options: Any,
    ) -> Result:
        """Minimise ½ ‖fun(x)‖², by the method of Levenberg and Marquardt.

        The call converges when the gradient's norm has fallen by `rtol` and x is accurate.

        Parameters
        ----------
        fun : callable
            `fun(x, *args)` returns the vector of m residuals.
        x0 : array_like, shape (n,)
            The starting point.
        jac : callable or bool, optional
            `jac(x)` returns the Jacobian as a dense or sparse matrix, or as an operator with
            `rmatvec`. True says that `fun` returns (residuals, Jacobian). Without it, the
            Jacobian is taken by differences.
        bounds : scipy.optimize.Bounds or (lower, upper), optional
            Limits on x. None stands for no limit.
        jac_sparsity : sparse matrix or array_like, shape (m, n), optional
            Nonzero where the Jacobian may be, so that differences take few evaluations.
        loss : {'linear', 'huber', 'soft_l1', 'cauchy', 'arctan'}, default 'linear'
            As for SciPy, ½ Σ f_scale² loss((rᵢ / f_scale)²) is minimised, so that outliers count
            for less than their squares.
        f_scale : float, default 1.0
            The size of residual from which a robust loss sets in.
        covariance : bool, default False
            Whether `result.covariance` is to hold the covariance of x, as `curve_fit` estimates
            it. For a large sparse problem it holds the entries on the pattern of JᵀJ.
        args : tuple, optional
            Passed on to `fun` and `jac`, after x.
        callback : callable, optional
            Gets a `Progress` at the start and after each iteration. Returning True stops the call.

        Returns
        -------
        Result
            The best point `x`, and in `fun` the value that was minimised.

        Raises
        ------
        InputError
            If an argument or a function's value has the wrong form.

        Warns
        -----
        ConvergenceWarning
            If the call does not converge. The result then holds the best point and the cause.

        Examples
        --------
        >>> import krylane, numpy as np
        >>> t = np.linspace(0, 4, 30)
        >>> y = 2 * np.exp(-t / 2)
        >>> fit = krylane.least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, [1, 1])
        >>> fit.x.round(4).tolist()
        [2.0, 0.5]
        """
        from krylane.inputs.scipy_forms import lower_and_upper  # loads NumPy

        problem = NonlinearLeastSquares(
            with_arguments(fun, args),
            jac=with_arguments(jac, args),
            bounds=lower_and_upper(bounds),
            jac_sparsity=jac_sparsity,
            loss=loss,
            f_scale=f_scale,
            covariance=_switch("covariance", covariance),
        )
        return self._call(problem, callback, {"x0": x0, **options})

    @takes_options("root")
    def root(
        self,
        fun: Any,
        x0: Any,
        args: Any = (),
        *,
        jac: Any = None,
        jac_sparsity: Any = None,
        callback: Callback = None,
        **options: Any,
    ) -> Result:
        """Solve the n equations fun(x) = 0 for n unknowns.

        The call converges when ‖fun(x)‖ ≤ max(rtol ‖fun(x0)‖, atol) and each equation holds
        accurately in its own units.

        Parameters
        ----------
        fun : callable
            `fun(x, *args)` returns a vector of the length of x.
        x0 : array_like, shape (n,)
            The starting point.
        args : tuple, optional
            Passed on to `fun` and `jac`, after x.
        jac : callable or bool, optional
            `jac(x)` returns the Jacobian as a dense or sparse matrix, or as an operator. True says
            that `fun` returns (values, Jacobian). Without it, differences are used.
        jac_sparsity : sparse matrix or array_like, shape (n, n), optional
            Nonzero where the Jacobian may be, so that differences give it as a sparse matrix.
        callback : callable, optional
            Gets a `Progress` at the start and after each iteration. Returning True stops the call.

        Returns
        -------
        Result
            The best point `x`, and whether it has `converged`.

        Raises
        ------
        InputError
            If an argument or a function's value has the wrong form, or the method cannot take it.

        Warns
        -----
        ConvergenceWarning
            If the call does not converge. The result then holds the best point and the cause.

        Examples
        --------
        >>> import krylane
        >>> result = krylane.root(lambda x: [x[0] ** 2 + x[1] ** 2 - 2, x[0] - x[1]], [3, 1])
        >>> result.converged, result.x.round(6).tolist()
        (True, [1.0, 1.0])
        """
        fun, jac = (with_arguments(each, _as_tuple(args)) for each in (fun, jac))
        problem = NonlinearSystem(fun, jac=jac, jac_sparsity=jac_sparsity)
        return self._call(problem, callback, {"x0": x0, **options})


class _InProcess(Calls):
    def _execute(self, problem: Problem, options: Options, callback: Callback) -> Result:
        from krylane.interface.engine import Hooks, execute  # loads Numba

        return execute(problem, options, Hooks(callback=callback))


IN_PROCESS = _InProcess()
