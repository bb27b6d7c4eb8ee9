"""A search for a minimum: where it stands, the best point so far, and why it cannot go on."""

import math
from collections.abc import Callable

import numpy as np

from krylane.core.driver import Driver, Step, Steps, Stop
from krylane.core.space import LOCAL, Vector
from krylane.operators.base import Operator
from krylane.optimize.accuracy import Accuracy
from krylane.optimize.domains import Domain
from krylane.optimize.objective import EPSILON, Line, Objective, Point
from krylane.optimize.objectives.differences import unit_step
from krylane.optimize.stopping import COARSE_DIFFERENCES, nearby, relative_accuracy, typical_sizes
from krylane.result import Status

#: What a method returns when it finds no way down; `Search.run` then looks for the cause.
NO_PROGRESS = Stop(
    Status.ROUNDING_LIMIT,
    "Rounding in f and its gradient allows no further progress. Loosen rtol or atol.",
)
NOT_FINITE = Stop(
    Status.NOT_FINITE,
    "The function or its derivative is NaN or infinite at x. Start where both are defined.",
)
UNBOUNDED = Stop(
    Status.UNBOUNDED, "f falls without limit. Check its sign, or add bounds or a penalty."
)
_DIVERGED = Stop(Status.DIVERGED, "The steps are too long, and f grows. Lower step_size.")
_WRONG_GRADIENT = Stop(
    Status.WRONG_GRADIENT,
    "The gradient disagrees with the differences of f at x. Check jac, or leave it out; "
    "if f has a kink there, use method='subgradient'.",
)
_NO_STEP = Stop(
    Status.LINE_SEARCH_FAILED,
    "No step from x lowers f, which is undefined or not smooth close by. Give bounds for its "
    "domain.",
)
#: Unknowns that grow by this factor are on their way to infinity.
_RUNAWAY = 1e30
#: A misfit beyond this share of f is its shape and not its noise, if f changes over shorter steps.
_MOST_NOISE = 1e-3
#: Measured noise is believed until f has fallen by this many times as much.
_NOISE_LASTS = 10

Method = Callable[["Search"], Steps]


