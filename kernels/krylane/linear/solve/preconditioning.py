"""The matrix from which preconditioners are built, and the one preconditioner that is held."""

import math
from dataclasses import replace
from typing import NamedTuple

from krylane.analysis.nullspace import NullSpace
from krylane.analysis.properties import MatrixProperties
from krylane.direct.solver import DirectSolver
from krylane.linear.plan import Plan
from krylane.linear.solve.reduced import ReducedMatrix
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.preconditioners.base import Preconditioner
from krylane.preconditioners.hints import Hints
from krylane.preconditioners.inverse import Inverse
from krylane.registry import KRYLOV_METHODS, Recipe
from krylane.registry.recipes import Multigrid, Reused

#: Prolongators that were made while constants cost this many times more leave out smooth errors.
_ENERGY_FALL = 10
#: A smaller `constant_energy` is rounding, whose changes say nothing.
_NO_ENERGY = 1e-12
#: A trial on a patch is worth its cost if the matrix is this many times as large.
_PATCHES = 3


class Request(NamedTuple):
    """A preconditioner, as a method needs it."""

    recipe: Recipe
    positive: bool = False
    linear: bool = False

    @classmethod
    def of(cls, plan: Plan[Recipe]) -> "Request":
        positive = KRYLOV_METHODS[plan.method].positive_preconditioner
        return cls(plan.recipe, positive, positive)


class Preconditioning:
    """Its matrix is the one being solved, or else an approximation of it."""

    def __init__(self, matrix: ReducedMatrix, hints: Hints) -> None:
        self.matrix, self.hints = matrix, hints
        self.M: Operator | None = None
        self._held: Request | None = None
        #: Whether there will be only a right-hand side or two, which favours a cheap set-up.
        self.is_used_once = False
        #: Whether the direct solver is that of the transposed matrix.
        self.shares_factors = False
        self._direct: DirectSolver | None = None
        self._observed: float | None = None
        #: How little constants cost in the matrix that M was first built for.
        self._energy_at_build = matrix.properties.constant_energy

    @property
    def direct(self) -> DirectSolver:
        """The direct solver for W, with an unknown pinned for each null vector."""
        if self._direct is None:
            A = self.matrix.properties
            assert isinstance(A, MatrixProperties)
            self._direct = DirectSolver(
                MatrixProperties(self.hints.regular(A)) if self.hints.nullspace else A
            )
        return self._direct

    def multigrid_iterations(self) -> float:
        """Observe them on a patch. A matrix that is little larger is its own trial."""
        from krylane.preconditioners.multigrid import trial

        A = self.matrix.properties
        if self._observed is None and isinstance(A, MatrixProperties):
            is_large = A.size >= _PATCHES * trial.PATCH
            self._observed = trial.observed_iterations(A, Multigrid()) if is_large else 0.0
        return self._observed or 0.0

    def exclude(self, nullspace: NullSpace | None) -> None:
        """Take note of the matrix's null space, which outdates all that has been built."""
        if nullspace:
            self.hints = replace(self.hints, nullspace=nullspace)
            self.M = self._held = self._direct = None
            self.shares_factors = False

    def get(self, request: Request, budget: float = math.inf) -> Operator | None:
        """Return the preconditioner for W, built if it is not held. May raise SetUpFailed."""
        if self._held != request:
            self.M = self._held = None  # frees the old one first
            self.M, self._held = self.build(request, budget), request
        return self.M

    def build(self, request: Request, budget: float = math.inf) -> Operator | None:
        recipe, positive, linear = request
        hints = replace(
            self.hints, positive=positive, linear=linear, inverse=self._inverse, budget=budget
        )
        return recipe.build(self.matrix.properties, hints)

    def share_factors(self, other: "Preconditioning") -> bool:
        """Take the factors of the other's matrix, if that is the transpose of this one."""
        is_changed = any(each.matrix.elimination or each.hints.nullspace for each in (self, other))
        is_alike = not is_changed and self.matrix.scale == other.matrix.scale
        if is_alike and isinstance(other.M, Inverse):
            self._direct, self.shares_factors = other.direct, True
        return self.shares_factors

    def inherit_analysis(self, old: "Preconditioning") -> None:
        self._observed = old._observed
        if old._direct and isinstance(self.matrix.properties, MatrixProperties):
            self.direct.inherit(old._direct)

    def take_over(self, old: "Preconditioning", request: Request) -> Recipe | None:
        """Refresh the preconditioner of a matrix with the same pattern, if it is the one requested.

        Returns the recipe under which it is then held.
        """
        M, held, A = old.M, old._held, self.matrix.properties
        old.M = old._held = None  # it is about to be changed
        reused = Reused(request.recipe, name=request.recipe.name)
        if not (
            isinstance(M, Preconditioner)
            and isinstance(A, MatrixProperties)
            and held in (request, request._replace(recipe=reused))
            and A.symmetric == old.matrix.properties.symmetric
            and not A.seems_rescaled
            and A.constant_energy + _NO_ENERGY > old._energy_at_build / _ENERGY_FALL
            and M.refresh(A.A, A.diagonal)
        ):
            return None
        self.M, self._held = M, request._replace(recipe=reused)
        self._energy_at_build = old._energy_at_build
        return reused

    def _inverse(self) -> Inverse:
        self.direct.factorise(once=self.is_used_once)
        A = self.matrix.W if self.shares_factors else self.direct.A.A
        assert isinstance(A, Csr)
        return Inverse(self.direct, A, transposed=self.shares_factors)
