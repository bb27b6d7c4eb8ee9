"""The columns of b together, by block CG or block GMRES, where A is an operator."""

import time
from dataclasses import replace

import numpy as np

from krylane.analysis.fields import EPSILON
from krylane.core.driver import LIMITS, Driver, Step, Steps, Stop
from krylane.core.interruptions import Interrupted, SetUpFailed, observed_by
from krylane.krylov.subspace import column_norms
from krylane.linear.planner import PlanQueue
from krylane.linear.solve.black_box import EXAMINED
from krylane.linear.solve.iterate import Goal, default_iterations
from krylane.linear.solve.monitor import STAGNATED, Monitor
from krylane.linear.solve.set_up import SetUp
from krylane.operators.products import times
from krylane.registry import KRYLOV_METHODS
from krylane.registry.methods import load
from krylane.result import Attempt, Result, Status

#: Beyond this many columns, the work within a block outgrows what it saves.
WIDEST_BLOCK = 64
#: The runs that may follow the first, each from the recomputed residuals.
_RESTARTS = 3
#: The share of its tolerance that a residual is taken to, which leaves room for rounding. Its
#: directions are deflated at half of that.
_MARGIN = 0.8
#: Norms are plain sums of squares here, which are safe within this range.
_SAFE_NORM = 1e100


class BlockSearch:
    """Follows the first plan, and any that an examination finds.

    Columns that it does not solve are left to be solved alone, with every fallback.
    Each column is measured in units of its own tolerance, so that all have the same target.
    """

    def __init__(self, set_up: SetUp, B: np.ndarray, driver: Driver) -> None:
        self._set_up, self._B, self._driver = set_up, B, driver
        self._references, options = column_norms(B), driver.options
        units = np.maximum(max(options.rtol, EPSILON) * self._references, options.atol)
        self._units = np.where(units > 0, units, 1.0)
        self._history: list[np.ndarray] = []
        self._attempts: list[Attempt] = []
        self._began = time.perf_counter()

    def results(self) -> list[Result | None]:
        B, driver, references = self._B, self._driver, self._references
        in_range = (references > 1 / _SAFE_NORM) & (references < _SAFE_NORM)
        if self._set_up.nullspace or not (in_range | ~B.any(axis=0)).all():
            return [None] * B.shape[1]
        driver.start(1.0, Step((references / self._units).max()), default_iterations(len(B)))
        X, R, norms, stop = np.zeros_like(B), B / self._units, references, None
        for _ in range(1 + _RESTARTS):
            before, D = driver.iterations, np.zeros_like(B)
            while (stop := self._run(D, R)) is EXAMINED:
                self._set_up.adopt_finding()
            if driver.iterations == before or (stop and stop.status not in LIMITS):
                break
            X += D * (self._set_up.matrix.scale * self._units)
            R = (B - times(self._set_up.matrix.A, X)) / self._units
            self._history[-1] = norms = column_norms(R) * self._units
            if stop or (norms <= self._units).all() or not np.isfinite(norms).all():
                break
        if not self._attempts:
            return [None] * B.shape[1]
        limit = stop if stop and stop.status in LIMITS else None
        return [self._result(k, X[:, k], norms[k], limit) for k in range(B.shape[1])]

    def _run(self, D: np.ndarray, R: np.ndarray) -> Stop | None:
        set_up, driver, columns = self._set_up, self._driver, R.shape[1]
        assert set_up.box is not None
        set_up.planner.coming, first = columns, driver.iterations
        try:
            with observed_by(driver):
                plan = set_up.planner.first()
                kept = set_up.box.subspace(plan, R.dtype, columns, is_used_once=False)
                if kept is None or set_up.refusal(plan):
                    return STAGNATED
                method, M = load(KRYLOV_METHODS[plan.method].block), set_up.preconditioner(plan)
                goal = Goal(column_norms(R).max(), _MARGIN)
                monitor = Monitor(plan, goal, len(R), PlanQueue(set_up.planner), set_up.box)
                monitor.products = columns
                steps = self._noted(method(set_up.matrix.W, M, D, R, kept, _MARGIN / 2), R)
                stop = driver.follow(steps, lambda: D, target=_MARGIN, watch=monitor)
        except (SetUpFailed, Interrupted):
            return STAGNATED
        self._attempts.append(
            Attempt(
                method=plan.method,
                preconditioner=plan.preconditioner,
                reason=set_up.explained(f"{plan.reason}, for a block of {columns} columns"),
                status=stop.status if stop else Status.CONVERGED,
                iterations=driver.iterations - first,
                residual_norm=float((column_norms(R) * self._units).max()),
            )
        )
        return stop

    def _noted(self, steps: Steps, R: np.ndarray) -> Steps:
        while True:
            try:
                step = next(steps)
            except StopIteration as end:
                return end.value
            self._history.append(column_norms(R) * self._units)
            yield step

    def _result(self, k: int, x: np.ndarray, norm: float, limit: Stop | None) -> Result | None:
        driver, last = self._driver, self._attempts[-1]
        column = Driver(driver.options, driver.hooks, started=driver.started)
        column.start(self._references[k], Step(self._references[k]), 1)
        share = (time.perf_counter() - self._began) / (len(self._units) * len(self._history) or 1)
        for norms in self._history:
            column.record(Step(norms[k]), share)
        result = column.finish(
            x, norm, limit, method=last.method, preconditioner=last.preconditioner
        )
        own = replace(last, status=result.status, residual_norm=float(norm))
        attempts = (*self._attempts[:-1], own)
        return replace(result, attempts=attempts) if result.converged or limit else None
