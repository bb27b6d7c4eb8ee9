"""What a call reports: while it runs, and when it has ended."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any

from krylane.interface import display

if TYPE_CHECKING:
    import numpy as np


class Status(StrEnum):
    """Why a call stopped. A status equals its text, and docs/stopping.md explains each one.

    Examples
    --------
    >>> status = krylane.solve([[2.0]], [1.0]).status
    >>> status is krylane.Status.CONVERGED, status == "converged"
    (True, True)
    """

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
    """One entry of the history, as a callback gets it.

    Attributes
    ----------
    iteration : int
        The iterations done, which is 0 at the start.
    residual_norm : float
        The norm that decides convergence, as far as the method knows it.
    fun : float or None
        The objective, if the call has one.
    elapsed : float
        The seconds since the call began.
    tolerance : float
        The residual norm at which the call converges.
    iterations_left : int or None
        An estimate from the recent rate. It is None while the residual is not falling.
    column : int
        Which right-hand side is being solved, where there are several.

    Examples
    --------
    >>> seen = []
    >>> result = krylane.solve([[2.0]], [3.0], callback=seen.append)
    >>> seen[0].iteration, seen[0].residual_norm
    (0, 3.0)
    """

    iteration: int
    residual_norm: float
    fun: float | None
    elapsed: float
    tolerance: float = 0.0
    iterations_left: int | None = None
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

    With several right-hand sides, `x` has a column for each, and the other fields describe the
    column that fared worst.

    Attributes
    ----------
    x : numpy.ndarray
        The solution, or the best point if the call did not converge.
    converged : bool
        Whether `residual_norm` is at most `tolerance`, and x passed the call's test of accuracy.
    status : Status
        Why the call stopped.
    message : str
        The same in words, with what to try.
    iterations : int
        The iterations of all plans together.
    residual_norm, tolerance : float
        The norm, recomputed in double precision from x, and what it had to reach.
    history : numpy.ndarray
        The norm at the start and after each iteration.
    fun : float or None
        The objective at x, if the call has one.
    method, preconditioner : str
        Those that were really used.
    timings : dict
        The seconds of "setup", with the checks, of "solve", and their "total".
    attempts : tuple
        Each plan that was tried, why it was chosen, and how it ended.
    estimates : Estimates or None
        After `cg`, estimates of the extreme eigenvalues and of the error in x.
    columns : tuple of Result
        One for each of several right-hand sides.
    evaluations : dict
        The calls of your functions, by the name of the argument.
    multipliers, bound_multipliers : numpy.ndarray or None
        The Lagrange multipliers of the constraints' rows, and of the bounds.
    newton_decrement : float or None
        The length of the last Newton step, in the norm of the Hessian.
    covariance : numpy.ndarray, sparse array or None
        That of a fit's unknowns, if it was asked for.

    Examples
    --------
    >>> result = krylane.solve([[4.0, 1.0], [1.0, 3.0]], [6.0, 7.0])
    >>> result.converged, len(result.history) == result.iterations + 1
    (True, True)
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
        """Draw the history of the residual norm.

        Parameters
        ----------
        path : str or pathlib.Path, optional
            A file to save the picture to.

        Returns
        -------
        matplotlib.axes.Axes
            The plot.

        Raises
        ------
        ImportError
            If Matplotlib, which comes with the extra `plot`, is not installed.

        Examples
        --------
        >>> krylane.solve([[2.0]], [1.0]).plot("history.png").get_yscale()
        'log'
        """
        return display.plot(self, path)

    def __str__(self) -> str:
        return display.as_text(self)

    def __repr__(self) -> str:
        return display.as_line(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return display.as_html(self)
