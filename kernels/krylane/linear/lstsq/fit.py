"""Linear least squares: running the plans, and checking what they claim."""

import math
import time

import numpy as np

from krylane.core.driver import LIMITS, Driver, Hooks, Step, Steps, Stop
from krylane.core.interruptions import Interrupted, SetUpFailed, observed_by
from krylane.core.space import LOCAL, Space, Vector, power_of_two
from krylane.errors import InputError
from krylane.linear.columns import Columns
from krylane.linear.fallback import Fallback
from krylane.linear.lstsq.damping import SharedSpace
from krylane.linear.lstsq.least_norm import NullSpace
from krylane.linear.lstsq.matrix_free import NormalEquations
from krylane.linear.lstsq.plans import KRYLOV_METHODS, Iteration, Plans
from krylane.linear.lstsq.problem import check_least_squares, wrong_adjoint
from krylane.linear.plan import Plan
from krylane.linear.planner import Planner, PlanQueue
from krylane.operators.csr import Csr
from krylane.operators.dense import Dense
from krylane.operators.design import NOISE, Design
from krylane.options import Options
from krylane.problems import LeastSquares
from krylane.result import Result, Status

__all__ = ["KRYLOV_METHODS", "check_least_squares", "solve_least_squares"]

#: Up to this many columns, LSMR keeps its basis orthogonal and ends within as many iterations.
_FEW_COLUMNS = 500
_NOT_FINITE = Stop(
    Status.NOT_FINITE, "A product with A was NaN, or too large for double precision."
)
_OWN_ROUNDING = Stop(Status.STAGNATED, "Rounding in its own preconditioner ended the plan.")
#: A smaller cosine between the residual and a column is the rounding of their inner product.
_LEAST_COSINE = 50 * NOISE
#: With many columns the backward error may be this many times rtol, which LSMR reaches cheaply.
_MANY_COLUMNS_MARGIN = 100
#: A smaller gradient may be what underflow has left of one.
_UNDERFLOW = 1e-290
#: By default: this many iterations for each unknown, and at least the second number.
_ITERATIONS_PER_UNKNOWN, _LEAST_ITERATIONS = 10, 20_000
#: A run's own norm is checked once it has fallen this far; sooner after it has proved too hopeful.
_FIRST_REACH, _RESTART_REACH = 1e-20, 1e-6
#: A misfit that falls by a smaller share may not have fallen at all.
_MISFIT_ROUNDING = 1e-12


def solve_least_squares(
    problem: LeastSquares, options: Options, hooks: Hooks, rows: Space = LOCAL
) -> Result:
    """Solve a problem without bounds, whose rows may be split across processes."""
    started = time.perf_counter()
    A, b, weights, damps = check_least_squares(problem)
    columns, results = Columns(b, options.x0, A.shape[1], hooks, A.dtype), dict[int, Result]()
    with np.errstate(all="ignore"):
        is_tested = not isinstance(A, Csr | Dense) and rows is LOCAL and min(A.shape) > 0
        doubt = wrong_adjoint(A) if is_tested else None
        may_scale = isinstance(options.preconditioner, str) and options.preconditioner != "none"
        least = Design(A, weights, damps.min(), may_scale, rows)
        equations = NormalEquations(least, options, is_shared=b.shape[1] > 1)
        path, B = SharedSpace(least, damps, options, equations), None
        for k in path.order if len(damps) > 1 else range(b.shape[1]):
            if B is None or (len(damps) > 1 and damps[k] != B.damp):
                B = least if damps[k] == least.damp else least.damped(damps[k])
                plans = Plans(B, options, equations)
                if B is least and path.is_multishift:
                    plans.share_space(path.steps)
                null_space = NullSpace(B, plans) if plans.is_automatic and rows is LOCAL else None
                planner = plans.planner()
            column, x0, its_hooks = columns.column(k)
            driver = Driver(options, its_hooks, rows, started)
            x0 = path.start(k, column, options.rtol) if x0 is None and B is not least else x0
            if len(damps) == 1 or not results:
                at_zero = least.residual(column, None)
            results[k] = _Fit(B, column, at_zero, x0, planner, driver).result(null_space, doubt)
    if np.ndim(problem.b) == 1 and not np.ndim(problem.damp):
        return results[0]
    return columns.joined([results[k] for k in sorted(results)])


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
    if cosine <= _LEAST_COSINE:  # which spares the passes for the rows' norms
        return 0.0
    norms, total = B.row_norms, B.rows.total
    used, allowed = norms > 0, rtol * rtol
    if len(gradient) > _FEW_COLUMNS:
        mean = math.exp(total(float(np.log(norms[used]).sum())) / max(total(int(used.sum())), 1))
        allowed = _MANY_COLUMNS_MARGIN * rtol * mean / B.rows.largest(float(norms.max(initial=0.0)))
    top, weights = u[: len(b)], np.divide(1.0, norms, np.zeros(len(b)), where=used)
    missed = np.divide(B.rows.norm(weights * top), B.rows.norm(weights * B.weighted(b)))
    return float(np.fmin(cosine, missed) / max(allowed, _LEAST_COSINE))


