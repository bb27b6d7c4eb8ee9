"""All that is kept for one system: its matrix, null space, plans and preconditioner."""

import math
from dataclasses import replace

import numpy as np

from krylane.analysis.nullspace import NullSpace, Projected, ProjectedTwice
from krylane.analysis.probing import Copy
from krylane.analysis.properties import MatrixProperties
from krylane.analysis.sketch import Sketch
from krylane.core.driver import Stop
from krylane.core.space import LOCAL
from krylane.direct.solver import DirectSolver
from krylane.inputs.checks import as_columns
from krylane.krylov.subspace import Subspace
from krylane.linear.plan import Plan
from krylane.linear.solve.black_box import BlackBox, probed_copy
from krylane.linear.solve.costs import SCATTERED_MULTIPLICATION
from krylane.linear.solve.planning import planner_for
from krylane.linear.solve.preconditioning import Preconditioning, Request
from krylane.linear.solve.reduced import ReducedMatrix
from krylane.linear.solve.structure import Sketched, named_recipe, planned_form, recipes_for
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.scaling import scaled
from krylane.options import Options
from krylane.preconditioners.hints import Hints
from krylane.preconditioners.inverse import Inverse
from krylane.preconditioners.low_rank import Nystrom
from krylane.preconditioners.user import checked_approximation, chosen_recipe
from krylane.registry import KRYLOV_METHODS, Recipe
from krylane.registry.recipes import Factorisation, Given
from krylane.result import Status

#: Up to this size, Neumann components are looked for in every matrix; above it, in one whose rows
#: all sum to zero, or after a plan has failed.
_ALWAYS_SEARCHED = 50_000
#: A method for symmetric matrices is not even tried on one that is less symmetric than this.
_ROUGHLY_SYMMETRIC = 1e-5
#: Factors that `auto` chose are refined to a backward error of this share of rtol, since the terms
#: of A x are commonly so much larger than b.
_BACKWARD_SHARE = 1e-4
#: The backward error that is left to factors which only precondition an iteration.
_PRECONDITIONING_ERROR = 1e-6
_PROBED = "A was probed within its sparsity"
_OUTSIDE_PATTERN = "probing showed that A has entries outside its sparsity"
_INDEFINITE = Stop(
    Status.INDEFINITE,
    "A is indefinite, since its diagonal is not of one sign, and cg needs a definite matrix. "
    "Use minres, or method='auto'.",
)


