"""The objective of nonlinear least squares."""

from typing import Any

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.operators.base import Operator
from krylane.optimize.objective import EPSILON, FunctionOperator, Objective, Point
from krylane.optimize.objectives.differences import directional
from krylane.optimize.objectives.vector_function import VectorFunction
from krylane.optimize.steps.gauss_newton import (
    product,
    transposed_product,
)


class SumOfSquares(Objective):
    """½‖r(x)‖², with the Hessian of Gauss and Newton."""

    def __init__(self, residuals: VectorFunction) -> None:
        self.residuals, self.evaluations = residuals, residuals.evaluations
        self.differenced = not residuals.has_jacobian

    def at(self, x: Vector) -> Point:
        sample = self.residuals.at(x)
        return Point(x, LOCAL.dot(sample.values, sample.values) / 2, cache=sample)

    def gradient(self, point: Point) -> Vector:
        if point.g is None:
            J = self.residuals.jacobian(point.cache)
            point.g = np.nan * point.x if J is None else transposed_product(J, point.cache.values)
        return point.g

    def raise_order(self) -> bool:
        return self.residuals.raise_order()

    def hessian(self, point: Point) -> Operator:
        J = self.residuals.jacobian(point.cache)
        return FunctionOperator(len(point.x), lambda v: transposed_product(J, product(J, v)))

    def full_hessian(self, point: Point) -> Operator:
        differences, g = self.residuals.differences, self.gradient(point)
        accuracy = EPSILON ** (2 / 3) if self.differenced else EPSILON
        settings = (differences.lengths(point.x), accuracy, differences.bounds)

        def gradient_at(x: Vector) -> Vector:
            return self.gradient(self.at(x))

        return FunctionOperator(
            len(g), lambda v: directional(gradient_at, point.x, g, v, *settings)
        )

    def change(self, old: Point, new: Point) -> Vector:
        """Return the change in the residuals."""
        return new.cache.values - old.cache.values

    def linearised(self, point: Point) -> tuple[Any, Vector]:
        return self.residuals.jacobian(point.cache), point.cache.values
