"""Broyden's first method (1965), updating the inverse. In one unknown it is the secant method."""

import math

import numpy as np

from krylane.driver import Steps
from krylane.optimize.differences import directional
from krylane.roots.hunt import Hunt
from krylane.roots.newton_krylov import newton_move
from krylane.space import LOCAL, Vector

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


def broyden(hunt: Hunt, memory: int | None) -> Steps:
    """Fixed steps start from the identity, as in the textbook; searched ones from a probe of F."""
    memory = min(memory or _DEFAULT_MEMORY, _MOST_MEMORY)
    H = Inverse(len(hunt.here.x), memory, 1.0 if hunt.fixed_step else _probed_scale(hunt))
    while True:
        old = hunt.here
        d = -H.times(old.values)
        # The step need not lead downhill, so a Newton step stands in when it fails.
        new = hunt.along(d, trials=40 if hunt.fixed_step else 3) or newton_move(hunt, 0.01)
        if new is None:
            return hunt.stuck()
        yield hunt.move(new)
        H.update(new.x - old.x, new.values - old.values)


def secant(hunt: Hunt) -> Steps:
    """The line through the last two points, of which the first two lie close together."""
    run_over_rise = _probed_scale(hunt)
    while True:
        old = hunt.here
        new = hunt.along(-run_over_rise * old.values, trials=10) or newton_move(hunt, 0.0)
        if new is None:
            return hunt.stuck()
        yield hunt.move(new)
        run_over_rise = ((new.x - old.x) / (new.values - old.values)).item()


def _probed_scale(hunt: Hunt) -> float:
    """Return the α for which α I is most like the inverse Jacobian along F."""
    v = hunt.here.values / hunt.norm
    Jv = directional(hunt.F.values, hunt.here.x, hunt.here.values, v)
    size = LOCAL.norm(Jv)
    return math.copysign(1 / size, LOCAL.dot(v, Jv)) if 0 < size < math.inf else 1 / hunt.norm
