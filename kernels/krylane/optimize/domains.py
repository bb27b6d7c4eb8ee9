"""Where the unknowns may go: anywhere, within a box, or within a convex set."""

from collections.abc import Callable
from typing import Any

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.errors import InputError
from krylane.inputs import scipy_forms
from krylane.inputs.checks import as_array, as_vector
from krylane.optimize.objective import EPSILON, Line, Objective, Point


class Domain:
    """All of space."""

    def nearest(self, x: Vector) -> Vector:
        return x

    def residual(self, x: Vector, g: Vector) -> Vector:
        """Return the vector that vanishes at a minimum: here the gradient."""
        return g

    def downhill(self, x: Vector, g: Vector, t: float) -> Vector:
        """Return where a gradient step of t leads."""
        return self.nearest(LOCAL.combine(1.0, x, -t, g, np.empty_like(x)))

    def face(self, x: Vector, residual: Vector) -> "Face | None":
        return None

    def line(self, objective: Objective, point: Point, residual: Vector, d: Vector) -> Line:
        def place(t: float) -> Vector:
            return LOCAL.combine(1.0, point.x, t, d, np.empty_like(d))

        return objective.line(point, d, LOCAL.dot(objective.gradient(point), d), place)


class Face:
    """The steps from x that stay within the bounds and cross no kink of the l1 term."""

    def __init__(self, x: Vector, residual: Vector, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper = lower, upper
        self.least, self.most = lower - x, upper - x
        #: The unknowns that are off the edges, or that the residual pulls off them.
        self.free = (residual != 0) | ((self.least < 0) & (self.most > 0))

    def reach(self, d: Vector, origin: Vector | float = 0.0) -> Vector:
        """Return for each unknown the t at which origin + t d meets an edge."""
        room = np.where(d > 0, self.most, self.least) - origin
        return np.divide(room, d, out=np.full_like(d, np.inf), where=d != 0)


class Box(Domain):
    """Bounds, and the weights of an l1 term, whose kinks act as bounds for one step at a time."""

    def __init__(self, lower: Vector, upper: Vector, l1: Vector | None = None) -> None:
        self.lower, self.upper, self.l1 = lower, upper, l1

    def nearest(self, x: Vector) -> Vector:
        return np.clip(x, self.lower, self.upper)

    def residual(self, x: Vector, g: Vector) -> Vector:
        """Return the subgradient of least norm, the bounds' multipliers taken out."""
        v = self.subgradient(x, g)
        held = ((x <= self.lower) & (v > 0)) | ((x >= self.upper) & (v < 0))
        return np.where(held, 0.0, v)

    def subgradient(self, x: Vector, g: Vector) -> Vector:
        if self.l1 is None:
            return g
        return g + np.where(x == 0, np.clip(-g, -self.l1, self.l1), np.copysign(self.l1, x))

    def multipliers(self, x: Vector, g: Vector) -> Vector:
        return self.subgradient(x, g) - self.residual(x, g)

    def downhill(self, x: Vector, g: Vector, t: float) -> Vector:
        v = self.residual(x, g)
        face = self.face(x, v)
        return np.clip(x - t * v, face.lower, face.upper)

    def face(self, x: Vector, residual: Vector) -> Face:
        if self.l1 is None:
            return Face(x, residual, self.lower, self.upper)
        side, kinked = np.where(x == 0, -residual, x), self.l1 > 0
        lower = np.where(kinked & (side >= 0), np.maximum(self.lower, 0.0), self.lower)
        upper = np.where(kinked & (side <= 0), np.minimum(self.upper, 0.0), self.upper)
        return Face(x, residual, lower, upper)

    def line(self, objective: Objective, point: Point, residual: Vector, d: Vector) -> Line:
        face = self.face(point.x, residual)
        reach = face.reach(d)

        def place(t: float) -> Vector:
            # An unknown that arrives at an edge must be exactly on it, to be held there.
            arrived = reach <= t * (1 + 8 * EPSILON)
            inside = np.clip(point.x + t * d, face.lower, face.upper)
            return np.where(arrived, np.where(d > 0, face.upper, face.lower), inside)

        line = objective.line(point, d, LOCAL.dot(residual, d), place)
        line.limit = float(reach.min(initial=np.inf))
        if self.l1 is not None:
            line.l1_slope = LOCAL.dot(residual - objective.gradient(point), d)
        return line


class ConvexSet(Domain):
    """A set known by the user's projection P."""

    def __init__(self, projection: Callable[..., Any]) -> None:
        self._projection = projection
        self._step = 0.0

    def nearest(self, x: Vector) -> Vector:
        answer = self._projection(x.copy())
        return as_vector("the projection's value", answer, len(x), real=True, finite=False).copy()

    def residual(self, x: Vector, g: Vector) -> Vector:
        """Return (x − P(x − t g)) / t. The first g sets t, so that the units of f do not matter."""
        if not 0 < (norm := LOCAL.norm(g)) < np.inf:
            return g
        self._step = self._step or max(1.0, LOCAL.norm(x)) / norm
        return (x - self.downhill(x, g, self._step)) / self._step

    def line(self, objective: Objective, point: Point, residual: Vector, d: Vector) -> Line:
        line = super().line(objective, point, residual, d)
        line.limit = 1.0
        return line


def check_bounds(bounds: Any, n: int) -> tuple[Vector, Vector]:
    """Return the lower and upper bounds, from any of the forms that SciPy takes."""
    return check_range("bounds", *scipy_forms.sides(bounds), n)


def check_range(name: str, lower: Any, upper: Any, n: int) -> tuple[Vector, Vector]:
    """Return two limits as vectors of length n, None standing for no limit."""
    lower, upper = _side(name, lower, -np.inf, n), _side(name, upper, np.inf, n)
    if (empty := ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))).any():
        at = empty.argmax()
        raise InputError(f"{name}: no number lies from {lower[at]} to {upper[at]}, at entry {at}")
    return lower, upper


def _side(name: str, side: Any, missing: float, n: int) -> Vector:
    values = as_array(name, scipy_forms.filled(side, missing), real=True, finite=False)
    if values.size == 1:
        return np.full(n, values.item())
    if values.size != n:
        raise InputError(f"{name} must be scalars or have {n} entries a side, not {values.size}")
    return as_vector(name, values, n, finite=False)
