"""The best x so far for one right-hand side, and what its true residual says."""

import math
from typing import NamedTuple

import numpy as np

from krylane.analysis.fields import EPSILON, ROUNDING, Unsolved, residual_and_terms, unsolved_fields
from krylane.analysis.nullspace import NullSpace
from krylane.core.driver import Driver, Step
from krylane.core.space import Vector
from krylane.linear.solve.reduced import ReducedMatrix
from krylane.operators.csr import Csr

#: A small field may keep rtol to this power. The margin spares ordinary problems further work.
#: Beside penalty rows there is none, since the small field is then the whole problem.
_FIELD_EXPONENT = 0.75
#: The residual of a given start must fall by this much, so that the change from it is right too.
_START_REDUCTION = 1e-3
#: Small fields are solved for with all rows while their target is this far above rounding.
_ROUNDING_MARGIN = 10
#: By default: this many iterations for each unknown, and at least the second number.
_ITERATIONS_PER_UNKNOWN, _LEAST_ITERATIONS = 10, 10_000


class Point(NamedTuple):
    """An x whose residual has been recomputed."""

    x: Vector
    #: The part of b − A x that a method can reduce: not in Dirichlet rows or the null space.
    r: Vector
    #: |A| |x| + |b|, if A has entries.
    terms: Vector | None
    #: The norms of the whole residual, and of that part.
    norm: float
    reducible: float


class Goal(NamedTuple):
    """The norm of the reducible residual, in some rows or in all, and what it must reach."""

    norm: float
    target: float
    rows: np.ndarray | None = None


def default_iterations(unknowns: int) -> int:
    return max(_ITERATIONS_PER_UNKNOWN * unknowns, _LEAST_ITERATIONS)


