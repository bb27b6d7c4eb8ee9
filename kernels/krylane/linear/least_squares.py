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
from krylane.operators.design import Design
from krylane.operators.wrapped import as_operator
from krylane.options import Options, nonnegative
from krylane.problems import LeastSquares
from krylane.result import Result, Status
from krylane.space import LOCAL, Space, Vector, power_of_two

KRYLOV_METHODS: dict[str, Callable[..., Steps]] = {"lsmr": lsmr, "cgls": cgls}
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


def _solve_column(B: Design, b: Vector, x0: Vector | None, driver: Driver) -> Result:
    """Correct x by one run of the method after another, until the true gradient passes."""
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
    misfit = B.norm(u)
    stop, target, reach = None, driver.tolerance, 1e-20
    while not (norm <= driver.tolerance or stop):
        if not math.isfinite(norm):
            stop = _NOT_FINITE
            break
        unit, y = power_of_two(B.norm(u)), np.zeros_like(x)
        steps = KRYLOV_METHODS[name](B, y, LOCAL.scale(1 / unit, u, u), gradient * B.D / unit)

        def point(x: Vector = x, y: Vector = y, unit: float = unit) -> Vector:
            return x + unit * (B.D * y)

        stop = driver.follow(
            steps, point, target=max(target, reach * norm), unit=unit, estimated=True
        )
        u, gradient = B.residual(b, candidate := point())
        previous, new = norm, LOCAL.norm(gradient)
        # Both methods lower the objective at every step, even where the gradient rises.
        if math.isfinite(new) and (new < norm or (stop and B.norm(u) <= misfit)):
            x, norm, misfit = candidate, new, B.norm(u)
        driver.confirm(norm, x)
        if not new < previous / 2 or B.is_noise(gradient, misfit):
            stop = stop or (None if math.isfinite(new) else _NOT_FINITE)
            break
        target, reach = target / 2, 1e-6
    preconditioner = "jacobi" if B.is_scaled else "none"
    return driver.finish(
        x, norm, stop, method=name, preconditioner=preconditioner, fun=misfit * misfit / 2
    )
