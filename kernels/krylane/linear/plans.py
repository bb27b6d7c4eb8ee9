"""The iterative plans that suit a matrix, in the order in which to try them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from krylane.analysis.properties import SMOOTH_CONSTANTS, MatrixProperties, Properties
from krylane.analysis.saddle_point import is_saddle_point
from krylane.options import Options
from krylane.registry import KRYLOV_METHODS, PRECONDITIONERS, Builder, Method

#: The name under which a Result reports a user's own operator or hierarchy.
USER = "user"


@dataclass(frozen=True)
class Plan:
    method: str
    preconditioner: str
    reason: str
    #: The iterations to expect where the plan is the right one.
    iterations: float = 1000
    #: The careful variant: multigrid in double precision, or incomplete factors with more fill.
    careful: bool = False
    #: Whether Jacobi may add a coarse solve on the constants.
    two_level: bool = False
    #: Whether it is given up for being slower than the next plan, or only for failing.
    gives_way: bool = True
    #: Its residual may stand still until the iterations have carried the flow across the mesh.
    starts_slowly: bool = False

    @property
    def needs(self) -> Method:
        return KRYLOV_METHODS[self.method]

    @property
    def offers(self) -> Builder:
        """Of a user's own preconditioner nothing is known, so it has the defaults."""
        return PRECONDITIONERS.get(self.preconditioner) or Builder("")

    @property
    def key(self) -> tuple[object, ...]:
        """Plans with the same key share a preconditioner."""
        variant = self.preconditioner, self.careful, self.two_level
        return *variant, self.needs.positive_preconditioner, self.needs.factorises


def _definite(A: Properties) -> bool:
    return A.symmetric and A.has_positive_diagonal


def _dominant(A: Properties) -> bool:
    # A complex diagonal has no sign, so only full dominance tells diffusion from waves.
    most = 0.25 if A.has_positive_diagonal else 1e-3 if A.A.dtype.kind == "c" else 0.0
    return not A.symmetric and A.dominance_deficit < most


def _stabilised(A: Properties) -> bool:
    """Whether it may be convection in finite elements, whose diagonal does not dominate."""
    return not A.symmetric and A.has_positive_diagonal and not _dominant(A)


def _convective(A: Properties) -> bool:
    return isinstance(A, MatrixProperties) and A.skew_share > 0.3


def _easy(A: Properties) -> bool:
    """Whether the smooth errors that call for multigrid may be absent or few."""
    if not A.suits_multigrid:
        return True
    # In a hierarchical basis, a vector of ones is no constant and never costs little.
    is_high_order = isinstance(A, MatrixProperties) and A.has_nested_rows
    return A.constant_energy > (0.15 if is_high_order else SMOOTH_CONSTANTS) or A.is_network


def _assembled(A: Properties) -> bool:
    return A.assembled


def _suits_multigrid(A: Properties) -> bool:
    return A.suits_multigrid


def _saddle_point(A: Properties) -> bool:
    return isinstance(A, MatrixProperties) and is_saddle_point(A)


def _multigrid_iterations(A: Properties, has_modes: bool) -> float:
    """Few for diffusion or given modes, more for elasticity and high order, many for the rest."""
    if not isinstance(A, MatrixProperties):
        return 15
    if _easy(A) and A.is_network:
        return 100
    if _stabilised(A) and _convective(A):
        return 50
    if A.dominance_deficit < 0.1 or A.seems_rescaled or has_modes:
        return 15
    return 35 if A.has_nested_rows or _dominant(A) else 100


_SPD = "symmetric with a diagonal of one sign"
_DOMINANT = "nonsymmetric with a strong diagonal"
_STABILISED = "nonsymmetric with a positive diagonal"
_AGAIN = {name: row.careful for name, row in PRECONDITIONERS.items() if row.careful}

