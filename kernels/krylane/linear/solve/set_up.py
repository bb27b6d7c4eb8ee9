"""All that is kept for one matrix: its properties, null space, plans and current preconditioner."""

import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace

from krylane.analysis.nullspace import NullSpace, Projected
from krylane.analysis.properties import MatrixProperties
from krylane.core.driver import Stop
from krylane.core.space import LOCAL
from krylane.direct.solver import DirectSolver
from krylane.inputs.checks import as_columns, same_pattern
from krylane.linear.planner import Planner
from krylane.linear.plans import USER, Plan
from krylane.linear.solve.reduced import ReducedMatrix
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.options import Options
from krylane.preconditioners.base import Preconditioner
from krylane.preconditioners.hints import Hints
from krylane.preconditioners.inverse import Inverse
from krylane.preconditioners.user import checked_preconditioner
from krylane.registry import KRYLOV_METHODS
from krylane.result import Status

#: Up to this size, Neumann components are looked for in every matrix; above it, in one whose rows
#: all sum to zero, or after a plan has failed.
_ALWAYS_SEARCHED = 50_000
#: A method for symmetric matrices is not even tried on one that is less symmetric than this.
_ROUGHLY_SYMMETRIC = 1e-5
_INDEFINITE = Stop(
    Status.INDEFINITE,
    "A is indefinite, since its diagonal is not of one sign, and cg needs a definite matrix. "
    "Use minres, or method='auto'.",
)


