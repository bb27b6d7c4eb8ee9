"""Linear least squares: checking the problem, running a method and checking what it claims."""

import math
import time
from typing import NamedTuple

import numpy as np

from krylane.core.driver import Driver, Hooks, Step, Steps, Stop
from krylane.core.interruptions import Interrupted, SetUpFailed, observed_by
from krylane.core.space import LOCAL, Space, Vector, power_of_two
from krylane.errors import InputError
from krylane.inputs.checks import as_columns, as_vector, is_matrix_free
from krylane.linear.columns import Columns
from krylane.linear.lstsq.least_norm import NullSpace
from krylane.linear.lstsq.planner import KRYLOV_METHODS, Planner
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.dense import as_matrix
from krylane.operators.design import NOISE, Design
from krylane.operators.wrapped import RealRows, Wrapped, as_operator
from krylane.options import Options, nonnegative
from krylane.problems import LeastSquares
from krylane.result import Attempt, Result, Status

__all__ = ["KRYLOV_METHODS", "check_least_squares", "solve_least_squares"]

#: Up to this many columns, LSMR keeps its basis orthogonal and ends within as many iterations.
_FEW_COLUMNS = 500
_NOT_FINITE = Stop(
    Status.NOT_FINITE, "A product with A was NaN, or too large for double precision."
)
_TOO_SLOW = Stop(Status.STAGNATED, "Another plan costs less.")


class CheckedLeastSquares(NamedTuple):
    A: Operator
    #: One column a right-hand side.
    b: np.ndarray
    weights: Vector | None
    damp: float


