"""The linear systems that arise within a nonlinear call."""

from contextlib import suppress
from typing import Any

from krylane.core.driver import Driver
from krylane.core.interruptions import Interrupted, SetUpFailed, observed_by
from krylane.core.space import Vector
from krylane.errors import InputError
from krylane.linear.solve.system import PreparedSystem
from krylane.operators.base import Operator
from krylane.options import Options
from krylane.registry import PRECONDITIONERS
from krylane.result import Result, Status

#: The most and the least of its residual that a Newton step from a kept system leaves.
_LOOSEST, _TIGHTEST = 1e-3, 1e-12
#: A step need not take the norm further below the tolerance than this.
_MARGIN = 0.1
#: The iterations within which a preconditioner that is kept on must reach the tolerance.
_DOES_WELL = 50


def solve_within(driver: Driver, A: Any, b: Vector, rtol: float) -> Result:
    """Solve a linear system as part of the driver's call, whose limits apply."""
    return PreparedSystem(A, Options(rtol=rtol), strict=False).solve_once(b, driver.inner_hooks())


def step_tolerance(norm: float, first_norm: float, tolerance: float) -> float:
    """Return the rtol of a Newton step. It follows the progress, for quadratic convergence.

    It is never loose, since a new matrix costs as much as several more iterations.
    """
    enough = _MARGIN * tolerance / norm if norm > tolerance else 0.0
    return min(_LOOSEST, max(norm / first_norm if first_norm else 1.0, enough, _TIGHTEST))


class KeptSystem:
    """One matrix after another. What was set up for the last serves the next, where it fits."""

    def __init__(self, driver: Driver) -> None:
        asked = driver.options.preconditioner
        self._driver, self._asked = driver, asked if isinstance(asked, str) else "auto"
        self._chosen = self._asked
        self._system: PreparedSystem | None = None
        self._matrix: Any = None
        #: The preconditioner that was last used.
        self.name = "none"

    def keep_choice(self) -> None:
        """Go on with the preconditioner that was chosen last, for as long as it does well.

        A large diagonal on part of a mesh makes a matrix look easier to the planner than it is.
        """
        if self._chosen == "auto" and self._system and self.name in PRECONDITIONERS:
            self._chosen, self._system, self._matrix = self.name, None, None

    def update(self, A: Any) -> None:
        if A is self._matrix:
            return
        self._matrix = A
        if self._system is None or self._system.shape != A.shape:
            self._system = PreparedSystem(A, Options(preconditioner=self._chosen), strict=False)
        else:
            self._system.update(A, self._driver.inner_hooks())

    def solve(self, b: Vector, rtol: float) -> Result:
        assert self._system is not None
        limit = None if self._chosen == self._asked else _DOES_WELL
        options = Options(preconditioner=self._chosen, rtol=rtol, max_iterations=limit)
        result = self._system.solve(b, options, self._driver.inner_hooks())
        if limit and not result.converged:
            A, self._chosen, self._system, self._matrix = self._matrix, self._asked, None, None
            self.update(A)
            return self.solve(b, rtol)
        self.name = "direct" if result.method == "direct" else result.preconditioner
        return result

    def has_shown_indefinite(self, result: Result) -> bool:
        """Say whether the iterations or the factors of a solve show a negative eigenvalue."""
        assert self._system is not None
        if any(attempt.status is Status.INDEFINITE for attempt in result.attempts):
            return True
        with suppress(InputError, MemoryError, Interrupted):
            hooks = self._driver.inner_hooks()
            return result.method == "direct" and self._system.inertia(hooks)[1] > 0
        return True

    def preconditioner(self) -> Operator | None:
        """Return one cycle or substitution."""
        assert self._system is not None
        try:
            with observed_by(self._driver):
                M = self._system.preconditioner()
        except Interrupted:
            return None
        except SetUpFailed as failure:
            raise InputError(f"no preconditioner can be built. {failure.stop.message}") from None
        plan = self._system.state.planner.first()
        self.name = "direct" if plan.method == "direct" else plan.preconditioner
        return M
