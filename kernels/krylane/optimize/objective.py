"""What a method needs of the function that it minimises."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.errors import InputError
from krylane.operators.base import Operator

EPSILON = float(np.finfo(float).eps)
#: The most unknowns for which a dense n × n matrix is built.
LARGEST_DENSE = 10_000


@dataclass(eq=False)
class Point:
    """A place and what is known there. Its arrays are never written to."""

    x: Vector
    f: float
    #: The gradient of f's smooth part, once `Objective.gradient` has been asked for it.
    g: Vector | None = None
    #: Whatever else the objective wants to remember.
    cache: Any = None


class FunctionOperator(Operator):
    """A real square matrix known by a function, and perhaps by its diagonal."""

    def __init__(
        self, size: int, times: Callable[[Vector], Vector], diagonal: Vector | None = None
    ) -> None:
        self.shape, self.dtype = (size, size), np.dtype(float)
        self._times, self._diagonal = times, diagonal

    def apply(self, x: Vector, out: Vector) -> None:
        out[:] = self._times(x)

    def diagonal(self) -> Vector | None:
        return self._diagonal


def times(A: Operator, x: Vector) -> Vector:
    """Return A x as a new vector."""
    A.apply(x, out := np.empty(A.shape[0]))
    return out


def check_dense(size: int, what: str, advice: str) -> None:
    if size > LARGEST_DENSE:
        raise InputError(
            f"{what} needs a dense matrix, and takes at most {LARGEST_DENSE} unknowns, "
            f"not {size}; {advice}"
        )


class Objective(ABC):
    """A function of n unknowns. Gradients are computed only where they are asked for."""

    #: Powers of two, by which the unknowns seen here are multiplied to give the user's. They
    #: bring the Hessian's diagonal near one.
    scale: Vector | None = None
    #: The most of its residual that CG may leave in a Newton step. For a quadratic this is next to
    #: nothing, as one step can then end the search.
    loosest_forcing = 0.1
    is_quadratic = False
    #: Whether the gradient is taken by differences, and so is not the user's to get wrong.
    differenced = False
    #: Whether the function is ours: bounded below, with a right gradient and a cheap line.
    built_in = False
    #: Whether products with the Hessian need no differences.
    has_hessian = False
    #: The rounding of f, where it has been measured.
    measured_noise = 0.0

    def __init__(self) -> None:
        self.evaluations: dict[str, int] = {}

    @property
    def units(self) -> Vector | float:
        return 1.0 if self.scale is None else self.scale

    @cached_property
    def has_hessian_matrix(self) -> bool:
        """Whether the user gave the Hessian as a matrix."""
        return False

    @abstractmethod
    def at(self, x: Vector) -> Point:
        """Evaluate f. Outside its domain, f is NaN or infinite."""

    @abstractmethod
    def hessian(self, point: Point) -> Operator: ...

    def gradient(self, point: Point) -> Vector:
        assert point.g is not None
        return point.g

    def gradient_error(self, point: Point) -> float:
        """Return the norm below which a computed gradient means nothing."""
        return 0.0

    def is_coarse(self, point: Point) -> bool:
        """Say whether f has shown far more rounding than double precision's."""
        return False

    def within_differences(self, point: Point, x: Vector) -> bool:
        """Say whether x lies within the steps by which the point's gradient was taken."""
        return False

    def full_hessian(self, point: Point) -> Operator:
        """Return the Hessian, with any terms that `hessian` leaves out."""
        return self.hessian(point)

    def raise_order(self) -> bool:
        """Make gradients more accurate from now on, and say whether that was possible."""
        return False

    def linearised(self, point: Point) -> tuple[Any, Vector] | None:
        """Return J and r, if f is ½‖r‖²."""
        return None

    def hessian_matrix(self, point: Point) -> Any:
        """Return the Hessian as a dense or sparse matrix."""
        n = len(point.x)
        check_dense(n, "newton without a hess matrix", "use newton-cg")
        H = self.hessian(point)
        return np.array([times(H, np.eye(1, n, j)[0]) for j in range(n)])

    def line(self, point: Point, d: Vector, slope: float, place: "Place") -> "Line":
        return Line(self, point, d, slope, place)

    def noise(self, point: Point) -> float:
        """Return the difference in f that rounding alone may cause."""
        return max(16 * EPSILON * abs(point.f), self.measured_noise)

    def count(self, name: str) -> None:
        self.evaluations[name] = self.evaluations.get(name, 0) + 1


#: Gives the point of a line at the step t.
Place = Callable[[float], Vector]


class Line:
    """f along x + t d, for t from 0 to `limit`."""

    limit = np.inf
    #: What an l1 term, which is linear along the line, adds to the slope.
    l1_slope = 0.0

    def __init__(
        self, objective: Objective, start: Point, d: Vector, slope: float, place: Place
    ) -> None:
        self.objective, self.start, self.d, self.place = objective, start, d, place
        self.first_slope, self.noise = slope, objective.noise(start)
        self._last = (0.0, start)

    def point(self, t: float) -> Point:
        if t != self._last[0]:
            self._last = (t, self.objective.at(self.place(t)))
        return self._last[1]

    def value(self, t: float) -> float:
        return self.point(t).f

    def slope(self, t: float) -> float:
        return LOCAL.dot(self.objective.gradient(self.point(t)), self.d) + self.l1_slope

    def knows_slope(self, t: float) -> bool:
        """Say whether the slope came with the value, at no further cost."""
        return self.point(t).g is not None
