"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952).

With a radius it is Steihaug's method (1983), and with a varying M Notay's flexible one (2000).
"""

import math
from dataclasses import dataclass, field

import numpy as np

from krylane.core.driver import Step, Steps, Stop
from krylane.core.space import LOCAL, Space, Vector
from krylane.operators.base import Operator
from krylane.result import Status

#: Where r · z has fallen by this much in one step, r is largely rounding. It is then no longer
#: orthogonal to the last direction, which the flexible recurrence relies on.
_CANCELLED = float(np.finfo(float).eps)
_INDEFINITE = Stop(
    Status.INDEFINITE,
    "A is indefinite or singular, and cg needs a definite matrix. Use minres, or method='auto'.",
)
_BAD_PRECONDITIONER = Stop(
    Status.PRECONDITIONER_FAILED,
    "The preconditioner is not definite, which cg needs; A may not be either. Use gmres.",
)


@dataclass
class Coefficients:
    """CG's scalars, from which eigenvalues and the error can be estimated."""

    alphas: list[float] = field(default_factory=list)
    betas: list[float] = field(default_factory=list)
    rhos: list[float] = field(default_factory=list)


def cg(
    A: Operator,
    M: Operator | None,
    x: Vector,
    r: Vector,
    space: Space = LOCAL,
    *,
    sign: float = 1.0,
    radius: float = math.inf,
    record: Coefficients | None = None,
) -> Steps:
    """Iterate while the curvature has the `sign` expected (0: that of the first direction).

    r stays the residual of x. With a finite `radius`, a step that would leave the ball ‖x‖ ≤ radius
    or that meets negative curvature ends on the sphere, and is the last.
    """
    q = np.empty_like(r)
    z = r if M is None else np.empty_like(r)
    rho = _precondition(M, r, z, space)
    p = space.scale(1.0, z, np.empty_like(r))
    while True:
        curvature = space.total(A.apply_dot(p, q)).real
        if not math.isfinite(curvature):
            return Stop(Status.NOT_FINITE, "A product with A or M was NaN or infinite.")
        if rho == 0:
            return _BAD_PRECONDITIONER if space.norm(r) else None
        sign = sign or math.copysign(1.0, curvature)
        alpha = rho / curvature if sign * curvature > 0 else math.inf
        if radius < math.inf and alpha >= (reach := _reach(x, p, radius, space)):
            yield Step(space.advance(reach, p, q, x, r))
            return None
        if alpha == math.inf:
            return _INDEFINITE
        norm = space.advance(alpha, p, q, x, r)
        if record:
            record.alphas.append(alpha)
            record.rhos.append(rho)
        yield Step(norm)
        rho, previous = norm**2 if M is None else _precondition(M, r, z, space), rho
        if rho / previous < 0:
            return _BAD_PRECONDITIONER
        is_flexible = M is not None and M.varies and rho / previous > _CANCELLED
        beta = -space.dot(q, z).real / curvature if is_flexible else rho / previous
        if record:
            record.betas.append(rho / previous)
        space.update(1.0, z, beta, p)


def _precondition(M: Operator | None, r: Vector, z: Vector, space: Space) -> float:
    """z = M r; returns r · z."""
    return (space.dot(r, r) if M is None else space.total(M.apply_dot(r, z))).real


def _reach(x: Vector, p: Vector, radius: float, space: Space) -> float:
    """Return the t ≥ 0 with ‖x + t p‖ = radius."""
    length = space.norm(p)
    along = space.dot(x, p).real / length / radius
    room = max(0.0, 1 - (space.norm(x) / radius) ** 2)
    root = math.sqrt(along**2 + room)
    return (room / (along + root) if along > 0 else root - along) * radius / length
