"""The public calls, written once for the library and for the client."""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from krylane.errors import ConvergenceWarning, InputError
from krylane.inputs.arguments import with_arguments
from krylane.options import Options, declarations
from krylane.problems import (
    LeastSquares,
    LinearModel,
    LinearSystem,
    Minimization,
    NonlinearLeastSquares,
    NonlinearSystem,
    Problem,
)
from krylane.result import Progress, Result

Callback = Callable[[Progress], Any] | None
Function = TypeVar("Function", bound=Callable[..., Any])


def takes_options(call: str) -> Callable[[Function], Function]:
    """Spell out a function's `**options` in its signature and docstring, from their declaration."""

    def describe(function: Function) -> Function:
        signature = inspect.signature(function)
        *parameters, _ = signature.parameters.values()
        lines = []
        for name, declared in declarations(call).items():
            choices = ", ".join(declared.choices[call])
            lines.append(f"{name}: {declared.help}{f' ({choices})' if choices else ''}")
            if name not in signature.parameters:
                keyword = inspect.Parameter.KEYWORD_ONLY
                parameters.append(inspect.Parameter(name, keyword, default=declared.default))
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Options:", *lines])
        return function

    return describe


def check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one Progress, not {callback!r:.80}")


def warn_unless_converged(result: Result) -> Result:
    """Pass a Result on to the user, with a warning at the user's own line if it fell short."""
    if not result.converged:
        ours = ("krylane", "krylane_client")
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
            frame, level = frame.f_back, level + 1
        warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=level)
    return result


def _as_tuple(args: Any) -> tuple[Any, ...]:
    """As for SciPy's `minimize` and `root`, what is not a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


class Calls(ABC):
    """Turns each call's arguments into a problem and options, for `_execute` to run."""

    @abstractmethod
    def _execute(self, problem: Problem, options: Options, callback: Callback) -> Result: ...

    def _call(self, problem: Problem, callback: Callback, options: dict[str, Any]) -> Result:
        check_callback(callback)
        checked = Options.checked(problem.call, options)
        return warn_unless_converged(self._execute(problem, checked, callback))

    @takes_options("solve")
    def solve(self, A: Any, b: Any, *, callback: Callback = None, **options: Any) -> Result:
        """Solve A x = b, to ‖b − A x‖ ≤ max(rtol ‖b‖, atol).

        A is a sparse matrix, a dense array, a `LinearOperator` or one of `krylane.operators`.
        b is a vector, or has a column for each right-hand side. The preconditioner may also be
        a `LinearOperator` or a PyAMG hierarchy. `callback` gets a Progress at the start and
        after each iteration, and stops the solve by returning True.
        """
        return self._call(LinearSystem(A, b), callback, options)

    @takes_options("lstsq")
    def lstsq(
        self,
        A: Any,
        b: Any,
        *,
        damp: float = 0.0,
        weights: Any = None,
        bounds: Any = None,
        callback: Callback = None,
        **options: Any,
    ) -> Result:
        """Minimise Σ weightsᵢ |b − A x|ᵢ² + damp² ‖x‖².

        An underdetermined problem gets the answer of least norm. With W = diag(weights), it
        converges at ‖AᴴW(b − A x) − damp² x‖ ≤ max(rtol ‖AᴴW b‖, atol), if x is also accurate.
        """
        problem = LeastSquares(A, b, damp=damp, weights=weights, bounds=bounds)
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
        """Minimise a function or a `LinearModel`, until ‖∇f‖ has fallen by rtol and x is accurate.

        `jac=True` says that `fun` returns (f, gradient); missing derivatives are taken by
        differences. `bounds` and `constraints` are given as for SciPy, and `projection` maps
        a point onto a convex set. Under any of these the norm is that of the KKT residual.
        `args` are passed on to `fun` and its derivatives, after their own arguments.
        """
        args = _as_tuple(args)
        if args and isinstance(fun, LinearModel):
            raise InputError("a LinearModel takes no args")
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
        args: Any = (),
        callback: Callback = None,
        **options: Any,
    ) -> Result:
        """Minimise ½ ‖fun(x, *args)‖², within `bounds` given as (lower, upper).

        `jac` returns a dense or sparse Jacobian, or an operator. Without it, `jac_sparsity` marks
        the Jacobian's nonzero entries, so that differences take few evaluations.
        """
        from krylane.inputs.scipy_forms import lower_and_upper  # loads NumPy

        problem = NonlinearLeastSquares(
            with_arguments(fun, args),
            jac=with_arguments(jac, args),
            bounds=lower_and_upper(bounds),
            jac_sparsity=jac_sparsity,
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
        callback: Callback = None,
        **options: Any,
    ) -> Result:
        """Solve fun(x, *args) = 0, to ‖fun(x)‖ ≤ max(rtol ‖fun(x0)‖, atol) and row by row."""
        fun, jac = (with_arguments(each, _as_tuple(args)) for each in (fun, jac))
        return self._call(NonlinearSystem(fun, jac=jac), callback, {"x0": x0, **options})


class _InProcess(Calls):
    def _execute(self, problem: Problem, options: Options, callback: Callback) -> Result:
        from krylane.interface.engine import Hooks, execute  # loads Numba

        return execute(problem, options, Hooks(callback=callback))


IN_PROCESS = _InProcess()
