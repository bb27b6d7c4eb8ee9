"""The quasi-Newton methods that keep a dense matrix."""

import numpy as np

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector
from krylane.optimize.methods.descent import Direction, descend
from krylane.optimize.objective import Point
from krylane.optimize.search import Search
from krylane.options import Options


def bfgs(search: Search, options: Options) -> Steps:
    return descend(search, DenseQuasiNewton(search, is_dfp=False), options)


def dfp(search: Search, options: Options) -> Steps:
    return descend(search, DenseQuasiNewton(search, is_dfp=True), options)


class DenseQuasiNewton(Direction):
    """BFGS or DFP, on the whole inverse Hessian H."""

    def __init__(self, search: Search, is_dfp: bool) -> None:
        super().__init__(search)
        self._is_dfp = is_dfp
        # DFP corrects a poor H only if its line searches are accurate.
        self.wolfe_curvature = 0.1 if self._is_dfp else 0.9
        self._H: np.ndarray | None = None

    def propose(self) -> Vector:
        g = self.search.gradient
        return -self.search.first_step() * g if self._H is None else -(self._H @ g)

    def learn(self, old: Point, d: Vector, t: float) -> None:
        s, y = self.changes(old)
        if not (length := LOCAL.norm(y)) > 0:
            return
        s, y = s / length, y / length  # the updates are the same for any multiple of the pair
        if not (sy := LOCAL.dot(s, y)) > 0:
            return
        H = self._H = sy * np.eye(len(s)) if self._H is None else self._H
        Hy = H @ y
        yHy = LOCAL.dot(y, Hy)
        if self._is_dfp:
            # DFP is very slow to enlarge an H that is too small (Oren and Luenberger, 1974).
            H -= np.outer(Hy, Hy / yHy)
            H *= max(1.0, sy / yHy)
            H += np.outer(s, s / sy)
        else:
            u = ((1 + yHy / sy) / 2 * s - Hy) / sy
            H += np.stack([u, s], axis=1) @ np.stack([s, u])

    def forget(self) -> None:
        self._H = None
