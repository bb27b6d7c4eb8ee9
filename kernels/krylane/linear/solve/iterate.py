"""The best x so far for one right-hand side, and what its true residual says."""

import math
from typing import NamedTuple

import numpy as np

from krylane.analysis.nullspace import NullSpace
from krylane.core.driver import Driver, Step
from krylane.core.space import Vector
from krylane.linear.solve.reduced import ReducedMatrix
from krylane.operators.csr import Csr

EPSILON = float(np.finfo(float).eps)


class Point(NamedTuple):
    """An x whose residual has been recomputed."""

    x: Vector
    #: The part of b − A x that a method can reduce: not in Dirichlet rows or the null space.
    r: Vector
    #: The norms of the whole residual, and of that part.
    norm: float
    reducible: float


class Iterate:
    """Keeps x true to the Dirichlet rows and out of the null space, and says when it is done."""

    def __init__(self, matrix: ReducedMatrix, b: Vector, x0: Vector | None, driver: Driver) -> None:
        self.matrix, self.b, self.driver, self.space = matrix, b, driver, driver.space
        self.reference = self.space.norm(b)
        self.nullspace: NullSpace | None = None
        #: The norm of b's component in the null space, which no x can remove.
        self.inconsistency = 0.0
        self._r: Vector | None = None
        self._at_zero = x0 is None or self.reference == 0
        self.x = np.zeros(len(b), b.dtype) if x0 is None or self._at_zero else x0.astype(b.dtype)
        self._x0 = 0.0 if x0 is None or self._at_zero else x0
        self.norm = self.reducible = self.reference
        if matrix.elimination or not self._at_zero:
            self.accept(self.evaluate(self.x))
        self.size = int(self.space.total(len(b)))
        driver.start(self.reference, Step(self.norm), max(10 * self.size, 10_000))
        #: What the reducible part of the residual must reach.
        self.target = driver.tolerance
        #: The norm of the right-hand side of the free rows.
        self.free_reference = self.reference
        if matrix.elimination:
            # A penalty in b makes the tolerance so loose that it says nothing of the other rows.
            free = self.reducible if x0 is None else self.space.norm(self._free_rhs())
            self.free_reference = free or self.reference
            strict = max(driver.options.rtol * self.free_reference, driver.options.atol)
            self.target = min(self.target, strict)

    @property
    def done(self) -> bool:
        if self.inconsistency > self.driver.tolerance:
            return self.reducible <= self.target
        return self.norm <= self.driver.tolerance and self.reducible <= self.target

    def exclude(self, nullspace: NullSpace) -> None:
        """From now on, keep x's steps out of the null space and leave b's part in it alone."""
        self.nullspace = nullspace
        self._project(self.x)
        if nullspace.two_sided:
            self.inconsistency = nullspace.remove(self._free_rhs())
        self.accept(self._measure(self.x))

    def evaluate(self, x: Vector, room: Vector | None = None) -> Point:
        """Make a trial x admissible, in place, and recompute its residual into `room`."""
        self.matrix.impose_dirichlet(x, self.b)
        self._project(x)
        return self._measure(x, room)

    def accept(self, point: Point) -> None:
        self.x, self._r, self.norm, self.reducible = point
        self._at_zero = False

    def take_residual(self, factor: float) -> Vector:
        """Return a multiple of the reducible residual, for the caller to overwrite."""
        r, self._r = self._r, None
        if r is None:
            r = np.empty_like(self.b) if self._at_zero else self._measure(self.x).r
        return self.space.scale(factor, self.b if self._at_zero else r, r)

    def at_rounding_level(self) -> bool:
        """Say whether the residual is no larger than the error of computing it."""
        if not self.reducible < 1e-2 * self.free_reference:
            return False
        return self.reducible <= 10 * (self._rounding(self.x) + EPSILON * self.free_reference)

    def is_too_large(self, x: Vector) -> bool:
        """Say whether x is so large that its residual, even if small, is an accident."""
        size, bar = self.space.norm(x), 0.1 * max(self.free_reference, self.reducible)
        if not math.isfinite(size):
            return True
        suspect = EPSILON * self.matrix.original.magnitude * size > bar
        return suspect and isinstance(self.matrix.A, Csr) and self._rounding(x) > bar

    def _project(self, x: Vector) -> None:
        """Take out of x whatever it has gained in the null space since the start."""
        if self.nullspace:
            x -= self._x0
            self.nullspace.remove(x)
            x += self._x0

    def _free_rhs(self) -> Vector:
        """Return the right-hand side that the Dirichlet values leave for the free unknowns."""
        x, r = np.zeros_like(self.b), np.zeros_like(self.b)
        if self.matrix.elimination:
            self.matrix.impose_dirichlet(x, self.b)
            self.matrix.A.apply(x, r)
        self.space.combine(1.0, self.b, -1.0, r, r)[self.matrix.dirichlet_rows] = 0
        return r

    def _measure(self, x: Vector, room: Vector | None = None) -> Point:
        r = np.empty_like(x) if room is None else room
        self.matrix.A.apply(x, r)
        norm = reducible = self.space.norm(self.space.combine(1.0, self.b, -1.0, r, r))
        r[self.matrix.dirichlet_rows] = 0
        if self.nullspace and self.nullspace.two_sided:
            self.nullspace.remove(r)
        if self.nullspace or self.matrix.elimination:
            reducible = self.space.norm(r)
        return Point(x, r, norm, reducible)

    def _rounding(self, x: Vector) -> float:
        """Return the rounding error to expect in the free rows of A x."""
        A, matrix = self.matrix.A, self.matrix
        if not isinstance(A, Csr):
            return EPSILON * matrix.properties.magnitude / abs(matrix.scale) * self.space.norm(x)
        sizes = A.with_values(np.abs(A.data)).matrix @ A.halo.extended(np.abs(x))
        sizes[matrix.dirichlet_rows] = 0
        return EPSILON * self.space.norm(sizes)
