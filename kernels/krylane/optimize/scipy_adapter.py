"""Our methods in the form that `scipy.optimize.minimize` takes as its `method`."""

import inspect
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from krylane.core.driver import Hooks
from krylane.inputs.arguments import with_arguments
from krylane.optimize.minimization import solve_minimization
from krylane.options import Options
from krylane.problems import Minimization
from krylane.result import Progress, Status
from krylane.runtime import threads

#: SciPy's names for our options. Its `tol` and `gtol` are absolute.
_RENAMED = {"maxiter": "max_iterations", "maxcor": "memory", "gtol": "atol"}
_STATUS_CODES = {Status.CONVERGED: 0, Status.MAX_ITERATIONS: 1, Status.CANCELLED: 99}


def scipy_method(name: str = "auto") -> Callable[..., OptimizeResult]:
    """Return one of `minimize`'s methods, to pass as `method=` to `scipy.optimize.minimize`.

    SciPy's `options` may hold any option of `krylane.minimize`, and `maxiter`, `maxcor` and
    `gtol`. `tol` and `gtol` bound the gradient's norm absolutely, in place of `rtol`.

    Parameters
    ----------
    name : str, default 'auto'
        A `method` of `krylane.minimize`.

    Returns
    -------
    callable
        A custom method for SciPy. Its `OptimizeResult` has our whole `Result` as `krylane`.

    Raises
    ------
    InputError
        If no method has this name.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> from krylane.optimize import scipy_method
    >>> answer = minimize(rosen, [-1.2, 1], jac=rosen_der, method=scipy_method("trust-cg"))
    >>> answer.success, answer.krylane.method
    (True, 'trust-cg')
    """
    Options.checked("minimize", {"method": name})

    def method(
        fun: Any,
        x0: Any,
        args: tuple[Any, ...] = (),
        *,
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Any = None,
        **given: Any,
    ) -> OptimizeResult:
        problem = Minimization(
            with_arguments(fun, args),
            jac=with_arguments(jac, args),
            hess=with_arguments(hess, args),
            hessp=with_arguments(hessp, args),
            # As a list, two pairs cannot be taken for (lower, upper).
            bounds=list(bounds) if isinstance(bounds, tuple) else bounds,
            constraints=constraints,
            projection=given.pop("projection", None),
        )
        options = Options.checked("minimize", {**_translated(given), "method": name, "x0": x0})
        relay = _Relay(callback)
        with threads.limited_to(options.threads):
            result = solve_minimization(problem, options, relay.hooks if callback else Hooks())
        relay.report(result.x)  # the last iteration has no checkpoint
        counts = result.evaluations
        return OptimizeResult(
            x=result.x,
            fun=result.fun,
            success=result.converged,
            status=_STATUS_CODES.get(result.status, 2),
            message=result.message,
            nit=result.iterations,
            nfev=counts.get("fun", 0),
            njev=counts.get("jac", 0),
            nhev=counts.get("hess", 0) + counts.get("hessp", 0),
            krylane=result,
        )

    return method


def _translated(given: dict[str, Any]) -> dict[str, Any]:
    options = {_RENAMED.get(name, name): given[name] for name in given.keys() - {"tol", "disp"}}
    if given.get("tol") is not None:
        options.setdefault("atol", given["tol"])
    if options.get("atol") is not None:
        options.setdefault("rtol", 0.0)
    return options


class _Relay:
    """Calls SciPy's callback once an iteration with x, which only a checkpoint is given."""

    def __init__(self, callback: Any) -> None:
        self._callback, self._stopped = callback, False
        self._pending: Progress | None = None
        self.hooks = Hooks(
            callback=self._note,
            checkpoint=self.report,
            checkpoint_seconds=0.0,
            cancelled=lambda: self._stopped,
        )

    def report(self, x: Any) -> None:
        progress, self._pending = self._pending, None
        if progress is None:
            return
        try:
            if set(inspect.signature(self._callback).parameters) == {"intermediate_result"}:
                self._callback(intermediate_result=OptimizeResult(x=x.copy(), fun=progress.fun))
            else:
                self._callback(x.copy())
        except StopIteration:
            self._stopped = True

    def _note(self, progress: Progress) -> None:
        self._pending = progress if progress.iteration else None