class Iterate:
    """Keeps x true to the Dirichlet rows and out of the null space, and says what is left to do."""

    def __init__(
        self, matrix: ReducedMatrix, b: Vector, x0: Vector | None, driver: Driver, *, strict: bool
    ) -> None:
        """Unless it is `strict`, the norm of the residual is all that counts."""
        self.matrix, self.b, self.driver, self.space = matrix, b, driver, driver.space
        self.reference, self._strict, rtol = self.space.norm(b), strict, driver.options.rtol
        self.nullspace: NullSpace | None = None
        #: The norm of b's component in the null space, which no x can remove.
        self.inconsistency = 0.0
        #: Whether the last preconditioner was one that leaves weakly linked regions unnoticed.
        self.may_miss_regions = False
        self._r: Vector | None = None
        self._terms: Vector | None = None
        self._unsolved: dict[bool, Unsolved | None] = {}
        self._at_zero = x0 is None or self.reference == 0
        self.x = np.zeros(len(b), b.dtype) if x0 is None or self._at_zero else x0.astype(b.dtype)
        self._x0 = 0.0 if x0 is None or self._at_zero else x0
        self.norm = self.reducible = self.reference
        if matrix.elimination or not self._at_zero:
            self.accept(self.evaluate(self.x))
        self.size = int(self.space.total(len(b)))
        driver.start(self.reference, Step(self.norm), default_iterations(self.size))
        #: The norm of the right-hand side of the free rows. A penalty in b makes the tolerance so
        #: loose that it says nothing of those.
        self.free_reference = self.reference
        if matrix.elimination:
            free = self.reducible if x0 is None else self.space.norm(self._free_rhs())
            self.free_reference = free or self.reference
        #: What the reducible part of the residual must reach, and what it is taken to if it can be.
        self.target = min(driver.tolerance, max(rtol * self.free_reference, driver.options.atol))
        self.aim = self.target
        if strict and x0 is not None and self.reducible * _START_REDUCTION < self.target:
            least = max(rtol**2 * self.free_reference, self._rounding_level(), driver.options.atol)
            self.aim = min(self.target, max(_START_REDUCTION * self.reducible, least))

    @property
    def passes(self) -> bool:
        """Whether the norms pass, as far as b lets them."""
        is_inconsistent = self.inconsistency > self.driver.tolerance
        return self.reducible <= self.target and (
            is_inconsistent or self.norm <= self.driver.tolerance
        )

    def unsolved(self, *, margin: bool = True) -> Unsolved | None:
        """Return the fields on a small scale that x does not yet solve."""
        A, options = self.matrix.coupling, self.driver.options
        is_tested = self._strict and self.norm > options.atol and not self._at_zero
        if not is_tested or A is None or self.inconsistency > self.driver.tolerance:
            return None
        if margin not in self._unsolved:
            if (terms := self._terms) is None:  # an operator
                terms = residual_and_terms(A.A, self.x, self.b, np.empty_like(self.x))
            exponent = _FIELD_EXPONENT if margin and not self.matrix.has_penalties else 1
            floating = self.matrix.floating_rows if self.may_miss_regions else None
            self._unsolved[margin] = unsolved_fields(
                A, self.x, self.b, self._residual(), terms, options.rtol**exponent, floating
            )
        return self._unsolved[margin]

    def whole_goal(self) -> Goal | None:
        """Return what the whole residual has yet to reach."""
        if self.passes and self.reducible <= self.aim:
            return None
        share = self.inconsistency / self.driver.tolerance if self.driver.tolerance else 0.0
        return Goal(self.reducible, self.aim * math.sqrt(1 - share**2 if share < 1 else 1))

    def field_goal(self, *, margin: bool) -> Goal | None:
        """Return what the unsolved fields have yet to reach.

        Their rows are solved for alone only where rounding in the others would hide them, since a
        part of the residual may lie outside the range of a singular matrix.
        """
        if not (unsolved := self.unsolved(margin=margin)):
            return None
        norm, rtol = self.space.norm(self._residual()[unsolved.rows]), self.driver.options.rtol
        target = norm * max(rtol / max(unsolved.residual, rtol), rtol, EPSILON) / 2
        if target > _ROUNDING_MARGIN * self._rounding_level() or self.nullspace:
            return Goal(self.reducible, target)
        return Goal(norm, target, unsolved.rows)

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
        self.x, self._r, self._terms, self.norm, self.reducible = point
        self._at_zero, self._unsolved = False, {}

    def take_residual(self, factor: float, rows: np.ndarray | None) -> Vector:
        """Return a multiple of the reducible residual in some rows, for the caller to overwrite."""
        r, self._r = np.empty_like(self.b) if self._at_zero else self._residual(), None
        if rows is not None:
            kept, r[:] = r[rows], 0
            r[rows] = kept
        return self.space.scale(factor, self.b if self._at_zero else r, r)

    def origin(self) -> tuple[Vector, Vector]:
        """Return the x that is zero but for its Dirichlet values, and its reducible residual."""
        x, r = np.zeros_like(self.b), self._free_rhs()
        self.matrix.impose_dirichlet(x, self.b)
        if self.nullspace and self.nullspace.two_sided:
            self.nullspace.remove(r)
        return x, r

    def at_rounding_level(self) -> bool:
        """Say whether the residual is no larger than the error of computing it."""
        return not self._at_zero and self.reducible <= self._rounding_level()

    def hides_b(self, point: Point) -> bool:
        """Say whether x is so large that b is lost in the rounding of A x."""
        if point.terms is None:
            return not math.isfinite(self.space.norm(point.x))
        rounding = ROUNDING * self.space.norm(point.terms)
        return not rounding <= max(self.reference, self.reducible)

    def _residual(self) -> Vector:
        if self._r is None:
            self._r = self._measure(self.x).r
        return self._r

    def _rounding_level(self) -> float:
        """Return the largest residual of the free rows that rounding would explain."""
        matrix, terms = self.matrix, self._terms
        if terms is None:
            size = matrix.properties.magnitude / abs(matrix.scale) * self.space.norm(self.x)
            return ROUNDING * (size + self.free_reference)
        if matrix.elimination:
            terms = terms.copy()
            terms[matrix.dirichlet_rows] = 0
        return ROUNDING * self.space.norm(terms)

    def _project(self, x: Vector) -> None:
        """Take out of x whatever it has gained in the null space since the start."""
        if self.nullspace:
            x -= self._x0
            self.nullspace.remove(x)
            x += self._x0

    def _free_rhs(self) -> Vector:
        """Return the right-hand side that the Dirichlet values leave for the free unknowns."""
        if not self.matrix.elimination:
            return self.b.copy()
        x, r = np.zeros_like(self.b), np.empty_like(self.b)
        self.matrix.impose_dirichlet(x, self.b)
        self.matrix.A.apply(x, r)
        self.space.combine(1.0, self.b, -1.0, r, r)[self.matrix.dirichlet_rows] = 0
        return r

    def _measure(self, x: Vector, room: Vector | None = None) -> Point:
        A, r, terms = self.matrix.A, np.empty_like(x) if room is None else room, None
        if isinstance(A, Csr):
            terms = residual_and_terms(A, x, self.b, r)
        else:
            A.apply(x, r)
            self.space.combine(1.0, self.b, -1.0, r, r)
        norm = reducible = self.space.norm(r)
        r[self.matrix.dirichlet_rows] = 0
        if self.nullspace and self.nullspace.two_sided:
            self.nullspace.remove(r)
        if self.nullspace or self.matrix.elimination:
            reducible = self.space.norm(r)
        return Point(x, r, terms, norm, reducible)
