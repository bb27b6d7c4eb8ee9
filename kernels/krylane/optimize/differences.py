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

    def partials(
        self, function: Callable[[Vector], Any], x: Vector, value: Any
    ) -> Iterator[tuple[Any, float]]:
        """Yield the derivative by each unknown, with the step that gave it."""
        size = _peak(value)
        for i in range(len(x)):
            h = _CENTRAL_STEP * max(abs(x[i]), self._typical[i])
            longest = 0.01 * max(abs(x[i]), 1.0)
            while True:
                derivative, change = self._partial(function, x, value, i, h)
                # Where the change drowns in the value's rounding, a longer step is more accurate.
                if not change < 1e-9 * size or h >= longest:
                    break
                h = min(30 * h, longest)
            yield derivative, h

    def jacobian(self, function: Callable[[Vector], Any], x: Vector, value: Vector) -> np.ndarray:
        J = np.empty((len(value), len(x)))
        for i, (column, _) in enumerate(self.partials(function, x, value)):
            J[:, i] = column
        return J

    def _partial(
        self, function: Callable[[Vector], Any], x: Vector, value: Any, i: int, h: float
    ) -> tuple[Any, float]:
        below, above = x[i] - self._lower[i], self._upper[i] - x[i]
        h = min(h, max(below, above) / 2)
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
) -> Vector:
    """Return the derivative along v of a function whose values have this relative accuracy."""
    if (length := LOCAL.norm(v)) == 0:
        return np.zeros_like(value)
    # The step is relative to the unknowns that v moves.
    extent = LOCAL.dot(np.abs(x), np.abs(v)) / length
    h = math.sqrt(accuracy) * max(extent, 0.1) / length
    for step in (h, -h):
        derivative = (function(x + step * v) - value) / step
        if math.isfinite(_peak(derivative)):
            break
    return derivative


def _peak(value: Any) -> float:
    return abs(value) if isinstance(value, float) else float(np.abs(value).max(initial=0.0))
