"""Derivatives by differences, for functions with scalar or vector values."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from krylane.optimize.objective import EPSILON
from krylane.space import LOCAL, Vector

_CENTRAL_STEP = EPSILON ** (1 / 3)


class Differences:
    """Second-order differences that stay within the bounds and the function's domain."""

    def __init__(self, x0: Vector, bounds: tuple[Vector, Vector] | None = None) -> None:
        # The start tells of an unknown's units; steps shrink no further as it passes zero.
        self._typical = np.where(x0 == 0, 1.0, np.minimum(np.abs(x0), 1.0)) / 10
        self._lower, self._upper = bounds or (np.full(len(x0), -np.inf), np.full(len(x0), np.inf))
        self._sharp = False

    def raise_order(self) -> bool:
        """Go on to a higher order, at twice the cost. Say whether that is a change."""
        was_sharp, self._sharp = self._sharp, True
        return not was_sharp

    def partials(
        self, function: Callable[[Vector], Any], x: Vector, value: Any, rounding: float = 0.0
    ) -> Iterator[tuple[Any, float]]:
        """Yield the derivative by each unknown, with the step that gave it.

        `rounding` is that of the values, if it is coarser than double precision's.
        """
        drowned = 5e6 * max(EPSILON * _peak(value), rounding)
        for i in range(len(x)):
            h = _CENTRAL_STEP * max(abs(x[i]), self._typical[i])
            longest = 0.01 * max(abs(x[i]), 1.0)
            while True:
                derivative, change = self._partial(function, x, value, i, h)
                # Where the change drowns in the value's rounding, a longer step is more accurate.
                if not change <= drowned or h >= longest:
                    break
                h = min(30 * h, longest)
            if self._sharp:  # Richardson's extrapolation
                finer = self._partial(function, x, value, i, self._room(x, i, h) / 2)[0]
                derivative = finer + (finer - derivative) / 3
            yield derivative, h

    def jacobian(self, function: Callable[[Vector], Any], x: Vector, value: Vector) -> np.ndarray:
        J = np.empty((len(value), len(x)))
        for i, (column, _) in enumerate(self.partials(function, x, value)):
            J[:, i] = column
        return J

    def _room(self, x: Vector, i: int, h: float) -> float:
        """Shorten a step until two of it fit on one side of x."""
        return min(h, max(x[i] - self._lower[i], self._upper[i] - x[i]) / 2)

    def _partial(
        self, function: Callable[[Vector], Any], x: Vector, value: Any, i: int, h: float
    ) -> tuple[Any, float]:
        below, above = x[i] - self._lower[i], self._upper[i] - x[i]
        h = self._room(x, i, h)
        rises: dict[float, tuple[float, Any]] = {}

        def rise(step: float) -> tuple[float, Any]:
            if step not in rises:
                moved = x.copy()
                moved[i] = min(max(x[i] + step, self._lower[i]), self._upper[i])
                rises[step] = moved[i] - x[i], function(moved) - value
            return rises[step]

        if x[i] + h == x[i]:
            return 0.0 * value, math.inf
        for near, far in ((h, -h), (h, 2 * h), (-h, -2 * h)):
            if -below <= min(near, far) and max(near, far) <= above:
                (a, rise_a), (b, rise_b) = rise(near), rise(far)
                derivative = (rise_a * (b / a) - rise_b * (a / b)) / (b - a)
                if math.isfinite(_peak(derivative)):
                    return derivative, max(_peak(rise_a), _peak(rise_b))
        return math.nan * value, math.inf


def directional(
    function: Callable[[Vector], Vector],
    x: Vector,
    value: Vector,
    v: Vector,
    accuracy: float = EPSILON,
    bounds: tuple[Vector, Vector] | None = None,
) -> Vector:
    """Return the derivative along v of a function whose values have this relative accuracy."""
    if (length := LOCAL.norm(v)) == 0:
        return np.zeros_like(value)
    # The step is relative to the unknowns that v moves.
    extent = LOCAL.dot(np.abs(x), np.abs(v)) / length
    h = math.sqrt(accuracy) * max(extent, 0.1) / length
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


def _peak(value: Any) -> float:
    return abs(value) if isinstance(value, float) else float(np.abs(value).max(initial=0.0))
