"""The test of accuracy for a minimum, and the Newton steps that go on where x fails it.

x passes if what is left to gain is negligible in f or in x (Dennis and Schnabel, 1983, 7.2):

- moving any unknown by its own size changes f, to first order, by a negligible share of f; or
- Newton's step changes no unknown by more than a negligible share of its size.

Neither depends on the start, or on the units of f or of any unknown.
"""

import math
from collections.abc import Callable

import numpy as np

from krylane.core.driver import Steps, Stop
from krylane.core.space import LOCAL, Vector
from krylane.optimize.objective import Point
from krylane.optimize.search import NO_PROGRESS, Method, Search
from krylane.optimize.steps.line_search import wolfe
from krylane.optimize.steps.newton_step import FEW_UNKNOWNS, NewtonStep
from krylane.optimize.stopping import negligible_change, relative_accuracy, typical_sizes
from krylane.result import Status

#: Looks for a lower point that no derivative at a stationary one leads to.
Escape = Callable[[Search], Point | None]
_STALLS = (Status.ROUNDING_LIMIT, Status.WRONG_GRADIENT, Status.LINE_SEARCH_FAILED)
#: How many Newton steps in a row may leave f the same, within its rounding.
_LEVEL_STEPS = 4
#: A relative step this short is rounding error.
_ROUNDING = 1e-12


class AccuracyTest:
    """`steps` runs a method, and `is_done` is to be asked after each of its iterations."""

    def __init__(self, search: Search, method: Method, escape: Escape | None = None) -> None:
        self._search, self._method, self._escape = search, method, escape
        self._accuracy = relative_accuracy(search.driver.options)
        self._zero = self._accuracy * typical_sizes(search.start.x)
        self.passed = False
        #: A lower point that the test has found, for the next iteration.
        self._next: Point | None = None
        #: While Newton's steps contract: their source, and the last one's relative length.
        self._newton: NewtonStep | None = None
        self._length = math.inf
        self._due, self._interval, self._level_steps = 0, 1, 0
        self._f_after_step = math.inf

    def is_done(self) -> bool:
        search = self._search
        if not search.norm <= search.driver.tolerance:
            self._newton = None
        elif self._is_accurate():
            self._next = self._escape(search) if self._escape else None
            self.passed = self._next is None
        return self.passed

    def steps(self) -> Steps:
        search, steps = self._search, self._search.run(self._method)
        while True:
            if self._next is not None:
                point, self._next = self._next, None
                step = search.move(point)
                if not search.first_norm:  # a stationary start gave no norm to measure against
                    options, search.first_norm = search.driver.options, search.norm
                    search.driver.tolerance = max(options.rtol * search.norm, options.atol)
                yield step
                continue
            try:
                yield next(steps)
            except StopIteration as end:
                if not self._goes_on_after(end.value):
                    return None if self.passed else end.value
                steps = search.run(self._method)

    def _goes_on_after(self, stop: Stop) -> bool:
        """Where a method stalls, x may be accurate after all, or Newton's step may do better."""
        search = self._search
        if stop.status not in _STALLS:
            return False
        self._newton, self._due = None, 0
        if search.norm <= search.driver.tolerance:
            self.is_done()
        elif stop is NO_PROGRESS and search.norm:
            self._try(NewtonStep(search)(self._lagging()))
        if not (self.passed or self._next) and self._escape:
            self._next = self._escape(search)
        return self._next is not None

    def _is_accurate(self) -> bool:
        search, accuracy = self._search, self._accuracy
        (x, f), v, objective = (search.point.x, search.point.f), search.residual, search.objective
        if search.norm <= search.driver.options.atol:
            return True
        negligible = negligible_change(f, search.start.f, accuracy)
        is_level, lagging = bool((np.abs(v * x) <= negligible).all()), self._lagging(negligible)
        # Where f is very stiff, an accurate x still leaves a gradient that a user would question.
        looks_level = np.abs(v / objective.units).max() <= accuracy * max(1.0, abs(f))
        # Nearly dependent columns hide from the gradient, so ask Newton's step if that is free.
        is_free = len(x) <= FEW_UNKNOWNS and (
            objective.built_in or objective.linearised(search.point)
        )
        if is_level and looks_level and not lagging.any() and not is_free:
            return True
        if search.moves < self._due:
            return False
        is_fresh = self._newton is None
        self._newton = self._newton or NewtonStep(search)
        d, previous = self._newton(lagging), math.inf if is_fresh else self._length
        if search.driver.is_interrupted():  # a solve that was cut short gives too short a step
            return False
        self._length = length = float((np.abs(d) / np.maximum(np.abs(x), self._zero)).max())
        gain = -LOCAL.dot(v, d) / 2
        # A curved valley also makes the step short. There, f is neither level nor about to vanish.
        is_close = length <= accuracy and (is_level or (gain >= abs(f) / 10 and not is_fresh))
        is_tiny = gain <= accuracy * negligible
        is_close |= is_level and is_tiny
        if length <= _ROUNDING or (is_close and looks_level):
            return True
        if is_fresh:
            # Estimates cost evaluations: the better the method does, the longer it runs alone.
            has_kept_up = self._f_after_step - f >= gain
            self._interval = 2 * self._interval if has_kept_up else max(1, self._interval // 2)
        if is_tiny and not looks_level and self._try_by_gradient(d, accuracy * negligible):
            return False
        if length <= previous / 2:
            if self._try(d):
                return False
            # No step helps. That is the end if f could not show the gain, or would not miss it.
            if is_level or length <= accuracy or gain <= negligible or self._is_noise(gain):
                return True
            self._interval *= 4
        self._newton, self._due = None, search.moves + self._interval
        return is_close

    def _lagging(self, negligible: float = 0.0) -> np.ndarray:
        """Mark the unknowns that may belong much further off than their size suggests."""
        search, v = self._search, self._search.residual
        objective = search.objective
        if objective.built_in:
            diagonal = objective.hessian(search.point).diagonal()
            if diagonal is not None or objective.scale is not None:
                return v * v > negligible * (1.0 if diagonal is None else diagonal)
        return np.abs(v) > math.sqrt(self._accuracy) * search.peaks

    def _try(self, d: Vector) -> bool:
        search = self._search
        line = search.line(d)
        if not -math.inf < line.first_slope < 0 or (t := wolfe(line, 0.9)) is None:
            return False
        point = line.point(t)
        self._level_steps = 0 if point.f < search.point.f - line.noise else self._level_steps + 1
        if search.is_new(point) and self._level_steps <= _LEVEL_STEPS:
            self._next, self._f_after_step = point, point.f
        return self._next is not None

    def _try_by_gradient(self, d: Vector, allowed_rise: float) -> bool:
        """Take a step whose gain is lost in f's rounding, if it halves the gradient."""
        search = self._search
        point, self._level_steps = search.line(d).point(1.0), self._level_steps + 1
        if point.f <= search.point.f + allowed_rise and self._level_steps <= _LEVEL_STEPS:
            residual = search.domain.residual(point.x, search.objective.gradient(point))
            if LOCAL.norm(residual) <= LOCAL.norm(search.residual) / 2:
                self._next, self._f_after_step = point, point.f
        return self._next is not None

    def _is_noise(self, gain: float) -> bool:
        self._search.diagnose()
        return gain <= 100 * self._search.objective.noise(self._search.point)
