"""Derivatives by differences, for functions with scalar or vector values."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.optimize.objective import EPSILON
from krylane.optimize.objectives.sparsity import Pattern
from krylane.optimize.stopping import typical_sizes

_CENTRAL_STEP = EPSILON ** (1 / 3)
#: A step suits an unknown if a parabola follows the function this closely across it.
_PARABOLIC = 1e-5
#: The shortest length, as a share of |x|, whose steps still span hundreds of doubles.
_SHORTEST = 1e-8
#: Rounding of this many times that of double precision is no accident of a few operations.
_COARSE = 1e6

#: Gives the change in the values for a step in each unknown, as the entries of a Jacobian.
Changes = Callable[[Vector], np.ndarray]


class _Parabola(NamedTuple):
    """slope t + bend t², for each entry. For each unknown: a step, and the largest change."""

    slope: np.ndarray
    bend: np.ndarray
    step: Vector
    change: Vector


class Differences:
    """Second-order differences of one function, within the bounds and the function's domain.

    A step is a share of the length over which the function changes its shape. That is taken to be
    |x|, unless a trial shows it to be less, as for a date or a map coordinate.
    """

    def __init__(
        self,
        x0: Vector,
        bounds: tuple[Vector, Vector] | None = None,
        pattern: Pattern | None = None,
    ) -> None:
        # Steps shrink no further as an unknown passes zero.
        self._typical = typical_sizes(x0) / 10
        self._lower, self._upper = bounds or (np.full(len(x0), -np.inf), np.full(len(x0), np.inf))
        self.bounds, self.pattern = bounds, pattern or Pattern()
        self._measured: Vector | None = None
        self._extrapolates = False
        #: The last steps that had to be lengthened, which a coarse function will need again.
        self._lengthened: Vector | float = 0.0

    def raise_order(self) -> bool:
        """Go on to a higher order, at twice the cost. Say whether that is a change."""
        if self._extrapolates:
            return False
        self._extrapolates, self._measured = True, None
        return True

    def lengths(self, x: Vector) -> Vector:
        lengths = np.maximum(np.abs(x), self._typical)
        if self._measured is None:
            return lengths
        return np.maximum(np.minimum(lengths, self._measured), _SHORTEST * np.abs(x))

    def jacobian(
        self, function: Callable[[Vector], Any], x: Vector, value: Vector, rounding: float = 0.0
    ) -> tuple[Any, Vector]:
        """Return the Jacobian, and the step taken in each unknown.

        `rounding` is that of the values, if it is coarser than double precision's.
        """

        def changes(steps: Vector) -> np.ndarray:
            return self.pattern.changes(
                function, x, np.clip(x + steps, self._lower, self._upper), value
            )

        spread, rounding = self.pattern.spread, max(EPSILON * _peak(value), rounding)
        h = _CENTRAL_STEP * self.lengths(x)
        longest = 0.01 * np.maximum(np.abs(x), 1.0)
        if self._measured is not None and is_coarse(rounding, _peak(value)):
            h = np.maximum(h, np.minimum(self._lengthened, longest))
        fit = self._parabola(changes, x, h)
        if self._measured is None and self._measure(changes, x, fit, rounding):
            fit = self._parabola(changes, x, h := _CENTRAL_STEP * self.lengths(x))
        slope, change = fit.slope, fit.change
        # Where the change is lost in the value's rounding, a longer step is more accurate.
        while (lost := (change <= 5e6 * rounding) & (h < longest)).any():
            h = np.where(lost, np.minimum(30 * h, longest), h)
            fit = self._parabola(changes, x, h * lost)
            slope, change = (
                np.where(spread(lost), fit.slope, slope),
                np.where(lost, fit.change, change),
            )
        self._lengthened = h * (h > _CENTRAL_STEP * self.lengths(x))
        if self._extrapolates:  # after Richardson
            finer = self._parabola(changes, x, self._room(x, h) / 2).slope
            slope = finer + (finer - slope) / 3
        return self.pattern.matrix(slope), h

    def _measure(self, changes: Changes, x: Vector, fit: _Parabola, rounding: float) -> bool:
        """Try ever shorter lengths, and keep those that fit best. Say whether any was shorter."""
        lengths, self._measured = self.lengths(x), np.full(len(x), np.inf)
        shortest = _SHORTEST * np.maximum(np.abs(x), _SHORTEST * self._typical)
        least = self._misfit(changes, x, fit, rounding)
        open_ = least > _PARABOLIC
        while (open_ := open_ & (lengths / 10 >= shortest)).any():
            lengths = lengths / 10
            fit = self._parabola(changes, x, _CENTRAL_STEP * lengths * open_)
            misfit = self._misfit(changes, x, fit, rounding)
            # Truncation falls with the step, and noise rises. A misfit near 1 tells nothing.
            resolved = open_ & (fit.change > 1e3 * rounding)
            better = resolved & (misfit < np.minimum(least / 3, 1e-2))
            self._measured[better], least[better] = lengths[better], misfit[better]
            open_ &= (least > _PARABOLIC) & (better | (least > 1e-2))
        return bool(np.isfinite(self._measured).any())

    def _misfit(self, changes: Changes, x: Vector, fit: _Parabola, rounding: float) -> Vector:
        """Return by what share of the change each parabola misses a fourth point."""
        step = (x + 0.4 * fit.step) - x
        t = self.pattern.spread(step)
        missed = self.pattern.peaks(changes(step) - t * (fit.slope + t * fit.bend))
        return np.nan_to_num(np.where(missed <= 4 * rounding, 0.0, missed / fit.change), nan=1.0)

    def _room(self, x: Vector, h: Vector) -> Vector:
        """Shorten each step until two of it fit on one side of x."""
        return np.minimum(h, np.maximum(x - self._lower, self._upper - x) / 2)

    def _parabola(self, changes: Changes, x: Vector, h: Vector) -> _Parabola:
        """Use a point on each side where the function is defined there, or else two on one side."""
        h, spread, peaks = self._room(x, h), self.pattern.spread, self.pattern.peaks
        zeros, open_ = changes(np.zeros_like(x)), x + h != x
        fit = _Parabola(zeros + spread(np.where(open_, np.nan, 0)), zeros, 0 * x, 0 * x + np.inf)
        for near, far in ((1, -1), (1, 2), (-1, -2)):
            inside = (self._lower - x <= min(near, far) * h) & (
                max(near, far) * h <= self._upper - x
            )
            if not (tried := open_ & inside).any():
                continue
            steps = [np.clip(x + k * h * tried, self._lower, self._upper) - x for k in (near, far)]
            (a, b), (at_a, at_b) = map(spread, steps), map(changes, steps)
            slope = (at_a * (b / a) - at_b * (a / b)) / (b - a)
            found = tried & np.isfinite(peaks(slope))
            fit = _Parabola(
                np.where(spread(found), slope, fit.slope),
                np.where(spread(found), (at_b / b - at_a / a) / (b - a), fit.bend),
                np.where(found, steps[0], fit.step),
                np.where(found, np.maximum(peaks(at_a), peaks(at_b)), fit.change),
            )
            open_ &= ~found
        return fit


def is_coarse(rounding: float, value: float) -> bool:
    return rounding > _COARSE * EPSILON * abs(value) > 0


def unit_step(lengths: Vector, v: Vector) -> float:
    """Return the t for which t v is as long as the unknowns that v moves.

    Large unknowns must not make it a leap for a small one.
    """
    size = LOCAL.norm(v)
    v = np.abs(v) / size
    return min(LOCAL.dot(lengths, v), 100 / (v / np.maximum(lengths, 1.0)).max()) / size


def directional(
    function: Callable[[Vector], Vector],
    x: Vector,
    value: Vector,
    v: Vector,
    lengths: Vector,
    accuracy: float = EPSILON,
    bounds: tuple[Vector, Vector] | None = None,
) -> Vector:
    """Return the derivative along v of a function whose values have this relative accuracy."""
    if not v.any():
        return np.zeros_like(value)
    h = max(math.sqrt(accuracy) * unit_step(lengths, v), 1e3 * EPSILON * unit_step(np.abs(x), v))
    if bounds is not None:
        lower, upper = bounds
        ahead = x + h * v
        if (blocked := (ahead < lower) | (ahead > upper)).any():
            # These unknowns step back instead: a difference between the two points follows v.
            behind = np.clip(x - h * v * blocked, lower, upper)
            return (function(np.where(blocked, x, ahead)) - function(behind)) / h
    for step in (h, -h):
        derivative = (function(x + step * v) - value) / step
        if math.isfinite(_peak(derivative)):
            break
    return derivative


def _peak(value: Vector) -> float:
    return float(np.abs(value).max(initial=0.0))
