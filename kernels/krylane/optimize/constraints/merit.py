"""f plus a barrier or a penalty for each condition, which takes the constraints' place."""

import math
from typing import NamedTuple

import numpy as np

from krylane.core.space import Vector
from krylane.operators.base import Operator
from krylane.optimize.constraints.conditions import Conditions, Constraints
from krylane.optimize.objective import EPSILON, FunctionOperator, Objective, Point, times
from krylane.optimize.objectives.differences import directional


class Parts(NamedTuple):
    """What a point of the merit function is made of."""

    inner: Point
    conditions: Conditions
    #: Minus the first derivative of each condition's term, and its second derivative.
    multipliers: Vector
    stiffness: Vector


class Merit(Objective):
    """A condition adds −λ h + ρ h²/2, while that pushes.

    With a `barrier`, an inequality adds −μ log h or μ/h instead, and f is asked only where h > 0.
    """

    # The terms make the Hessian ill-conditioned, so a loose solve would see nothing but them.
    loosest_forcing = 1e-5

    def __init__(
        self,
        objective: Objective,
        constraints: Constraints,
        estimates: Vector,
        rho: float,
        barrier: str | None = None,
        mu: float = 0.0,
    ) -> None:
        self.objective, self.constraints = objective, constraints
        self.estimates, self.rho, self.barrier, self.mu = estimates, rho, barrier, mu
        self.differenced = objective.differenced or constraints.differenced
        self._has_barrier = ~constraints.is_equality & (barrier is not None)

    def at(self, x: Vector) -> Point:
        conditions = self.constraints.at(x)
        if not (np.isfinite(conditions.h).all() and (conditions.h[self._has_barrier] > 0).all()):
            return Point(x, math.nan)
        return self.assemble(self.objective.at(x), conditions)

    def assemble(self, inner: Point, conditions: Conditions) -> Point:
        """Return the point for values of f and h that are already known."""
        h, estimates, rho = conditions.h, self.estimates, self.rho
        pushing = self.constraints.is_equality | (estimates > rho * h)
        terms = np.where(pushing, h * (rho * h / 2 - estimates), -estimates * (estimates / rho) / 2)
        multipliers, stiffness = pushing * (estimates - rho * h), pushing * rho
        barred, mu = self._has_barrier, self.mu
        h = h[barred]
        if self.barrier == "inverse":
            terms[barred], multipliers[barred], stiffness[barred] = mu / h, mu / h**2, 2 * mu / h**3
        else:
            terms[barred], multipliers[barred] = -mu * np.log(h), mu / h
            stiffness[barred] = mu / h**2
        parts = Parts(inner, conditions, multipliers, stiffness)
        return Point(inner.x, inner.f + float(terms.sum()), cache=parts)

    def gradient(self, point: Point) -> Vector:
        if point.g is None and point.cache is None:
            point.g = np.nan * point.x
        elif point.g is None:
            inner, conditions, multipliers, _ = point.cache
            point.g = self.objective.gradient(inner) - conditions.J.T @ multipliers
        return point.g

    def hessian(self, point: Point) -> Operator:
        """Only smooth parts are ever differenced: the terms' own curvature is exact."""
        inner, conditions, multipliers, stiffness = point.cache
        H, J, Jt = self.objective.hessian(inner), conditions.J, conditions.J.T
        force = Jt @ multipliers
        lengths = np.maximum(np.abs(point.x), self.constraints.typical / 10)
        accuracy = EPSILON ** (2 / 3) if self.constraints.differenced else EPSILON

        def force_at(x: Vector) -> Vector:
            return self.constraints.at(x).J.T @ multipliers

        def product(v: Vector) -> Vector:
            image = times(H, v) + Jt @ (stiffness * (J @ v))
            if self.constraints.is_linear:
                return image
            return image - directional(force_at, point.x, force, v, lengths, accuracy)

        diagonal = H.diagonal()
        if diagonal is not None:
            diagonal = np.abs(diagonal) + Jt.multiply(Jt) @ stiffness
        return FunctionOperator(len(point.x), product, diagonal)

    def noise(self, point: Point) -> float:
        # Each h is of order one, and its rounding is felt through its multiplier.
        felt = 4 * EPSILON * float(np.abs(point.cache.multipliers).sum())
        return max(super().noise(point), self.objective.noise(point.cache.inner)) + felt
