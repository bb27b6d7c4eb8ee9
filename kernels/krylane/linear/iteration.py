"""One right-hand side on its way: running a method, and checking what it claims."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from krylane.analysis.nullspace import NullSpace
from krylane.driver import LIMITS, Driver, Step, Steps, Stop, iterations_left
from krylane.krylov.bicgstab import bicgstab
from krylane.krylov.cg import Coefficients, cg
from krylane.krylov.estimates import estimate
from krylane.krylov.gmres import gmres
from krylane.krylov.minres import minres
from krylane.linear.direct import refine
from krylane.linear.plans import Plan
from krylane.linear.working import Working
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.options import default_restart
from krylane.result import Estimates, Status
from krylane.space import Vector, power_of_two

_METHODS: dict[str, Callable[..., Steps]] = {
    "minres": minres,
    "bicgstab": bicgstab,
    "direct": refine,
}
_EPSILON = float(np.finfo(float).eps)
_ROUNDING = Stop(
    Status.ROUNDING_LIMIT,
    "Rounding allows no smaller residual for this matrix. Loosen rtol or atol.",
)
_STAGNATED = Stop(
    Status.STAGNATED,
    "The residual stopped falling. Try a stronger preconditioner or method='auto'.",
)
_DIVERGED = Stop(
    Status.DIVERGED, "The residual grew without bound: A may be singular. Try gmres, or lstsq."
)
_OVERFLOW = Stop(Status.NOT_FINITE, "x or A x is NaN, or too large for double precision.")
_SINGULAR = Stop(
    Status.SINGULAR, "x grew out of all proportion: A is singular to working precision. Use lstsq."
)
TOO_SLOW = Stop(Status.STAGNATED, "The residual fell too slowly. Try a stronger preconditioner.")


class Iteration:
    """Holds the best x so far, with the norm of its true residual.

    A method solves W d = r for a correction d, in units where ‖r‖ is about one. When its own
    estimate passes, the residual is recomputed; if that fails the test, the method starts again
    from there, for as long as this helps.
    """

    def __init__(self, working: Working, b: Vector, x0: Vector | None, driver: Driver) -> None:
        self.working, self.b, self.driver, self.space = working, b, driver, driver.space
        self.reference = self.space.norm(b)
        self.estimates: Estimates | None = None
        self._estimated_with: Plan | None = None
        self.nullspace: NullSpace | None = None
        #: The norm of b's component in the null space, which no x can remove.
        self.inconsistency = 0.0
        self._r: Vector | None = None
        self._at_zero = x0 is None or self.reference == 0
        self.x = np.zeros(len(b), b.dtype) if x0 is None or self._at_zero else x0.astype(b.dtype)
        self._x0 = 0.0 if x0 is None or self._at_zero else x0
        #: The true residual norm, and the part of it that a method can still reduce.
        self.norm = self.reducible = self.reference
        if working.eliminates:
            working.settle(self.x, b)
            self._at_zero = False
        if not self._at_zero:
            self._r, self.norm, self.reducible = self._measure(self.x)
        self.size = int(self.space.total(len(b)))
        driver.start(self.reference, Step(self.norm), max(10 * self.size, 10_000))
        self.target = driver.tolerance
        #: The norm of the right-hand side of the rows that methods work on.
        self.free_reference = self.reference
        if working.eliminates:
            # A penalty in b makes the tolerance so loose that it says nothing of the other rows.
            self.free_reference = self.space.norm(self._free_rhs()) or self.reference
            strict = max(driver.options.rtol * self.free_reference, driver.options.atol)
            self.target = min(self.target, strict)

    @property
    def done(self) -> bool:
        if self.inconsistency > self.driver.tolerance:
            return self.reducible <= self.target
        return self.norm <= self.driver.tolerance and self.reducible <= self.target

    def exclude(self, nullspace: NullSpace) -> None:
        """From now on, keep x's steps out of the null space and leave b's part in it alone."""
        self.nullspace, self._at_zero = nullspace, False
        self._confine(self.x)
        if nullspace.two_sided:
            self.inconsistency = nullspace.remove(self._free_rhs())
        self._r, self.norm, self.reducible = self._measure(self.x)

    def run(self, plan: Plan, M: Operator | None) -> Stop | None:
        """Follow a plan until the residual passes, which returns None, or the plan fails."""
        watch, reach = _Watch(plan, self), _EPSILON
        target = self.target
        if 0 < self.inconsistency < self.driver.tolerance:
            target *= math.sqrt(1 - (self.inconsistency / self.driver.tolerance) ** 2)
        while not self.done:
            if not math.isfinite(self.norm):
                return _OVERFLOW
            before = self.reducible
            if before == 0:
                return _ROUNDING
            stop = self._correct(plan, M, max(target, reach * before), watch)
            if self.done:
                break
            if stop and stop.status in LIMITS:
                return stop
            if stop or not self.reducible < before / 2:
                return _ROUNDING if self._at_rounding_level() else stop or _STAGNATED
            target, reach = min(self.target, self.reducible) / 2, 1e-3
        return None

    def _correct(self, plan: Plan, M: Operator | None, target: float, watch: Any) -> Stop | None:
        space, driver = self.space, self.driver
        unit = power_of_two(self.reducible)
        if self._r is None:
            self._r = np.empty_like(self.b) if self._at_zero else self._measure(self.x)[0]
        r, self._r = space.scale(1 / unit, self.b if self._at_zero else self._r, self._r), None
        d, record, first = np.zeros(len(r), r.dtype), Coefficients(), driver.iterations
        stretch = unit * self.working.scale
        W = self.working.W if plan.method == "direct" else self.working.fastest
        steps = self._method(plan, record)(W, M, d, r, space)
        stop = driver.follow(
            steps,
            lambda: self.x + stretch * d,
            target=target,
            unit=unit,
            watch=watch,
            estimated=True,
        )
        if driver.iterations == first and not driver.unconfirmed:
            return stop
        step_norm = abs(stretch) * space.norm(d) if plan.method == "cg" else 0.0
        x = space.combine(1.0, self.x, stretch, d, d)
        self.working.settle(x, self.b)
        self._confine(x)
        r, norm, reducible = self._measure(x, r)
        # CG's last iterate is its best in the energy norm, even where the residual has risen.
        cut_short = plan.method == "cg" and stop is not None and stop.status in LIMITS
        better = reducible < self.reducible or (cut_short and math.isfinite(norm))
        if better and self._is_swamped(x):
            better, stop = False, stop if stop and stop.status in LIMITS else _SINGULAR
        if accepted := better and math.isfinite(norm):
            self.x, self._r, self.norm, self.reducible = x, r, norm, reducible
            self._at_zero = False
        driver.confirm(self.norm, self.x)
        if accepted:
            self._estimate(plan, M, record, step_norm)
        return stop or (None if math.isfinite(norm) else _OVERFLOW)

    def _method(self, plan: Plan, record: Coefficients) -> Callable[..., Steps]:
        if plan.method == "cg":
            return partial(cg, sign=0.0, record=record)
        if plan.method == "gmres":
            restart = self.driver.options.restart or default_restart(self.size)
            return partial(gmres, restart=min(restart, self.driver.max_iterations))
        return _METHODS[plan.method]

    def _estimate(self, plan: Plan, M: Operator | None, record: Coefficients, step: float) -> None:
        earlier = self.driver.history[-2]
        unit = 1 / self.working.scale if M is None else 1.0
        new = estimate(record, step, self.reducible / earlier if earlier else 1.0, unit)
        if new and self.estimates and self._estimated_with is plan:
            # A restart is short, and sees less of the spectrum than the run before it.
            new = replace(self.estimates, error_norm=min(new.error_norm, self.estimates.error_norm))
        self.estimates, self._estimated_with = new, plan

    def _confine(self, x: Vector) -> None:
        """Take out of x whatever it has gained in the null space since the start."""
        if self.nullspace:
            x -= self._x0
            self.nullspace.remove(x)
            x += self._x0

    def _free_rhs(self) -> Vector:
        """Return the right-hand side that is left for the unknowns that are not fixed."""
        x, r = np.zeros_like(self.b), np.zeros_like(self.b)
        if self.working.eliminates:
            self.working.settle(x, self.b)
            self.working.A.apply(x, r)
        self.space.combine(1.0, self.b, -1.0, r, r)[self.working.fixed] = 0
        return r

    def _measure(self, x: Vector, r: Vector | None = None) -> tuple[Vector, float, float]:
        """Return the reducible part of b − A x, the norm of the whole, and that of the part."""
        r = np.empty_like(x) if r is None else r
        self.working.A.apply(x, r)
        norm = reducible = self.space.norm(self.space.combine(1.0, self.b, -1.0, r, r))
        r[self.working.fixed] = 0
        if self.nullspace and self.nullspace.two_sided:
            self.nullspace.remove(r)
        if self.nullspace or self.working.eliminates:
            reducible = self.space.norm(r)
        return r, norm, reducible

    def _at_rounding_level(self) -> bool:
        """Say whether the residual is no larger than the error of computing it."""
        if not self.reducible < 1e-2 * self.free_reference:
            return False
        return self.reducible <= 10 * (self._noise(self.x) + _EPSILON * self.free_reference)

    def _is_swamped(self, x: Vector) -> bool:
        """Say whether x is so large that its residual, even if small, is an accident."""
        size, bar = self.space.norm(x), 0.1 * max(self.free_reference, self.reducible)
        if not math.isfinite(size):
            return True
        suspect = _EPSILON * self.working.original.magnitude * size > bar
        return suspect and isinstance(self.working.A, Csr) and self._noise(x) > bar

    def _noise(self, x: Vector) -> float:
        """Return the rounding error to expect in the free rows of A x."""
        A, working = self.working.A, self.working
        if not isinstance(A, Csr):
            return _EPSILON * working.findings.magnitude / abs(working.scale) * self.space.norm(x)
        sizes = A.with_values(np.abs(A.data)).matrix @ np.abs(x)
        sizes[working.fixed] = 0
        return _EPSILON * self.space.norm(sizes)


class _Watch:
    """Gives up on a plan whose residual diverges, stands still, or outlasts the plan's patience."""

    def __init__(self, plan: Plan, iteration: Iteration) -> None:
        self._best = [iteration.reducible]
        self._patience = plan.patience
        self._target = max(iteration.target, _EPSILON * iteration.free_reference)
        # CG gains in energy even while its residual stands still.
        self._window = math.inf if plan.method == "cg" else min(max(500, 2 * iteration.size), 3000)

    def __call__(self, norm: float) -> Stop | None:
        best = self._best
        best.append(min(norm, best[-1]))
        if norm > 1e14 * best[0]:
            return _DIVERGED
        if len(best) > self._window and best[-1] > 0.999 * best[-int(self._window)]:
            return _STAGNATED
        if len(best) > max(12, self._patience / 4):
            left = iterations_left(best, self._target)
            if (math.inf if left is None else left) > max(self._patience, len(best)):
                return TOO_SLOW
        return None
