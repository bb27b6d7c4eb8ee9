"""Running a method until x is accurate, with Newton's steps where its own do not get there."""

import math
from collections.abc import Callable, Generator

import numpy as np

from krylane.core.driver import Step, Steps, Stop
from krylane.core.space import LOCAL, Vector
from krylane.optimize.objective import EPSILON, Point
from krylane.optimize.search import NO_PROGRESS, Method, Search
from krylane.optimize.steps.line_search import wolfe
from krylane.optimize.steps.newton_step import FEW_UNKNOWNS, NewtonStep
from krylane.optimize.stopping import is_warm_start
from krylane.options import Options
from krylane.result import Status

#: Looks for a lower point that no derivative at a stationary one leads to.
Escape = Callable[[Search], Point | None]
ACCURATE = Stop(Status.CONVERGED, "")
_STALLS = (Status.ROUNDING_LIMIT, Status.WRONG_GRADIENT, Status.LINE_SEARCH_FAILED)
#: A gain of this many times the noise in f may still be lost in it.
_NOISE_MARGIN = 100


def run_to_accuracy(search: Search, method: Method, escape: Escape) -> Steps:
    """Return `ACCURATE`, or why the method could not go on."""
    steps, stall, schedule = search.run(method), None, _Schedule(search)
    while True:
        if search.point is search.best and search.first_norm < Options.rtol * search.norm:
            search.raise_reference(search.norm)  # the start was stationary, and gave none of use
        accurate = _gradient_suffices(search)
        if not accurate and (stall is NO_PROGRESS or (search.passes and schedule.is_due(stall))):
            f, norm = search.best.f - search.objective.noise(search.best), search.best_norm
            accurate = yield from polish(search)
            schedule.note_polishing(f)
            if stall and (search.best.f < f or search.best_norm < norm / 2):
                steps, stall = search.run(method), None
        if accurate or stall:
            if (lower := escape(search)) is None:
                return ACCURATE if accurate else stall
            search.is_convex = False
            yield search.move(lower)
            steps, stall = search.run(method), None
            continue
        try:
            yield next(steps)
            if search.objective.gradient_error(search.point) > search.driver.tolerance:
                _allow_for_warm_start(search)
        except StopIteration as end:
            if (stall := end.value).status not in _STALLS:
                return stall
            _allow_for_warm_start(search)


def is_accurate(search: Search) -> bool:
    """Judge the point at which a limit has stopped the search, without moving."""
    if not search.passes or _gradient_suffices(search):
        return search.passes
    step = NewtonStep(search)(_unsettled(search))
    return not search.driver.is_interrupted() and search.accuracy.is_met(search.residual, step)


def polish(search: Search) -> Generator[Step, None, bool]:
    """Take Newton's steps for as long as they contract. Say whether x is then accurate."""
    if not 0 < search.norm < math.inf:
        return search.passes
    newton, previous = NewtonStep(search), math.inf
    while True:
        d, accuracy, passed = newton(_unsettled(search)), search.accuracy, search.passes
        if search.driver.is_interrupted():  # a solve that was cut short gives too short a step
            return False
        length, gain = accuracy.length(d), -LOCAL.dot(search.residual, d) / 2
        is_met = passed and accuracy.is_met(search.residual, d)
        search.is_convex |= is_met and newton.is_definite
        if passed and _has_vanished(search, d, gain):
            return True
        if is_met and accuracy.is_stationary(search.residual):
            return True
        is_lost = gain <= max(
            accuracy.share * accuracy.negligible, search.objective.noise(search.point)
        )
        if length > previous / 2 and not (is_lost or is_met):
            return False
        point = _by_gradient(search, d) if is_lost or is_met else _by_value(search, d)
        if point is None:
            # That is the end if f would not miss the gain, or could not show it.
            is_small = length <= accuracy.share or gain <= accuracy.negligible
            return passed and (is_met or is_small or _is_noise(search, gain))
        yield search.move(point)
        if is_met or (passed and not search.passes):
            return search.passes
        previous = length


