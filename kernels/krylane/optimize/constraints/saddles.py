"""Finding the way off a KKT point that is a saddle or a maximum along the constraints."""

import numpy as np
import scipy.sparse as sp

from krylane.core.space import LOCAL, Vector
from krylane.linear.lstsq.fit import solve_least_squares
from krylane.optimize.constraints.kkt import Kkt
from krylane.optimize.objective import EPSILON, FunctionOperator
from krylane.optimize.objectives.differences import directional
from krylane.optimize.saddles import negative_curvature, symmetry_breaking
from krylane.options import Options
from krylane.problems import LeastSquares

#: A condition with a smaller value than this is active, and less is left of a normal direction.
_TINY = 1e-6
#: The step off the saddle, in units of the unknowns' sizes.
_STEP = 0.1


def start_off_saddle(kkt: Kkt) -> Vector | None:
    """Return a new start, if x shows a symmetry along which the Lagrangian curves down."""
    best, constraints = kkt.best, kkt.constraints
    x, (lower, upper) = best.point.x, constraints.bounds
    sizes = np.maximum(np.abs(x), constraints.typical)
    free = (lower < x) & (x < upper)
    if not (start := free * symmetry_breaking(kkt.first.point.x, x, sizes)).any():
        return None
    active = constraints.is_equality | (best.conditions.h <= _TINY)
    normals = (best.conditions.J[active] @ sp.diags_array(free * sizes)).T

    def tangent(v: Vector) -> Vector:
        if not (v := free * v).any() or not normals.count_nonzero():
            return v
        fit = solve_least_squares(LeastSquares(normals, v), Options(), kkt.driver.inner_hooks())
        return v - normals @ fit.x

    def gradient_at(x: Vector) -> Vector:
        return kkt.lagrangian_gradient(kkt.at(x, best.multipliers))

    g = kkt.lagrangian_gradient(best)
    is_exact = not (kkt.objective.differenced or constraints.differenced)
    settings = (sizes, EPSILON if is_exact else EPSILON ** (2 / 3), constraints.bounds)

    def product(v: Vector) -> Vector:
        image = sizes * directional(gradient_at, x, g, sizes * v, *settings)
        return tangent(image) if np.isfinite(image).all() else image

    if LOCAL.norm(along := tangent(start)) <= _TINY * LOCAL.norm(start):
        return None
    found = negative_curvature(FunctionOperator(len(x), product), along, np.ones(len(x)))
    if found is None or -found[1] <= _TINY * abs(best.point.f):
        return None
    return kkt.domain.nearest(x + _STEP * sizes * found[0])
