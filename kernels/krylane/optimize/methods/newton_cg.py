"""Inexact Newton steps (Dembo and Steihaug, 1983), with forcing after Eisenstat and Walker."""

import math

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector
from krylane.operators.base import Operator
from krylane.optimize.methods.descent import Direction, descend, gradient_step
from krylane.optimize.objective import FunctionOperator, Point, times
from krylane.optimize.search import Search
from krylane.optimize.steps.newton_system import NewtonSystem
from krylane.optimize.steps.truncated_cg import step_on_face, truncated_cg
from krylane.options import Options
from krylane.preconditioners.jacobi import Jacobi


def forcing_term(search: Search) -> float:
    """Return by how much CG is to cut the residual: little far away, more near the minimum."""
    return min(0.1, math.sqrt(search.norm / search.first_norm))


def newton_cg(search: Search, options: Options) -> Steps:
    return descend(search, NewtonCg(search), options)


class NewtonCg(Direction):
    def __init__(self, search: Search) -> None:
        super().__init__(search)
        search.stall_limit = 5
        self.wolfe_curvature = 0.1 if search.objective.built_in else 0.9
        self._system, self._length = NewtonSystem(search), 0.0

    def propose(self) -> Vector:
        search, v = self.search, self.search.residual
        H, face = self._system.update(), search.domain.face(search.point.x, v)
        if (d := self._system.step(face)) is not None:
            return d
        M, forcing = self._system.inverse(face.free if face else None), forcing_term(search)
        if not (face and search.objective.built_in):
            forcing = min(forcing, search.objective.loosest_forcing)
        watched = H if search.objective.built_in else self._system.watched()
        if face:
            d = step_on_face(search, face, self._damped(watched, M), M, forcing)
        else:
            d, _ = truncated_cg(search, watched, M, -v, forcing)
            # Where CG ended at a direction without positive curvature, go on along that too.
            flat = self._system.flat_direction
            if flat is not None and d.any() and LOCAL.dot(v, flat) < 0:
                d += max(LOCAL.norm(d), 2 * self._length) * flat
        if d.any():
            return d
        # The very first direction had no positive curvature, and so no length of its own.
        return gradient_step(search, 2 * self._length / LOCAL.norm(v) or search.first_step())

    def learn(self, old: Point, d: Vector, t: float) -> None:
        self._length = t * LOCAL.norm(d)

    def _damped(self, H: Operator, M: Operator | None) -> Operator:
        """On a face H may be singular with the residual outside its range, where CG diverges."""
        if not self.search.objective.built_in:
            return H
        shift = 0.01 * min(1.0, self.search.norm / self.search.first_norm)
        if isinstance(M, Jacobi):
            shift = shift / M.inverse
        elif self.search.objective.scale is None:
            return H
        return FunctionOperator(H.shape[0], lambda v: times(H, v) + shift * v)
