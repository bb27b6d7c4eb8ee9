"""Inexact Newton steps (Dembo and Steihaug, 1983), with forcing after Eisenstat and Walker."""

import math

import numpy as np

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector
from krylane.operators.base import Operator
from krylane.optimize.methods.descent import Direction, descend, gradient_step
from krylane.optimize.objective import FunctionOperator, Point, times
from krylane.optimize.search import Search
from krylane.optimize.steps.truncated_cg import step_on_face, truncated_cg
from krylane.options import Options
from krylane.preconditioners.jacobi import Jacobi


def forcing_term(search: Search) -> float:
    """Return by how much CG is to cut the residual: little far away, more near the minimum."""
    return min(0.1, math.sqrt(search.norm / search.first_norm))


def newton_cg(search: Search, options: Options) -> Steps:
    return descend(search, NewtonCg(search, options.preconditioner), options)


class NewtonCg(Direction):
    """`preconditioner` is an option's name or an Operator."""

    def __init__(self, search: Search, preconditioner: str | Operator = "auto") -> None:
        super().__init__(search)
        search.stall_limit = 5
        self.wolfe_curvature = 0.1 if search.objective.built_in else 0.9
        self._preconditioner = preconditioner
        self._length = 0.0

    def propose(self) -> Vector:
        search = self.search
        H, v = search.objective.hessian(search.point), search.residual
        M, forcing = self._inverse(H), forcing_term(search)
        if face := search.domain.face(search.point.x, v):
            if not search.objective.built_in:
                forcing = min(forcing, search.objective.loosest_forcing)
            d = step_on_face(search, face, self._damped(H, M), M, forcing)
        else:
            d = self._free_step(H, M, min(forcing, search.objective.loosest_forcing))
        if d.any():
            return d
        # The very first direction had no positive curvature, and so no length of its own.
        return gradient_step(search, 2 * self._length / LOCAL.norm(v) or search.first_step())

    def learn(self, old: Point, d: Vector, t: float) -> None:
        self._length = t * LOCAL.norm(d)

    def _free_step(self, H: Operator, M: Operator | None, forcing: float) -> Vector:
        """Where CG ends at a direction without positive curvature, go on along that too."""
        v = self.search.residual
        flat: list[Vector] = []

        def product(p: Vector) -> Vector:
            if LOCAL.dot(p, image := times(H, p)) <= 0:
                flat.append(p / LOCAL.norm(p))
            return image

        watched = H if self.search.objective.built_in else FunctionOperator(len(v), product)
        d, _ = truncated_cg(self.search, watched, M, -v, forcing)
        if flat and d.any() and LOCAL.dot(v, flat[0]) < 0:
            d += max(LOCAL.norm(d), 2 * self._length) * flat[0]
        return d

    def _inverse(self, H: Operator) -> Operator | None:
        if isinstance(self._preconditioner, Operator):
            self.search.preconditioner = "user"
            return self._preconditioner
        diagonal = None if self._preconditioner == "none" else H.diagonal()
        if diagonal is None:
            return None
        self.search.preconditioner = "jacobi"
        return Jacobi(np.abs(diagonal))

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