class SetUp:
    def __init__(self, A: Operator, options: Options) -> None:
        space = A.halo.space if isinstance(A, Csr) else LOCAL
        self._options, self.hints = options, Hints.from_options(A.shape[0], options, space)
        self.user = checked_preconditioner(A, options)
        self.matrix = ReducedMatrix(A)
        self.planner = Planner(self.matrix.properties, options, _weakly(self))
        #: The one preconditioner that is held, and which plans it serves.
        self.M: Operator | None = None
        self._serves: tuple[object, ...] | None = None
        self._inherited = False
        #: Whether there will be only a right-hand side or two, which favours a cheap set-up.
        self.is_used_once = False
        self._direct: DirectSolver | None = None
        self._exact_direct: DirectSolver | None = None
        self._shares_factors = False
        #: How little constants cost in the matrix that M was first built for.
        self._energy_at_build = self.matrix.properties.constant_energy
        self.nullspace: NullSpace | None = None
        self._searched = options.nullspace is not None
        properties = self.matrix.properties
        if options.nullspace is not None:
            columns = as_columns("nullspace", options.nullspace, properties.size)
            self.nullspace = NullSpace.spanned_by(columns, self.matrix.original)
        elif isinstance(properties, MatrixProperties) and (
            properties.global_size <= _ALWAYS_SEARCHED
            or properties.zero_sum_rows == properties.global_size
        ):
            self.search_null_space()

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + getattr(self.M, "nbytes", 0)

    @property
    def direct(self) -> DirectSolver:
        """The direct solver for W, with an unknown pinned for each null vector."""
        if self._direct is None:
            A = self.matrix.properties
            assert isinstance(A, MatrixProperties)
            if self.nullspace:
                A = MatrixProperties(self.nullspace.pinned(A.A, A.row_sizes))
            self._direct = DirectSolver(A)
        return self._direct

    def exact_direct(self) -> DirectSolver:
        """Return a direct solver for A itself, which is the plans' own unless they change A."""
        assert isinstance(self.matrix.original, MatrixProperties)
        is_same = self.matrix.W is self.matrix.A and not (self.nullspace or self._shares_factors)
        if not is_same and self._exact_direct is None:
            self._exact_direct = DirectSolver(self.matrix.original)
        return self._exact_direct or self.direct

    def share_factors(self, other: "SetUp") -> None:
        """Solve with the factors of the set-up for Aᵀ, if its W is the transpose of this one."""
        changes = (
            self.matrix.elimination,
            other.matrix.elimination,
            self.nullspace,
            other.nullspace,
        )
        if (
            isinstance(other.M, Inverse)
            and not any(changes)
            and self.matrix.scale == other.matrix.scale
        ):
            self._direct, self._shares_factors = other.direct, True
            self.planner.proven = other.planner.first()

    def inherit(self, old: "SetUp") -> None:
        """Take over the analysis or the preconditioner of a matrix with the same pattern."""
        if old._direct and isinstance(self.matrix.properties, MatrixProperties):
            self.direct.inherit(old._direct)
        if (
            isinstance(W := self.matrix.W, Csr)
            and isinstance(old.matrix.W, Csr)
            and same_pattern(W.matrix, old.matrix.W.matrix)
        ):
            self.planner.inherit(old.planner)
        else:
            old.M = old._serves = None
        M, serves, properties = old.M, old._serves, self.matrix.properties
        old.M = old._serves = None  # it is about to be changed
        if (
            isinstance(M, Preconditioner)
            and isinstance(properties, MatrixProperties)
            and properties.symmetric == old.matrix.properties.symmetric
            and not properties.seems_rescaled
            and serves == self.planner.first().key
            # Prolongators made while the diagonal was much stronger leave out the smooth errors.
            and properties.constant_energy + 1e-12 > old._energy_at_build / 10
            and M.refresh(properties.A, properties.diagonal)
        ):
            self.M, self._serves, self._inherited = M, serves, True
            self._energy_at_build = old._energy_at_build

    def search_null_space(self) -> NullSpace | None:
        """Look, once, for components that are Neumann problems; return what is new."""
        properties = self.matrix.properties
        if (
            self._searched
            or not isinstance(properties, MatrixProperties)
            or not properties.zero_sum_rows
        ):
            return None
        self._searched = True
        self.nullspace = NullSpace.of_components(properties.neumann_components, properties)
        if self.nullspace:
            self.M = self._serves = self._direct = None  # factors must now be pinned
            self._shares_factors = False
        return self.nullspace

    def plans(self) -> Iterator[Plan]:
        """Yield the plans in order. A preconditioner made for other values is given one trial."""
        trial = replace(self.planner.candidates[0], gives_way=True) if self._inherited else None
        for plan in self.planner.plans(trial):
            yield plan
            if plan is trial:
                self.M, self._serves, self._inherited = None, None, False

    def refusal(self, plan: Plan) -> Stop | None:
        """Return why the plan's method cannot solve this matrix, if that is plain at once."""
        properties = self.matrix.properties
        if plan.needs.symmetric and properties.asymmetry > _ROUGHLY_SYMMETRIC:
            kind = "Hermitian" if self.matrix.A.dtype.kind == "c" else "symmetric"
            advice = "Use gmres or bicgstab, or method='auto'."
            return Stop(Status.NOT_SYMMETRIC, f"A is not {kind}, as {plan.method} needs. {advice}")
        return _INDEFINITE if plan.needs.definite and not properties.has_positive_diagonal else None

    def preconditioner(self, plan: Plan) -> Operator | None:
        """Return the plan's preconditioner, built if need be. May raise SetUpFailed."""
        if self._serves != plan.key:
            self.M = self._serves = None  # frees the old one first
            self.M, self._serves = self._build(plan), plan.key
        if isinstance(self.M, Inverse):
            is_exact = self._options.method in KRYLOV_METHODS or not self.is_used_once
            self.M.rtol = 0.0 if is_exact else self._options.rtol / 2
        if self.M and self.nullspace and plan.offers.reads != "diagonal":
            return Projected(self.M, self.nullspace)
        return self.M

    def _build(self, plan: Plan) -> Operator | None:
        properties, positive = self.matrix.properties, plan.needs.positive_preconditioner
        if plan.preconditioner == USER:
            assert self.user is not None
            return self.matrix.adapted(self.user, positive=positive)
        if plan.needs.factorises:
            self.direct.factorise(once=self.is_used_once)
            A = self.direct.A.A
            if self._shares_factors:
                assert isinstance(self.matrix.W, Csr)
                A = self.matrix.W
            return Inverse(self.direct, A, transposed=self._shares_factors)
        hints = replace(
            self.hints,
            nullspace=self.nullspace,
            positive=positive,
            careful=plan.careful,
            two_level=plan.two_level,
            budget=self.planner.budget(plan),
        )
        return plan.offers.load()(properties, hints)


def _weakly(set_up: SetUp) -> Callable[[], DirectSolver]:
    """Give access to its direct solver without a cycle, which would keep large arrays alive."""
    proxy = weakref.proxy(set_up)
    return lambda: proxy.direct