class Search:
    """The state that a method moves. The driver is consulted for the tolerance and the limits."""

    def __init__(self, objective: Objective, domain: Domain, start: Point, driver: Driver) -> None:
        self.objective, self.domain, self.driver = objective, domain, driver
        #: The norm at which this search ends, if that is not the driver's tolerance.
        self.target: float | None = None
        #: How many iterations may pass without a lower f or norm.
        self.stall_limit: float = 20
        #: What the method preconditions its steps with.
        self.preconditioner = "none" if objective.scale is None else "jacobi"
        self._first_size, self.moves = LOCAL.norm(start.x), 0
        self.stand_at(start)
        self._note_gain()
        self.best, self.best_norm, self.first_norm = start, self.norm, self.norm
        self._marks = (start.f, self.norm)
        self.start = start
        #: Each unknown's largest residual, at the start and after 1, 2, 4, 8, ... moves.
        self.peaks = np.abs(self.residual)
        #: What the method has come by: a recent Hessian, or else an estimate of its diagonal;
        self.hessian: Operator | None = None
        self.diagonal: Vector | None = None
        #: whether that Hessian is known to be semidefinite, and a preconditioner on given unknowns.
        self.is_convex = False
        self.inverse: Callable[[np.ndarray], Operator | None] | None = None
        self._f_at_noise = -math.inf
        self._typical = typical_sizes(start.x)
        self._neighbour: tuple[Point, Point] | None = None

    @property
    def passes(self) -> bool:
        """Whether the norm meets the call's tolerance."""
        return self.norm <= self.driver.tolerance

    @property
    def accuracy(self) -> Accuracy:
        share = relative_accuracy(self.driver.options)
        return Accuracy(self.point.x, self.point.f, share, self._typical)

    def neighbour(self) -> Point:
        """Return a point a short way from this one, to show how f varies here."""
        if self._neighbour is None or self._neighbour[0] is not self.point:
            x = self.point.x
            near = self.domain.nearest(wanted := nearby(x, self.start.x, self.accuracy.sizes))
            near = self.domain.nearest(np.where(near == x, 2 * x - wanted, near))
            self._neighbour = self.point, self.objective.at(near)
        return self._neighbour[1]

    def raise_reference(self, norm: float) -> None:
        """Measure against this norm, where the start was stationary and so gave none of use."""
        if self.first_norm < norm < math.inf:
            self.first_norm = norm
            self.driver.tolerance = max(self.driver.tolerance, self.driver.options.rtol * norm)

    @property
    def tolerance(self) -> float:
        return self.driver.tolerance if self.target is None else self.target

    @property
    def gradient(self) -> Vector:
        return self.objective.gradient(self.point)

    def move(self, point: Point) -> Step:
        """Go to a point, and return what the driver is to record."""
        is_close = self.objective.within_differences(self.point, point.x)
        self.stand_at(point)
        if (is_close or self.norm <= self.tolerance) and self.objective.raise_order():
            self.best_norm = math.inf
            self.stand_at(point := self.objective.at(point.x))
        self.moves += 1
        if point.f < self._f_at_noise - _NOISE_LASTS * self.objective.measured_noise:
            self.objective.measured_noise, self._f_at_noise = 0.0, -math.inf
        if self.moves.bit_count() == 1:
            self.peaks = np.fmax(self.peaks, np.abs(self.residual))
        noise = self.objective.noise(self.best)
        as_low = point.f <= self.best.f + noise and self.norm < self.best_norm
        lower = -math.inf < point.f < self.best.f - noise and math.isfinite(self.norm)
        if lower or as_low or self.norm <= self.tolerance:
            self.best, self.best_norm = point, self.norm
        f, norm = self._marks
        if point.f < f - noise or self.norm < 0.9 * norm:
            self._marks = (min(f, point.f), min(norm, self.norm))
            self._note_gain()
        return Step(self.norm, point.f)

    def line(self, d: Vector) -> Line:
        return self.domain.line(self.objective, self.point, self.residual, d)

    def first_step(self) -> float:
        """Return a multiple of the gradient to try while nothing is known of the curvature."""
        if self.objective.scale is not None:
            return 1.0
        return max(1.0, 0.01 * LOCAL.norm(self.point.x)) / LOCAL.norm(self.residual)

    def is_new(self, point: Point) -> bool:
        return point.f != self.point.f or not np.array_equal(point.x, self.point.x)

    def run(self, method: Method) -> Steps:
        """Run a method, and again whenever it was stuck only for misjudging the noise in f."""
        if not math.isfinite(self.norm):
            return NOT_FINITE
        while True:
            stop = yield from self._watched(method(self))
            if stop not in (NO_PROGRESS, _DIVERGED):
                return stop
            if stop is NO_PROGRESS and self.objective.raise_order():
                self.best_norm = math.inf
                yield self.move(self.objective.at(self.best.x))
                self._note_gain()
                continue
            self.stand_at(self.best)
            if stop is NO_PROGRESS and self.norm <= self.objective.gradient_error(self.best):
                return stop
            believed, fault = self.objective.noise(self.best), self.diagnose()
            if fault is _WRONG_GRADIENT or stop is _DIVERGED:
                return fault if fault is _WRONG_GRADIENT else stop
            if self.objective.noise(self.best) <= 2 * believed:
                return fault or stop
            self._note_gain()

    def _watched(self, steps: Steps) -> Steps:
        far = _RUNAWAY * max(1.0, self._first_size)
        while True:
            last_f = self.point.f
            try:
                step = next(steps)
            except StopIteration as end:
                return end.value
            if self.point.f == -math.inf:
                return UNBOUNDED
            if not math.isfinite(step.residual_norm):
                return _DIVERGED if self.point.f > self.best.f else NOT_FINITE
            yield step
            error = self.objective.gradient_error(self.point)
            if error > self.tolerance and self.objective.is_coarse(self.point):
                # The tolerance is out of reach, so stop where f shows no further fall.
                if self.point.f >= last_f or self.norm <= error:
                    return COARSE_DIFFERENCES
            elif self.norm <= error:
                return NO_PROGRESS
            if not self.objective.built_in and LOCAL.norm(self.point.x) > far:
                return UNBOUNDED if self.point.f <= self.best.f else _DIVERGED
            if self.point.f > self.best.f and self.norm > _RUNAWAY * self.first_norm:
                return _DIVERGED
            if self._has_stalled():
                rising = self.point.f - self.best.f > 1e6 * self.objective.noise(self.best)
                return _DIVERGED if rising and self.norm > self.first_norm else NO_PROGRESS

    def _note_gain(self) -> None:
        self._last_gain, self._x_at_gain = self.moves, self.point.x

    def _has_stalled(self) -> bool:
        # A slow method's norm wanders for long stretches, so the limit grows with the run.
        if self.moves - self._last_gain <= self.stall_limit + self._last_gain / 3:
            return False
        # Where rounding hides the fall of f, travel still shows progress.
        x, as_low = self.point.x, self.point.f <= self._marks[0] + self.objective.noise(self.best)
        if as_low and LOCAL.norm(x - self._x_at_gain) > 1e-4 * max(LOCAL.norm(x), self._first_size):
            self._note_gain()
            return False
        return True

    def stand_at(self, point: Point) -> None:
        self.point, scale = point, self.objective.scale
        if not math.isfinite(point.f):
            self.residual, self.norm = np.full_like(point.x, np.nan), math.nan
            return
        self.residual = self.domain.residual(point.x, self.gradient)
        #: The residual's norm, in the user's unknowns.
        self.norm = LOCAL.norm(self.residual if scale is None else self.residual / scale)

    def diagnose(self) -> Stop | None:
        """Fit a parabola to f along the gradient: its slope tests jac, its misfit is f's noise.

        The idea is from Moré and Wild (2011).
        """
        x, steps, length = self.point.x, np.arange(7.0), LOCAL.norm(self.residual)
        if length == 0:
            return None
        extent = unit_step(np.abs(x), self.residual) or 1 / length
        flat, constant = True, True
        for spacing in (1e-8, 1e-5, 1e-2):
            reach = 6 * spacing * extent
            line = self.line((self.domain.downhill(x, self.gradient, reach) - x) / 6)
            rises = np.array([line.point(t).f for t in steps]) - self.point.f
            if not np.isfinite(rises).all():
                return _NO_STEP if spacing == 1e-8 else None
            bend, slope, _ = fit = np.polyfit(steps, rises, 2)
            misfit = float(np.abs(np.polyval(fit, steps) - rises).max())
            doubt = 30 * max(misfit, EPSILON * abs(self.point.f)) + 1e-3 * abs(bend)
            wrong = abs(slope - line.first_slope) > max(doubt, 0.3 * abs(line.first_slope))
            # Within one step of a staircase of rounding, f seems flat and free of noise.
            was_flat, flat = flat, np.abs(rises).max() <= 0.01 * abs(line.first_slope)
            if wrong and (not flat or spacing == 1e-2) and rises.any() and self._can_be_wrong():
                return _WRONG_GRADIENT
            is_small = misfit < _MOST_NOISE * max(abs(self.point.f), abs(self.driver.first_fun))
            if was_flat and (constant or is_small):
                self.objective.measured_noise = max(self.objective.measured_noise, 8 * misfit)
                self._f_at_noise = self.point.f
            constant = not rises.any()
            if not flat and max(abs(slope), abs(bend)) > doubt:
                break
        return None

    def _can_be_wrong(self) -> bool:
        ours = self.objective.built_in or self.objective.differenced
        return not ours and self.norm > 1e-12 * self.first_norm
