"""L-BFGS by the two-loop recursion (Nocedal, 1980), with a preconditioner as its initial matrix."""

from collections import deque
from typing import Any

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.operators.base import Operator
from krylane.optimize.domains import Face
from krylane.optimize.methods.descent import Direction
from krylane.optimize.objective import EPSILON, Point, times
from krylane.optimize.search import Search
from krylane.optimize.steps.approximation import Approximation
from krylane.optimize.steps.newton_system import made_definite

#: A step that the bounds have bent uphill is halved, at most this many times.
_HALVINGS = 30


class PreconditionedLbfgs(Direction):
    """Under bounds it works on the free unknowns, and projects its step (Bertsekas, 1982)."""

    def __init__(self, search: Search, memory: int) -> None:
        super().__init__(search)
        self._near, self._proposals = Approximation(search.driver, self._hessian), 0
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=memory)
        search.inverse = self._near.inverse

    def propose(self) -> Vector:
        search, self._proposals = self.search, self._proposals + 1
        # A new matrix costs a new set-up, and the pairs make up for an old one.
        if self._proposals.bit_count() == 1:
            self._near.evaluate(search.point.x)
        face = search.domain.face(search.point.x, search.residual)
        M = self._near.inverse(face.free if face else None)
        search.preconditioner = self._near.name
        d = self._two_loops(M, face.free if face and not face.free.all() else None)
        return _projected(d, search.residual, face) if face else d

    def learn(self, old: Point, d: Vector, t: float) -> None:
        self._pairs.append(self.changes(old))

    def forget(self) -> None:
        self._pairs.clear()

    def _two_loops(self, M: Operator | None, free: np.ndarray | None) -> Vector:
        def initial(v: Vector) -> Vector:
            image = v.copy() if M is None else times(M, v)
            return image if free is None else free * image

        q, used, gamma = -self.search.residual, [], 1.0
        for s, y in reversed(self._pairs):
            s, y = (s, y) if free is None else (s * free, y * free)
            if (sy := LOCAL.dot(s, y)) > EPSILON * LOCAL.norm(s) * LOCAL.norm(y):
                used.append((s, y, sy, alpha := LOCAL.dot(s, q) / sy))
                LOCAL.update(-alpha, y, 1.0, q)
        if used:
            _, y, sy, _ = used[0]
            gamma = np.divide(sy, LOCAL.dot(y, initial(y)))
            if self._near.matrix is not None:
                self.search.diagonal = _scaled(self._near.matrix.diagonal(), 1 / gamma)
        d = gamma * initial(q)
        for s, y, sy, alpha in reversed(used):
            LOCAL.update(alpha - LOCAL.dot(y, d) / sy, s, 1.0, d)
        return d

    def _hessian(self, _: Vector) -> Any:
        H = self.search.objective.hessian_matrix(self.search.point)
        return None if H is None else made_definite(H)


def _scaled(diagonal: Vector | None, factor: float) -> Vector | None:
    return None if diagonal is None else factor * diagonal


def _projected(d: Vector, v: Vector, face: Face) -> Vector:
    for _ in range(_HALVINGS):
        if LOCAL.dot(v, inside := np.clip(d, face.least, face.most)) < 0:
            break
        d = d / 2
    return inside