class SetUp:
    """Methods multiply by `matrix`, and preconditioners come from `near`."""

    def __init__(self, A: Operator, options: Options, near: Preconditioning | None = None) -> None:
        """`near` is that of an earlier set-up with the same approximation."""
        space = A.halo.space if isinstance(A, Csr) else LOCAL
        hints = Hints.from_options(A.shape[0], options, space)
        P = near.matrix.A if near else checked_approximation(A, options)
        is_probed = options.sparsity is not None and not isinstance(A, Csr)
        copy = probed_copy(A, options) if is_probed else None
        P = (
            Csr(copy.matrix)
            if copy
            else P and planned_form(P, replace(options, approximation=None))
        )
        self._options = options
        self.recipe = named_recipe(P or A, options) or chosen_recipe(P or A, options)
        self.matrix = ReducedMatrix(A, penalties=not isinstance(self.recipe, Factorisation))
        self.near = near or Preconditioning(ReducedMatrix(P) if P else self.matrix, hints)
        if P and not near:
            self.near.exclude(NullSpace.of_constants(self.near.matrix.properties))
        properties = self.matrix.properties
        self.planner = planner_for(properties, self.near, options, self.recipe)
        self.box: BlackBox | None = None
        if not isinstance(A, Csr):
            is_known = bool(P or self.recipe or recipes_for(A))
            note = _PROBED if copy else _OUTSIDE_PATTERN if is_probed else ""
            self.box = BlackBox(properties, options, is_examined=not is_known, note=note)
        self._exact_direct: DirectSolver | None = None
        self._linear: tuple[Operator | None] | None = None
        self.nullspace: NullSpace | None = None
        self._searched = options.nullspace is not None
        if options.nullspace is not None:
            columns = as_columns("nullspace", options.nullspace, properties.size)
            self._exclude(NullSpace.spanned_by(columns, self.matrix.original))
        elif isinstance(properties, MatrixProperties) and (
            properties.global_size <= _ALWAYS_SEARCHED
            or properties.zero_sum_rows == properties.global_size
        ):
            self.search_null_space()
        if self.box:
            self._learn_from_near(is_copy=bool(copy and copy.is_exact))

    @property
    def is_approximated(self) -> bool:
        return self.near.matrix is not self.matrix

    @property
    def dtype(self) -> np.dtype:
        """The type of the vectors, if b is real."""
        held = (self.nullspace and self.nullspace.basis, getattr(self.recipe, "M", None))
        return np.result_type(*(A.dtype for A in (self.matrix.A, self.near.matrix.A, *held) if A))

    @property
    def M(self) -> Operator | None:
        return self.near.M

    @property
    def direct(self) -> DirectSolver:
        return self.near.direct

    @property
    def nbytes(self) -> int:
        held = (
            self.matrix,
            self.is_approximated and self.near.matrix,
            self.M,
            self.box and self.box.recycling,
            *(self._linear or ()),
        )
        return sum(getattr(each, "nbytes", 0) for each in held)

    @property
    def entries(self) -> MatrixProperties | None:
        """The properties of A's entries, or of an exact copy of them, if there is either."""
        return self.matrix.entries

    def exact_direct(self) -> DirectSolver:
        """Return a direct solver for A itself, which is the plans' own unless they change A."""
        assert self.entries is not None
        is_changed = self.is_approximated or self.nullspace or self.near.shares_factors
        if (is_changed or self.matrix.W is not self.matrix.A) and self._exact_direct is None:
            self._exact_direct = DirectSolver(self.entries)
        return self._exact_direct or self.direct

    def adopt_finding(self) -> None:
        """Plan afresh with what examining the operator has found."""
        assert self.box is not None and self.box.finding is not None
        found, self.box.finding, earlier = self.box.finding.what, None, self.near
        recipes = [Sketched(Nystrom(found))] if isinstance(found, Sketch) else []
        if not isinstance(found, Sketch):
            P = Csr(found.matrix) if isinstance(found, Copy) else found
            hints = replace(earlier.hints, nullspace=None)
            self.near = Preconditioning(ReducedMatrix(scaled(P, 1 / self.matrix.scale)), hints)
            self.near.is_used_once = earlier.is_used_once
            self.near.exclude(NullSpace.of_constants(self.near.matrix.properties))
            self._learn_from_near(is_copy=isinstance(found, Copy) and found.is_exact)
        coming, self._linear = self.planner.coming, None
        self.planner = planner_for(self.matrix.properties, self.near, self._options, None, recipes)
        self.planner.coming = coming

    def subspace(self, plan: Plan[Recipe], dtype: np.dtype) -> Subspace | None:
        """Return the subspace in which the plan keeps its directions for one column, if any."""
        once = self.near.is_used_once
        return self.box.subspace(plan, dtype, 1, is_used_once=once) if self.box else None

    def explained(self, reason: str) -> str:
        """Add to a plan's reason what has been learnt of an operator."""
        return f"{reason}; {self.box.note}" if self.box and self.box.note else reason

    def search_null_space(self) -> NullSpace | None:
        """Look, once, for components that are Neumann problems; return what is new."""
        if self._searched:
            return None
        self._searched = True
        if found := NullSpace.of_constants(self.matrix.properties):
            self._exclude(found)
        return found

    def refusal(self, plan: Plan[Recipe]) -> Stop | None:
        """Return why the plan's method cannot solve this matrix, if that is plain at once."""
        properties, needs = self.matrix.properties, KRYLOV_METHODS[plan.method]
        if needs.symmetric and properties.asymmetry > _ROUGHLY_SYMMETRIC:
            kind = "Hermitian" if self.matrix.A.dtype.kind == "c" else "symmetric"
            advice = "Use gmres or bicgstab, or method='auto'."
            return Stop(Status.NOT_SYMMETRIC, f"A is not {kind}, as {plan.method} needs. {advice}")
        return _INDEFINITE if needs.definite and not properties.has_positive_diagonal else None

    def preconditioner(self, plan: Plan[Recipe], budget: float = math.inf) -> Operator | None:
        """Return the plan's preconditioner for W, built if need be. May raise SetUpFailed."""
        request = Request.of(plan)
        M = self.near.get(request, budget / SCATTERED_MULTIPLICATION)
        if isinstance(M, Inverse) and not self.is_approximated:
            is_exact = self._options.method in KRYLOV_METHODS
            M.rtol = 0.0 if is_exact else _BACKWARD_SHARE * self._options.rtol
        elif isinstance(M, Inverse):
            M.rtol, M.varies = _PRECONDITIONING_ERROR, True
        if M and self.is_approximated:
            M = self.near.matrix.restored(M, positive=request.positive)
        if M and (self.is_approximated or isinstance(plan.recipe, Given)):
            M = self.matrix.adapted(M, positive=request.positive)
        if M and self.nullspace and plan.recipe.reads != "diagonal":
            return Projected(M, self.nullspace)
        return M

    def linear_preconditioner(self) -> Operator | None:
        """Return one for A itself that is a fixed linear map, for methods that are not ours."""
        if self._linear is None:
            recipe = self.planner.first().recipe
            M = self.near.build(Request(recipe, linear=True))
            if isinstance(M, Inverse):
                M.rtol = _PRECONDITIONING_ERROR
            if M and not isinstance(recipe, Given):
                M = self.near.matrix.restored(M, positive=False)
            self._linear = (ProjectedTwice(M, self.nullspace) if M and self.nullspace else M,)
        return self._linear[0]

    def _learn_from_near(self, *, is_copy: bool) -> None:
        """Give an operator the entries of its exact copy, and the null space that it shares."""
        assert self.box is not None
        near, found = self.near.matrix, self.near.hints.nullspace
        if is_copy:
            self.box.is_copied, self.box.recycling.held = True, None
            self.matrix.use_copy(near)
        elif self._options.approximation is not None:
            self.matrix.use_approximation(near)
        if found and near.entries and not (self.nullspace or near.elimination):
            A = self.matrix.original
            self.nullspace = found if is_copy else found.shared_with(A, near.entries)

    def _exclude(self, nullspace: NullSpace | None) -> None:
        self.nullspace = nullspace
        if nullspace and not self.is_approximated:
            self.near.exclude(nullspace)
            self._linear = None
