"""Broyden's first method (1965), updating the inverse. In one unknown it is the secant method."""

import math

import numpy as np

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector
from krylane.roots.newton import newton_move
from krylane.roots.search import RootSearch

_DEFAULT_MEMORY = 40
_MOST_MEMORY = 1000


class Inverse:
    """H = α I + Σ uₖ vₖᵀ. When the memory is full, it starts again from the newest pair."""

    def __init__(self, n: int, memory: int, alpha: float) -> None:
        self._U, self._V = np.empty((memory, n)), np.empty((memory, n))
        self._alpha, self._count = alpha, 0

    def times(self, w: Vector) -> Vector:
        return self._product(self._U, self._V, w)

    def update(self, s: Vector, y: Vector) -> None:
        """Make H y = s: H += (s − H y) sᵀH / sᵀH y."""
        self._count %= len(self._U)
        Hy, unit = self.times(y), s / LOCAL.norm(s)
        if abs(divisor := LOCAL.dot(unit, Hy)) > 1e-12 * LOCAL.norm(Hy):
            self._V[self._count] = self._product(self._V, self._U, unit)
            self._U[self._count] = (s - Hy) / divisor
            self._count += 1

    def _product(self, left: np.ndarray, right: np.ndarray, w: Vector) -> Vector:
        out = self._alpha * w
        if k := self._count:
            LOCAL.accumulate(LOCAL.project(right[:k], w), left[:k], out)
        return out


def broyden(search: RootSearch) -> Steps:
    """Fixed steps start from the identity, as in the textbook; searched ones from a probe of F."""
    memory = min(search.driver.options.memory or _DEFAULT_MEMORY, _MOST_MEMORY)
    H = Inverse(len(search.current.x), memory, 1.0 if search.fixed_step else _probed_scale(search))
    while True:
        old = search.current
        d = -H.times(old.values)
        # The step need not lead downhill, so a Newton step stands in when it fails.
        new = search.along(d, trials=40 if search.fixed_step else 3) or newton_move(search, 0.01)
        if new is None:
            return search.diagnose()
        yield search.move(new)
        H.update(new.x - old.x, new.values - old.values)


def secant(search: RootSearch) -> Steps:
    """The line through the last two points, of which the first two lie close together."""
    run_over_rise = _probed_scale(search)
    while True:
        old = search.current
        new = search.along(-run_over_rise * old.values, trials=10) or newton_move(search, 0.0)
        if new is None:
            return search.diagnose()
        yield search.move(new)
        run_over_rise = ((new.x - old.x) / (new.values - old.values)).item()


def _probed_scale(search: RootSearch) -> float:
    """Return the α for which α I is most like the inverse Jacobian along F."""
    v = search.current.values / search.norm
    Jv = search.F.along(search.current, v)
    size = LOCAL.norm(Jv)
    return math.copysign(1 / size, LOCAL.dot(v, Jv)) if 0 < size < math.inf else 1 / search.norm
