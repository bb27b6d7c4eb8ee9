"""Linear least squares: checking the problem, running a method and checking what it claims."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from krylane.checks import as_columns, as_vector
from krylane.driver import Driver, Hooks, Step, Steps, Stop
from krylane.errors import InputError
from krylane.krylov.cgls import cgls
from krylane.krylov.lsmr import lsmr
from krylane.linear.columns import Columns
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.design import NOISE, Design
from krylane.operators.wrapped import RealRows, Wrapped, as_operator
from krylane.options import Options, nonnegative
from krylane.problems import LeastSquares
from krylane.result import Result, Status
from krylane.space import LOCAL, Space, Vector, power_of_two

KRYLOV_METHODS: dict[str, Callable[..., Steps]] = {"lsmr": lsmr, "cgls": cgls}
#: Up to this many columns, LSMR keeps its basis orthogonal and ends within as many iterations.
_FEW_COLUMNS = 500
_NOT_FINITE = Stop(
    Status.NOT_FINITE, "A product with A was NaN, or too large for double precision."
)


class CheckedLeastSquares(NamedTuple):
    A: Operator
    #: One column a right-hand side.
    b: np.ndarray
    weights: Vector | None
    damp: float


def check_least_squares(problem: LeastSquares) -> CheckedLeastSquares:
    """Check everything but the bounds."""
    A, weights = as_operator("A", problem.A), None
    if problem.weights is not None:
        weights = as_vector("weights", problem.weights, A.shape[0], real=True)
        if (negative := weights < 0).any():
            raise InputError(f"weights[{negative.argmax()}] is negative; weights are zero or more")
    b, damp = as_columns("b", problem.b, A.shape[0]), nonnegative("damp", problem.damp)
    if b.dtype.kind == "c" and isinstance(A, Wrapped) and RealRows.suits(A):
        A, b = RealRows(A), np.vstack([b.real, b.imag])
        weights = None if weights is None else np.tile(weights, 2)
    return CheckedLeastSquares(A.tidied() if isinstance(A, Csr) else A, b, weights, damp)


def solve_least_squares(
    problem: LeastSquares, options: Options, hooks: Hooks, rows: Space = LOCAL
) -> Result:
    """Solve a problem without bounds, whose rows may be split across processes."""
    started = time.perf_counter()
    if not isinstance(options.preconditioner, str):
        raise InputError("the preconditioner of lstsq must be a name: auto, none or jacobi")
    A, b, weights, damp = check_least_squares(problem)
    columns = Columns(b, options.x0, A.shape[1], hooks, A.dtype)
    with np.errstate(all="ignore"):
        B = Design(A, weights, damp, options.preconditioner != "none", rows)
        results = [
            _solve_column(B, column, x0, Driver(options, its_hooks, rows, started))
            for column, x0, its_hooks in columns
        ]
    return results[0] if np.ndim(problem.b) == 1 else columns.joined(results)


def _underflows(B: Design, b: Vector) -> bool:
    size = B.rows.norm(b)
    return size > 0 and LOCAL.norm(B.residual(b / power_of_two(size), None)[1]) > 0


def _excess_error(B: Design, b: Vector, u: Vector, gradient: Vector, options: Options) -> float:
    """Return the backward error of x over that allowed, with rows and columns equilibrated.

    x is accurate if the residual is orthogonal to the columns, or if every row is met (Paige and
    Saunders, 1982). The error in x is larger by the condition number, so less is allowed where
    rows differ in weight, and next to nothing where there are few columns and that comes cheap.
    """
    if LOCAL.norm(gradient) <= options.atol:
        return 0.0
    rtol, norms, total = max(options.rtol, Options.rtol), B.row_norms, B.rows.total
    used = norms > 0
    allowed = rtol * rtol
    if len(gradient) > _FEW_COLUMNS:
        mean = math.exp(total(float(np.log(norms[used]).sum())) / max(total(int(used.sum())), 1))
        allowed = 100 * rtol * mean / B.rows.largest(float(norms.max(initial=0.0)))
    cosine = np.abs(gradient / np.where(B.norms > 0, B.norms, 1.0)).max() / B.norm(u)
    top, weights = u[: len(b)], np.divide(1.0, norms, np.zeros(len(b)), where=used)
    missed = np.divide(B.rows.norm(weights * top), B.rows.norm(weights * B.weighted(b)))
    return float(np.fmin(cosine, missed) / max(allowed, 50 * NOISE))


def _solve_column(B: Design, b: Vector, x0: Vector | None, driver: Driver) -> Result:
    """Correct x by one run of the method after another, until it passes or rounding ends that."""
    name = driver.options.method if driver.options.method in KRYLOV_METHODS else "lsmr"
    n = B.A.shape[1]
    x, (u, gradient) = np.zeros(n, b.dtype), B.residual(b, None)
    norm = reference = LOCAL.norm(gradient)
    if reference < 1e-290 and _underflows(B, b):
        raise InputError("Aᴴb is too small for double precision; multiply A and b by a constant")
    if x0 is not None and reference > 0:
        x = x0.astype(b.dtype)
        u, gradient = B.residual(b, x)
        norm = LOCAL.norm(gradient)
    driver.start(reference, Step(norm), max(10 * min(n, B.equations), 20_000))
    misfit, stop = B.norm(u), None if math.isfinite(norm) else _NOT_FINITE
    target, reach = driver.tolerance, 1e-20
    steps: Steps | None = None
    accurate = False
    while not stop:
        if norm <= driver.tolerance:
            if accurate := (excess := _excess_error(B, b, u, gradient, driver.options)) <= 1:
                break
            target = norm / excess / 2
        if is_new_run := steps is None:
            origin, unit, y = x, power_of_two(B.norm(u)), np.zeros_like(x)
            steps = KRYLOV_METHODS[name](B, y, LOCAL.scale(1 / unit, u, u), gradient * B.D / unit)
            floor = reach * norm

        def point(x: Vector = origin, y: Vector = y, unit: float = unit) -> Vector:
            return x + unit * (B.D * y)

        # The driver closes what it is given, but this run may have to go on.
        stop = driver.follow(
            (step for step in steps), point, target=max(target, floor), unit=unit, estimated=True
        )
        u, gradient = B.residual(b, candidate := point())
        new, new_misfit = LOCAL.norm(gradient), B.norm(u)
        gained = new < norm / 2 or new_misfit < misfit / 2
        is_true = driver.unconfirmed and floor < target and new <= target
        # Both methods lower the objective at every step, even where the gradient rises.
        if math.isfinite(new) and (
            new < norm or new_misfit < (1 - 1e-12) * misfit or (stop and new_misfit <= misfit)
        ):
            x, norm, misfit = candidate, new, new_misfit
        else:
            (u, gradient), gained, is_true = B.residual(b, x), False, False
        driver.confirm(norm, x)
        stop = stop or (None if math.isfinite(new) else _NOT_FINITE)
        if not stop and ((is_new_run and not (gained or is_true)) or B.is_noise(gradient, misfit)):
            accurate = True  # as far as rounding allows
            break
        if not is_true:
            steps, target, reach = None, target / 2, 1e-6
    if stop and norm <= driver.tolerance:
        accurate = _excess_error(B, b, u, gradient, driver.options) <= 1
    preconditioner = "jacobi" if B.is_scaled else "none"
    return driver.finish(
        x,
        norm,
        stop,
        accurate=accurate,
        method=name,
        preconditioner=preconditioner,
        fun=misfit * misfit / 2,
    )