def check_least_squares(problem: LeastSquares) -> CheckedLeastSquares:
    """Check everything but the bounds."""
    has_entries = not (isinstance(problem.A, Operator) or is_matrix_free(problem.A))
    A, weights = (as_matrix if has_entries else as_operator)("A", problem.A), None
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
        planner = Planner(B, options)
        null_space = NullSpace(B, planner) if planner.is_automatic and rows is LOCAL else None
        results = [
            _Fit(B, column, x0, planner, Driver(options, its_hooks, rows, started)).result(
                null_space
            )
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
    rtol = max(options.rtol, Options.rtol)
    cosine = np.abs(gradient / np.where(B.norms > 0, B.norms, 1.0)).max() / B.norm(u)
    if cosine <= 50 * NOISE:  # which spares the passes for the rows' norms
        return 0.0
    norms, total = B.row_norms, B.rows.total
    used, allowed = norms > 0, rtol * rtol
    if len(gradient) > _FEW_COLUMNS:
        mean = math.exp(total(float(np.log(norms[used]).sum())) / max(total(int(used.sum())), 1))
        allowed = 100 * rtol * mean / B.rows.largest(float(norms.max(initial=0.0)))
    top, weights = u[: len(b)], np.divide(1.0, norms, np.zeros(len(b)), where=used)
    missed = np.divide(B.rows.norm(weights * top), B.rows.norm(weights * B.weighted(b)))
    return float(np.fmin(cosine, missed) / max(allowed, 50 * NOISE))


class _Fit:
    """Corrects x by one run after another, until it passes or rounding ends that."""

    def __init__(
        self, B: Design, b: Vector, x0: Vector | None, planner: Planner, driver: Driver
    ) -> None:
        self.B, self.b, self.planner, self.driver = B, b, planner, driver
        self.x, (self.u, self.gradient) = np.zeros(len(B.D), b.dtype), B.residual(b, None)
        self.norm = reference = LOCAL.norm(self.gradient)
        self.misfit = B.norm(self.u)
        if reference < 1e-290 and _underflows(B, b):
            raise InputError(
                "Aᴴb is too small for double precision; multiply A and b by a constant"
            )
        if x0 is not None and reference > 0:
            self._stand_at(x0.astype(b.dtype))
        self.start = self.x
        driver.start(reference, Step(self.norm), max(10 * min(len(B.D), B.equations), 20_000))
        self.plan = planner.plan
        self.attempts: list[Attempt] = []
        #: Whether x is accurate, and its backward error over that allowed once its norm passes.
        self.accurate, self.excess = False, math.inf

    def result(self, null_space: NullSpace | None) -> Result:
        driver, stop = self.driver, None if math.isfinite(self.norm) else _NOT_FINITE
        try:
            with observed_by(driver):
                if not (stop or self._passes() or (stop := driver.limit_reached())):
                    self.planner.begin()
                    stop = self._follow_plans()
                    if null_space and not stop:
                        stop = self._shorten(null_space)
        except (Interrupted, SetUpFailed) as end:
            stop = end.stop
        if stop:
            self._passes()
        return driver.finish(
            self.x,
            self.norm,
            stop,
            accurate=self.accurate,
            method=self.plan.method,
            preconditioner=self.plan.preconditioner,
            fun=self.misfit * self.misfit / 2,
            attempts=tuple(self.attempts),
        )

    def _stand_at(self, x: Vector) -> None:
        self.x, (self.u, self.gradient) = x, self.B.residual(self.b, x)
        self.norm, self.misfit = LOCAL.norm(self.gradient), self.B.norm(self.u)

    def _passes(self) -> bool:
        self.excess, self.accurate = math.inf, False
        if self.norm <= self.driver.tolerance:
            self.excess = _excess_error(self.B, self.b, self.u, self.gradient, self.driver.options)
            self.accurate = self.excess <= 1
        return self.accurate

    def _follow_plans(self) -> Stop | None:
        planner, driver = self.planner, self.driver
        self.plan = planner.plan
        while True:
            before, plan = driver.iterations, self.plan
            stop = self._iterate()
            is_done = not stop and self.accurate and self.norm <= driver.tolerance
            status = stop.status if stop else Status.CONVERGED if is_done else Status.ROUNDING_LIMIT
            self.attempts.append(
                Attempt(
                    method=plan.method,
                    preconditioner=plan.preconditioner,
                    reason=plan.reason,
                    status=status,
                    iterations=driver.iterations - before,
                    residual_norm=self.norm,
                )
            )
            if stop is _TOO_SLOW:
                self.plan = planner.plan
            elif stop or self.accurate:
                return stop
            else:  # a preconditioner's own rounding ended that plan
                self.plan = planner.plain

    def _shorten(self, null_space: NullSpace) -> Stop | None:
        """Move to the solution that is nearest to the start."""
        plan = self.planner.plan
        iterations = sum(each.iterations for each in self.attempts if each.method == plan.method)
        is_mixed = self.B.is_scaled and len(self.attempts) > 1
        for _ in range(2):  # a correction may again have a part in the null space
            if (
                part := null_space.part_of(self.x - self.start, plan, iterations, is_mixed)
            ) is None:
                break
            self._stand_at(self.x - part)
            if self._passes() or self._is_out_of_reach():
                break
            if stop := self._follow_plans():
                return stop
        return None

    def _is_out_of_reach(self) -> bool:
        """Say whether the norm fails, though the rounding of x alone would explain it."""
        size = self.misfit + LOCAL.norm(self.x / self.B.D)
        return self.norm > self.driver.tolerance and self.B.is_noise(self.gradient, size)

    def _iterate(self) -> Stop | None:
        """Follow the plan, and again from the true residual wherever its own has drifted."""
        B, driver, plan = self.B, self.driver, self.plan
        target, reach = driver.tolerance, 1e-20
        history: list[float] = []
        steps: Steps | None = None

        def watch(norm: float) -> Stop | None:
            history.append(norm)
            try:
                return _TOO_SLOW if self.planner.escalate(history, target) else None
            except Interrupted as end:  # the iterate so far is to be kept
                return end.stop

        while not self._passes():
            x, norm, misfit = self.x, self.norm, self.misfit
            target = norm / self.excess / 2 if norm <= driver.tolerance else target
            if is_new_run := steps is None:
                origin, unit, y = x, power_of_two(misfit), np.zeros_like(x)
                u = LOCAL.scale(1 / unit, self.u, np.empty_like(self.u))
                steps, floor = plan.steps(B, y, u, self.gradient * B.D / unit), reach * norm

            def point(x: Vector = origin, y: Vector = y, unit: float = unit) -> Vector:
                return x + unit * (B.D * y)

            # The driver closes what it is given, but this run may have to go on.
            aim = 0.0 if plan.is_exact else max(target, floor)
            stop = driver.follow(
                (step for step in steps), point, target=aim, unit=unit, watch=watch, estimated=True
            )
            self._stand_at(point())
            new, new_misfit = self.norm, self.misfit
            gained = new < norm / 2 or new_misfit < misfit / 2
            is_true = driver.unconfirmed and floor < target and new <= target
            # Every plan lowers the objective at every step, even where the gradient rises.
            is_lower = new_misfit < (1 - 1e-12) * misfit or (stop and new_misfit <= misfit)
            if not (math.isfinite(new) and (new < norm or is_lower)):
                self._stand_at(x)
                gained = is_true = False
            driver.confirm(self.norm, self.x)
            if stop or not math.isfinite(new):
                return stop or _NOT_FINITE
            if B.is_noise(self.gradient, self.misfit):
                self.accurate = True  # as far as rounding allows
                break
            if is_new_run and not (gained or is_true):
                self.accurate = plan.is_stable or self._passes() or self._is_out_of_reach()
                break
            if not is_true:
                steps, target, reach = None, target / 2, 1e-6
        return None
