"""The objective of nonlinear least squares, with or without a robust loss."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.operators.base import Operator
from krylane.optimize.objective import EPSILON, FunctionOperator, Objective, Point
from krylane.optimize.objectives.differences import directional
from krylane.optimize.objectives.vector_function import Sample, VectorFunction
from krylane.optimize.steps.gauss_newton import product, scaled_rows, transposed_product

#: For z = (r / f_scale)²: ρ(z), ρ′(z), and the curvature ρ′ + 2 z ρ″.
Loss = Callable[[Vector], tuple[Vector, Vector, Vector]]


def _huber(z: Vector) -> tuple[Vector, Vector, Vector]:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z <= 1, z, 2 * root - 1), 1 / root, 1.0 * (z <= 1)


ROBUST_LOSSES: dict[str, Loss] = {
    "huber": _huber,
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) ** 2),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z * z), (1 - 3 * z * z) / (1 + z * z) ** 2),
}


@dataclass(eq=False)
class _Cache:
    sample: Sample
    #: ρ′ and the curvature of each residual's loss, if there is one.
    slopes: Vector | None = None
    curvatures: Vector | None = None
    #: The scales of the rows, and the Jacobian and the residuals under them.
    linearised: tuple[Vector | float, Any, Vector] | None = None


class SumOfSquares(Objective):
    """½ Σ f_scale² ρ((rᵢ / f_scale)²), with the Hessian of Gauss and Newton.

    A loss scales the rows, so that a plain sum of squares has its gradient and its curvature
    (Triggs and others, 2000).
    """

    def __init__(
        self, residuals: VectorFunction, loss: Loss | None = None, f_scale: float = 1.0
    ) -> None:
        self.residuals, self.evaluations = residuals, residuals.evaluations
        self.differenced, self._loss, self._f_scale = not residuals.has_jacobian, loss, f_scale
        #: No residual's curvature is taken to be under this share of ρ′. At 1 the steps are those
        #: of iterative reweighting, which are safe but converge only linearly.
        self.least_curvature = 1.0

    def at(self, x: Vector) -> Point:
        r = (sample := self.residuals.at(x)).values
        if self._loss is None or not np.isfinite(r).all():
            return Point(x, LOCAL.dot(r, r) / 2, cache=_Cache(sample))
        rho, slopes, curvatures = self._loss((r / self._f_scale) ** 2)
        f = self._f_scale**2 * float(rho.sum()) / 2
        return Point(x, f, cache=_Cache(sample, slopes, curvatures))

    def gradient(self, point: Point) -> Vector:
        if point.g is None:
            sample, slopes = point.cache.sample, point.cache.slopes
            J = self.residuals.jacobian(sample)
            r = sample.values if slopes is None else slopes * sample.values
            point.g = np.nan * point.x if J is None else transposed_product(J, r)
        return point.g

    def raise_order(self) -> bool:
        return self.residuals.raise_order()

    def hessian(self, point: Point) -> Operator:
        J = self.linearised(point)[0]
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

    def linearised(self, point: Point) -> tuple[Any, Vector]:
        cache = point.cache
        cache.linearised = cache.linearised or self.scaled(point, self.least_curvature)
        return cache.linearised[1:]

    def scaled(self, point: Point, least_curvature: float) -> tuple[Vector | float, Any, Vector]:
        cache = point.cache
        J, r = self.residuals.jacobian(cache.sample), cache.sample.values
        if cache.slopes is None or J is None:
            return 1.0, J, r
        scales = np.sqrt(np.fmax(cache.curvatures, least_curvature * cache.slopes))
        return scales, scaled_rows(J, scales), np.nan_to_num(cache.slopes * r / scales)

    def change(self, old: Point, new: Point) -> Vector:
        """Return the change in the residuals, as those of the linearised point are scaled."""
        return old.cache.linearised[0] * (new.cache.sample.values - old.cache.sample.values)
