"""A set-up that is kept for further right-hand sides."""

from collections.abc import Callable
from dataclasses import replace
from threading import RLock
from typing import Any

from krylane.errors import InputError
from krylane.interface.calls import Callback, check_callback, takes_options, warn_unless_converged
from krylane.options import Options, declarations
from krylane.result import Result

#: The options that may differ from one solve to the next; the others belong to the set-up.
PER_SOLVE = ("x0", "rtol", "atol", "max_iterations", "time_limit", "threads")


def options_for_solve(kept: Options, given: dict[str, Any]) -> Options:
    """Return a kept solver's options, overridden by those given for one solve."""
    for name in given:
        if name not in PER_SOLVE and name in declarations("solve"):
            raise InputError(f"{name} belongs to the set-up: give it when making the solver")
    checked = Options.checked("solve", given)
    return replace(kept, **{name: getattr(checked, name) for name in given})


def inverse_operator(solve: Callable[..., Result], n: int, dtype: Any) -> Any:
    """Return the `LinearOperator` whose products are a kept solver's answers."""
    from scipy.sparse.linalg import LinearOperator

    def forward(b: Any) -> Any:
        return solve(b).x

    def adjoint(b: Any) -> Any:
        return solve(b, trans="H").x

    return LinearOperator((n, n), forward, adjoint, matmat=forward, rmatmat=adjoint, dtype=dtype)


class Solver:
    """Checks and sets up A once, then solves for any number of right-hand sides.

    It keeps its own copy of a sparse or dense A: call `update` when the values change.
    Calls from several threads take turns. A pickle holds A and the options, and is set up again
    when it is loaded.
    """

    __module__ = "krylane"  # so that a pickle names no internal file

    @takes_options("solve")
    def __init__(self, A: Any, **options: Any) -> None:
        """Set up for A. The options serve as defaults for every solve."""
        from krylane.linear.solve.system import PreparedSystem  # loads Numba

        self._options = Options.checked("solve", options)
        self._system = PreparedSystem(A, self._options, copy=True)
        self._system.set_up()
        self._turn = RLock()

    def solve(
        self, b: Any, *, trans: str = "N", callback: Callback = None, **options: Any
    ) -> Result:
        """Solve A x = b, or with `trans` "T" or "H", Aᵀx = b or Aᴴx = b.

        Takes x0, rtol, atol, max_iterations, time_limit and threads.
        """
        from krylane.core.driver import Hooks

        check_callback(callback)
        checked = options_for_solve(self._options, options)
        with self._turn:
            result = self._system.solve(b, checked, Hooks(callback=callback), trans=trans)
        return warn_unless_converged(result)

    def update(self, A: Any) -> None:
        """Take a new matrix of the same shape. With the same pattern, the set-up is reused."""
        with self._turn:
            self._system.update(A)

    def inverse(self) -> Any:
        """Return A⁻¹ as a `LinearOperator`, such as SciPy's `eigsh` takes for `OPinv`."""
        A = self._system.state.matrix.A
        return inverse_operator(self.solve, A.shape[0], A.dtype)

    def slogdet(self) -> tuple[Any, float]:
        """Return the sign and the logarithm of |det A|, as `numpy.linalg.slogdet` does."""
        with self._turn:
            return self._system.slogdet()

    def inertia(self) -> tuple[int, int, int]:
        """Count the positive, negative and zero eigenvalues of a symmetric or Hermitian A."""
        with self._turn:
            return self._system.inertia()

    def __getstate__(self) -> tuple[Any, dict[str, Any]]:
        A = self._system.state.matrix.A
        return getattr(A, "matrix", A), self._options.given()

    def __setstate__(self, state: tuple[Any, dict[str, Any]]) -> None:
        Solver.__init__(self, state[0], **state[1])

    def __repr__(self) -> str:
        return self._system.describe()
