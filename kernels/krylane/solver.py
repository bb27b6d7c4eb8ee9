"""A set-up that is kept for further right-hand sides."""

from dataclasses import replace
from threading import RLock
from typing import Any

from krylane.calls import Callback, check_callback, takes_options, warn_unless_converged
from krylane.errors import InputError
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


class Solver:
    """Checks and sets up A once, then solves for any number of right-hand sides.

    It keeps its own copy of a sparse or dense A: call `update` when the values change.
    Calls from several threads take turns.
    """

    @takes_options("solve")
    def __init__(self, A: Any, **options: Any) -> None:
        """Set up for A. The options serve as defaults for every solve."""
        from krylane.linear.system import PreparedSystem  # loads Numba

        self._options = Options.checked("solve", options)
        self._system = PreparedSystem(A, self._options, copy=True)
        self._system.set_up()
        self._turn = RLock()

    def solve(self, b: Any, *, callback: Callback = None, **options: Any) -> Result:
        """Solve A x = b. Takes x0, rtol, atol, max_iterations, time_limit and threads."""
        from krylane.driver import Hooks

        check_callback(callback)
        checked = options_for_solve(self._options, options)
        with self._turn:
            return warn_unless_converged(self._system.solve(b, checked, Hooks(callback=callback)))

    def update(self, A: Any) -> None:
        """Take a new matrix of the same shape. With the same pattern, the set-up is reused."""
        with self._turn:
            self._system.update(A)

    def __repr__(self) -> str:
        return self._system.describe()
