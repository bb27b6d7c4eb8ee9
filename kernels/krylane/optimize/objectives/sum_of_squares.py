"""The objective of nonlinear least squares."""

from typing import Any

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.operators.base import Operator
from krylane.optimize.objective import FunctionOperator, Objective, Point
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

    def linearised(self, point: Point) -> tuple[Any, Vector]:
        return self.residuals.jacobian(point.cache), point.cache.values
