"""What a call reports: while it runs, and when it has ended."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any

from krylane.interface import display

if TYPE_CHECKING:
    import numpy as np


class Status(StrEnum):
    """Why a call stopped."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max-iterations"
    TIME_LIMIT = "time-limit"
    STOPPED_BY_CALLBACK = "stopped-by-callback"
    CANCELLED = "cancelled"
    ROUNDING_LIMIT = "rounding-limit"
    STAGNATED = "stagnated"
    DIVERGED = "diverged"
    BREAKDOWN = "breakdown"
    NOT_SYMMETRIC = "not-symmetric"
    INDEFINITE = "indefinite"
    PRECONDITIONER_FAILED = "preconditioner-failed"
    SINGULAR = "singular"
    INCONSISTENT = "inconsistent"
    NOT_FINITE = "not-finite"
    LINE_SEARCH_FAILED = "line-search-failed"
    WRONG_GRADIENT = "wrong-gradient"
    UNBOUNDED = "unbounded"
    INFEASIBLE = "infeasible"


@dataclass(frozen=True, slots=True, kw_only=True)
class Progress:
    """One entry of the history, as a callback gets it. Iteration 0 is the start."""

    iteration: int
    residual_norm: float
    fun: float | None
    elapsed: float
    #: The residual norm at which the call converges.
    tolerance: float = 0.0
    #: An estimate from the recent rate; None while the residual is not falling.
    iterations_left: int | None = None
    #: Which right-hand side is being solved, where there are several.
    column: int = 0


@dataclass(frozen=True, kw_only=True)
class Attempt:
    """One plan that was tried: why it was chosen and how it ended."""

    method: str
    preconditioner: str
    reason: str
    status: Status
    iterations: int
    residual_norm: float


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """Estimates, never bounds, from CG's coefficients.

    The eigenvalues are those of the preconditioned matrix. `error_norm` estimates ‖x − A⁻¹b‖.
    """

    smallest_eigenvalue: float
    largest_eigenvalue: float
    condition: float
    error_norm: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The best point found, and how it was reached.

    `converged` says that `residual_norm`, recomputed in double precision from `x`, is at most
    `tolerance`, and that x passed the call's test of its accuracy.

    With several right-hand sides, `columns` has a Result for each, `x` has them
    all, and the other fields describe the column that fared worst.
    """

    x: np.ndarray
    converged: bool
    status: Status
    message: str
    iterations: int
    residual_norm: float
    tolerance: float
    history: np.ndarray
    fun: float | None
    method: str
    preconditioner: str
    #: Seconds: "setup" (checks included), "solve" and "total".
    timings: dict[str, float]
    attempts: tuple[Attempt, ...] = ()
    estimates: Estimates | None = None
    columns: tuple[Result, ...] = ()
    #: Calls of the objective and its derivatives, by the name of the argument.
    evaluations: dict[str, int] = field(default_factory=dict)
    #: One Lagrange multiplier a constraint row, in the order given.
    multipliers: np.ndarray | None = None
    #: One multiplier an unknown: positive at a lower bound, negative at an upper one.
    bound_multipliers: np.ndarray | None = None
    newton_decrement: float | None = None
    #: That of a fitted x, if it was asked for: an array, or CSR for a large sparse problem.
    covariance: Any = None

    def plot(self, path: Any = None) -> Any:
        """Draw the history, save it to `path` if given, and return the Matplotlib axes."""
        return display.plot(self, path)

    def __str__(self) -> str:
        return display.as_text(self)

    def __repr__(self) -> str:
        return display.as_line(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return display.as_html(self)