class _Schedule:
    """Polishing costs evaluations: the better the method does, the longer it runs alone."""

    def __init__(self, search: Search) -> None:
        self._search, self._due, self._interval, self._last_f = search, 0, 1, math.inf

    def is_due(self, stall: Stop | None) -> bool:
        return stall is not None or self._search.moves >= self._due

    def note_polishing(self, f_before: float) -> None:
        f = self._search.best.f
        has_kept_up = self._last_f - f_before >= f_before - f
        self._interval = 2 * self._interval if has_kept_up else max(1, self._interval // 2)
        self._due, self._last_f = self._search.moves + self._interval, f


def _gradient_suffices(search: Search) -> bool:
    """Say whether x is seen to be accurate without Newton's step."""
    objective = search.objective
    if not search.passes or search.norm <= search.driver.options.atol:
        return search.passes
    # Nearly dependent columns hide from the gradient, so ask Newton's step if that is free.
    if len(search.point.x) <= FEW_UNKNOWNS and (
        objective.built_in or objective.linearised(search.point)
    ):
        return False
    return search.accuracy.is_stationary(search.residual) and not _unsettled(search).any()


def _unsettled(search: Search) -> np.ndarray:
    """Mark the unknowns that may belong much further off than their size suggests."""
    v, objective, diagonal = search.residual, search.objective, search.diagonal
    if objective.built_in:
        diagonal = objective.hessian(search.point).diagonal()
        diagonal = np.ones_like(v) if diagonal is None and objective.scale is not None else diagonal
    elif search.hessian is not None:
        diagonal = search.hessian.diagonal()
    if diagonal is not None:
        return v * v > search.accuracy.negligible * np.abs(diagonal)
    return np.abs(v) > math.sqrt(search.accuracy.share) * search.peaks


def _has_vanished(search: Search, d: Vector, gain: float) -> bool:
    """At a singular minimum of zero, f falls below all rounding long before the steps end."""
    accuracy, f = search.accuracy, search.point.f
    visible = max(abs(f), gain) / EPSILON**2
    is_short = bool((np.abs(d) <= math.sqrt(accuracy.share) * accuracy.sizes).all())
    return is_short and visible <= search.start.f and visible <= search.neighbour().f < math.inf


def _by_value(search: Search, d: Vector) -> Point | None:
    line = search.line(d)
    if not -math.inf < line.first_slope < 0 or (t := wolfe(line, 0.9)) is None:
        return None
    return line.point(t) if line.value(t) < search.point.f - line.noise else None


def _by_gradient(search: Search, d: Vector) -> Point | None:
    """Take a step whose gain may be lost in f's rounding, if it halves the gradient."""
    line, accuracy = search.line(d), search.accuracy
    point = line.point(1.0)
    if not point.f <= search.point.f + max(accuracy.share * accuracy.negligible, line.noise):
        return None
    residual = search.domain.residual(point.x, search.objective.gradient(point))
    sizes = accuracy.sizes
    return point if LOCAL.norm(residual * sizes) < LOCAL.norm(search.residual * sizes) / 2 else None


def _is_noise(search: Search, gain: float) -> bool:
    search.objective.measured_noise = 0.0
    search.diagnose()
    return gain <= _NOISE_MARGIN * search.objective.noise(search.point)


def _allow_for_warm_start(search: Search) -> None:
    """A start at the answer gives no reference. Take the norm that one further off would have."""
    if search.passes or not is_warm_start(search.start.x, search.point.x, search.accuracy.sizes):
        return
    near, objective = search.neighbour(), search.objective
    if distance := (np.abs(near.x - search.point.x) / search.accuracy.sizes).max():
        change = (objective.gradient(near) - search.gradient) / objective.units
        search.raise_reference(LOCAL.norm(change) / distance)