class _Fit(Fallback[Iteration]):
    """Corrects x by one run after another, until it passes or rounding ends that."""

    final = Fallback.final | {Status.NOT_FINITE}

    def __init__(
        self,
        B: Design,
        b: Vector,
        at_zero: tuple[Vector, Vector],
        x0: Vector | None,
        planner: Planner[Iteration],
        driver: Driver,
    ) -> None:
        """`at_zero` holds the residual and the gradient there, which no damping changes."""
        super().__init__(planner, driver)
        self.B, self.b = B, b
        self.x, (self.u, self.gradient) = np.zeros(len(B.D), b.dtype), at_zero
        if len(self.u) < B.height:
            self.u = np.append(self.u, self.x)
        self.norm = reference = LOCAL.norm(self.gradient)
        self.misfit = B.norm(self.u)
        if reference < _UNDERFLOW and _underflows(B, b):
            raise InputError(
                "Aᴴb is too small for double precision; multiply A and b by a constant"
            )
        if x0 is not None and reference > 0:
            self._stand_at(x0.astype(b.dtype))
        self.start = self.x
        driver.start(
            reference,
            Step(self.norm, self.fun),
            max(_ITERATIONS_PER_UNKNOWN * min(len(B.D), B.equations), _LEAST_ITERATIONS),
        )
        #: Whether x is accurate, and its backward error over that allowed once its norm passes.
        self.accurate, self.excess = False, math.inf
        #: The last preconditioned iteration that ran, which may have left a part in the null space.
        self._preconditioned: Plan[Iteration] | None = None

    def result(self, null_space: NullSpace | None, doubt: Stop | None) -> Result:
        """With a `doubt` of the adjoint, only an x that meets every equation is right."""
        driver, stop = self.driver, None if math.isfinite(self.norm) else _NOT_FINITE
        try:
            with observed_by(driver):
                if not (stop or self._passes() or (stop := driver.limit_reached())):
                    stop = self.follow_plans()
                    if null_space and not stop:
                        stop = self._shorten(null_space)
        except (Interrupted, SetUpFailed) as end:
            stop = end.stop
        if stop:
            self._passes()
        if doubt and self.misfit > driver.options.rtol * self.B.rows.norm(self.B.weighted(self.b)):
            first = stop if stop and stop.status in LIMITS else None
            stop = first._replace(message=f"{first.message} {doubt.message}") if first else doubt
            self.accurate = False
        return driver.finish(
            self.x,
            self.norm,
            stop,
            accurate=self.accurate,
            method=self.plan.method,
            preconditioner=self.plan.preconditioner,
            fun=self.fun,
            attempts=tuple(self.attempts),
        )

    @property
    def fun(self) -> float:
        return self.misfit * self.misfit / 2

    def _stand_at(self, x: Vector) -> None:
        self.x, (self.u, self.gradient) = x, self.B.residual(self.b, x)
        self.norm, self.misfit = LOCAL.norm(self.gradient), self.B.norm(self.u)

    def _passes(self) -> bool:
        self.excess, self.accurate = math.inf, False
        if self.norm <= self.driver.tolerance:
            self.excess = _excess_error(self.B, self.b, self.u, self.gradient, self.driver.options)
            self.accurate = self.excess <= 1
        return self.accurate

    def run(self, plan: Plan[Iteration], queue: PlanQueue[Iteration]) -> Stop | None:
        if not (plan.recipe.is_exact or plan.recipe.has_least_norm or self.B.is_scaled):
            self._preconditioned = plan
        return self._iterate(plan, queue) or (None if self.accurate else _OWN_ROUNDING)

    def outcome(self) -> tuple[Status, float]:
        is_done = self.accurate and self.norm <= self.driver.tolerance
        return Status.CONVERGED if is_done else Status.ROUNDING_LIMIT, self.norm

    def _shorten(self, null_space: NullSpace) -> Stop | None:
        """Move to the solution that is nearest to the start."""
        plan = (self.plan.recipe.has_least_norm and self._preconditioned) or self.plan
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
            if stop := self.follow_plans():
                return stop
        return None

    def _is_out_of_reach(self) -> bool:
        """Say whether the norm fails, though the rounding of x alone would explain it."""
        size = self.misfit + LOCAL.norm(self.x / self.B.D)
        return self.norm > self.driver.tolerance and self.B.is_noise(self.gradient, size)

    def _iterate(self, plan: Plan[Iteration], queue: PlanQueue[Iteration]) -> Stop | None:
        """Follow the plan, and again from the true residual wherever its own has drifted."""
        B, driver, iteration = self.B, self.driver, plan.recipe
        target, reach = driver.tolerance, _FIRST_REACH
        history = [self.norm]
        steps: Steps | None = None

        def watch(norm: float) -> Stop | None:
            history.append(norm)
            return queue.watch(plan, history, target)

        while not self._passes():
            x, norm, misfit = self.x, self.norm, self.misfit
            target = norm / self.excess / 2 if norm <= driver.tolerance else target
            if is_new_run := steps is None:
                origin, unit, y = x, power_of_two(misfit), np.zeros_like(x)
                u = LOCAL.scale(1 / unit, self.u, np.empty_like(self.u))
                steps, floor = iteration.steps(B, y, u, self.gradient * B.D / unit), reach * norm

            def point(x: Vector = origin, y: Vector = y, unit: float = unit) -> Vector:
                return x + unit * (B.D * y)

            # The driver closes what it is given, but this run may have to go on.
            aim = 0.0 if iteration.is_exact else max(target, floor)
            in_units = (Step(size, fun and unit * unit * fun) for size, fun in steps)
            stop = driver.follow(
                in_units, point, target=aim, unit=unit, watch=watch, estimated=True
            )
            self._stand_at(point())
            new, new_misfit = self.norm, self.misfit
            gained = new < norm / 2 or new_misfit < misfit / 2
            is_true = driver.unconfirmed and floor < target and new <= target
            # Every plan lowers the objective at every step, even where the gradient rises.
            is_lower = new_misfit < (1 - _MISFIT_ROUNDING) * misfit or (
                stop and new_misfit <= misfit
            )
            if not (math.isfinite(new) and (new < norm or is_lower)):
                self._stand_at(x)
                gained = is_true = False
            driver.confirm(self.norm, self.x, self.fun)
            if stop or not math.isfinite(new):
                return stop or _NOT_FINITE
            if B.is_noise(self.gradient, self.misfit):
                self.accurate = True  # as far as rounding allows
                break
            if is_new_run and not (gained or is_true):
                self.accurate = iteration.is_stable or self._passes() or self._is_out_of_reach()
                break
            if not is_true:
                steps, target, reach = None, target / 2, _RESTART_REACH
        return None