# A plan is a candidate if all its conditions hold. With no iterations, multigrid's are expected.
PLANS: tuple[tuple[Plan, tuple[Callable[[Properties], bool], ...]], ...] = (
    (Plan("gmres", "schur", "a saddle point: its Schur complement is approximated", 50),
        (_saddle_point,)),
    (Plan("cg", "jacobi", f"{_SPD}, and perhaps well conditioned", 30, two_level=True),
        (_definite, _easy)),
    (Plan("cg", "amg", f"{_SPD}: multigrid removes the smooth errors", 0),
        (_definite, _suits_multigrid)),
    (Plan("cg", "amg", _AGAIN["amg"], 200, careful=True),
        (_definite, _suits_multigrid)),
    (Plan("cg", "ic", f"{_SPD}, but hard for the plans before", 500),
        (_definite, _assembled)),
    (Plan("minres", "jacobi", "symmetric, but perhaps indefinite", 1500),
        (lambda A: A.symmetric,)),
    (Plan("bicgstab", "jacobi", f"{_DOMINANT}, and perhaps well conditioned", 15),
        (_dominant, _easy)),
    (Plan("gmres", "amg", f"{_DOMINANT}: multigrid removes the smooth errors", 0),
        (_dominant, _suits_multigrid)),
    (Plan("gmres", "amg", _AGAIN["amg"], 150, careful=True),
        (_dominant, _suits_multigrid)),
    (Plan("bicgstab", "gauss-seidel", f"{_STABILISED}, where convection dominates", 35,
          starts_slowly=True),
        (_stabilised, _convective)),
    (Plan("gmres", "amg", f"{_STABILISED}: multigrid removes the smooth errors", 0),
        (_stabilised, _suits_multigrid)),
    (Plan("gmres", "amg", _AGAIN["amg"], 150, careful=True),
        (_stabilised, _suits_multigrid)),
    (Plan("gmres", "ilu", "incomplete factors suit a general matrix", 100),
        (_assembled,)),
    (Plan("gmres", "ilu", _AGAIN["ilu"], 100, careful=True),
        (_assembled,)),
    (Plan("gmres", "jacobi", "gmres needs nothing of the matrix", 2000),
        ()),
    (Plan("bicgstab", "jacobi", "bicgstab does not stall at restarts as gmres can", 2000),
        (lambda A: not A.symmetric,)),
)  # fmt: skip


def candidates(A: Properties, options: Options) -> list[Plan]:
    """List the plans for a matrix, within what the options fix."""
    method = options.method if options.method in KRYLOV_METHODS else None
    named = options.preconditioner if isinstance(options.preconditioner, str) else USER
    if method and KRYLOV_METHODS[method].factorises:
        return [Plan(method, "none", "asked for", 1, gives_way=False)]
    if named != "auto":
        asked = (
            [Plan(method, named, "asked for", gives_way=False)]
            if method
            else _for_preconditioner(named, A)
        )
        return _with_careful_variant(asked)
    has_modes = options.near_nullspace is not None or options.coordinates is not None
    plans = [
        plan if plan.iterations else replace(plan, iterations=_multigrid_iterations(A, has_modes))
        for plan, conditions in PLANS
        if all(holds(A) for holds in conditions)
    ]
    if not (A.assembled or A.suits_multigrid):
        name = "none" if A.diagonal is None else "jacobi"
        # With symmetry nothing stronger follows, so only failure is a reason to move on.
        plans = [replace(plan, preconditioner=name, gives_way=not A.symmetric) for plan in plans]
    elif has_modes:
        plans.sort(key=lambda plan: not plan.offers.takes_modes)
    return _for_method(method, plans) if method else plans


def _can_use(plan: Plan) -> bool:
    needs, offers = plan.needs, plan.offers
    is_symmetric_enough = offers.symmetric or not needs.symmetric
    return is_symmetric_enough and (offers.positive or not needs.positive_preconditioner)


def _for_preconditioner(name: str, A: Properties) -> list[Plan]:
    """List the methods that can use it. Those for symmetric matrices give way only if they fail."""
    plans = {
        Plan("cg", name, _SPD, gives_way=False): _definite(A),
        Plan("minres", name, "symmetric, but perhaps indefinite", gives_way=False): A.symmetric,
        Plan("gmres", name, "gmres needs nothing of the matrix", 2000): True,
        Plan("bicgstab", name, "gmres stalled at its restarts", 2000): not A.symmetric,
    }
    return [plan for plan, suits in plans.items() if suits and _can_use(plan)]


def _with_careful_variant(plans: list[Plan]) -> list[Plan]:
    first, *others = plans
    if not (reason := first.offers.careful):
        return plans
    again = replace(first, reason=reason, iterations=200, careful=True)
    return [replace(first, gives_way=True), again, *others]


def _for_method(method: str, plans: list[Plan]) -> list[Plan]:
    """Keep the sequence of preconditioners, as far as the method can use them."""
    kept: dict[tuple[str, bool], Plan] = {}
    for plan in plans:
        reason = plan.reason if plan.method == method else "the method was asked for"
        if _can_use(changed := replace(plan, method=method, reason=reason)):
            kept.setdefault((plan.preconditioner, plan.careful), changed)
    *first, last = kept.values()
    return [*first, replace(last, gives_way=False)]
