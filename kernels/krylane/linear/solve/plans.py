"""The iterative plans that suit a matrix, in the order in which to try them."""

from collections.abc import Callable
from dataclasses import replace

from krylane.analysis.properties import SMOOTH_CONSTANTS, MatrixProperties, Properties
from krylane.analysis.saddle_point import is_saddle_point
from krylane.linear.plan import Plan
from krylane.linear.planner import FEW_ITERATIONS
from krylane.registry import KRYLOV_METHODS, Recipe
from krylane.registry.recipes import (
    CoarseCorrection,
    Factorisation,
    GaussSeidel,
    Identity,
    IncompleteCholesky,
    IncompleteLU,
    Jacobi,
    Multigrid,
    Schur,
)

#: The mean share of a row by which a diagonal may miss dominance and still count as strong. A
#: complex diagonal has no sign, so there only full dominance tells diffusion from waves.
_STRONG_DIAGONAL, _STRONG_COMPLEX_DIAGONAL = 0.25, 1e-3
#: Under this share, the matrix is as good as an M-matrix to multigrid.
_NEARLY_DOMINANT = 0.1
#: The iterations expected of multigrid on any other matrix, until a trial has shown them.
_BEFORE_TRIAL = 35
#: Convection dominates where the skew part is this large beside all couplings.
_CONVECTIVE = 0.3
#: As SMOOTH_CONSTANTS, for high-order elements. In a hierarchical basis, a vector of ones is no
#: constant and never costs little.
_SMOOTH_CONSTANTS_OF_HIGH_ORDER = 0.15
#: The iterations expected of a plan of which nothing is known, and of one that is a last resort.
_UNKNOWN, _LAST_RESORT = 1000, 2000
#: Those of a preconditioner's stronger variant, which is reached only by hard problems.
STRONGER = 200


def _definite(A: Properties) -> bool:
    return A.symmetric and A.has_positive_diagonal


def _dominant(A: Properties) -> bool:
    if A.symmetric:
        return False
    if A.has_positive_diagonal:
        return A.dominance_deficit < _STRONG_DIAGONAL
    return A.A.dtype.kind == "c" and A.dominance_deficit < _STRONG_COMPLEX_DIAGONAL


def _stabilised(A: Properties) -> bool:
    """Whether it may be convection in finite elements, whose diagonal does not dominate."""
    return not A.symmetric and A.has_positive_diagonal and not _dominant(A)


def _convective(A: Properties) -> bool:
    return isinstance(A, MatrixProperties) and A.skew_share > _CONVECTIVE


def _easy(A: Properties) -> bool:
    """Whether the smooth errors that call for multigrid may be absent or few."""
    if not A.suits_multigrid:
        return True
    is_high_order = isinstance(A, MatrixProperties) and A.has_nested_rows
    least = _SMOOTH_CONSTANTS_OF_HIGH_ORDER if is_high_order else SMOOTH_CONSTANTS
    return A.constant_energy > least or A.is_network


def _assembled(A: Properties) -> bool:
    return A.assembled


def _suits_multigrid(A: Properties) -> bool:
    return A.suits_multigrid


def _saddle_point(A: Properties) -> bool:
    return isinstance(A, MatrixProperties) and is_saddle_point(A)


def _is_known_to_suit_multigrid(A: Properties, has_modes: bool) -> bool:
    """Theory covers a dominant diagonal on a mesh, and any matrix whose smooth errors are given."""
    is_dominant = A.dominance_deficit < _NEARLY_DOMINANT
    return (is_dominant or has_modes) and not (_easy(A) and A.is_network)


_SPD = "symmetric with a diagonal of one sign"
_SYMMETRIC = "symmetric, but perhaps indefinite"
_DOMINANT = "nonsymmetric with a strong diagonal"
_STABILISED = "nonsymmetric with a positive diagonal"
_GENERAL = "gmres needs nothing of the matrix"
_SMOOTH = "multigrid removes the smooth errors"

# A plan is a candidate if all its conditions hold. Its iterations are those that it typically takes
# on the problems that it suits.
PLANS: tuple[tuple[Plan[Recipe], tuple[Callable[[Properties], bool], ...]], ...] = (
    (Plan("gmres", Schur(), "a saddle point: its Schur complement is approximated", iterations=50),
        (_saddle_point,)),
    (Plan("cg", CoarseCorrection(Jacobi()), f"{_SPD}, and perhaps well conditioned", iterations=30),
        (_definite, _easy)),
    (Plan("cg", Multigrid(), f"{_SPD}: {_SMOOTH}", _BEFORE_TRIAL),
        (_definite, _suits_multigrid)),
    (Plan("cg", *Multigrid().stronger(), iterations=STRONGER),
        (_definite, _suits_multigrid)),
    (Plan("cg", IncompleteCholesky(), f"{_SPD}, but hard for the plans before", iterations=500),
        (_definite, _assembled)),
    (Plan("minres", Jacobi(), _SYMMETRIC, iterations=1500),
        (lambda A: A.symmetric,)),
    (Plan("bicgstab", Jacobi(), f"{_DOMINANT}, and perhaps well conditioned", FEW_ITERATIONS),
        (_dominant, _easy)),
    (Plan("gmres", Multigrid(), f"{_DOMINANT}: {_SMOOTH}", _BEFORE_TRIAL),
        (_dominant, _suits_multigrid)),
    (Plan("gmres", *Multigrid().stronger(), STRONGER),
        (_dominant, _suits_multigrid)),
    (Plan("bicgstab", GaussSeidel(), f"{_STABILISED}, where convection dominates", iterations=35,
          starts_slowly=True),
        (_stabilised, _convective)),
    (Plan("gmres", Multigrid(), f"{_STABILISED}: {_SMOOTH}", _BEFORE_TRIAL),
        (_stabilised, _suits_multigrid)),
    (Plan("gmres", *Multigrid().stronger(), STRONGER),
        (_stabilised, _suits_multigrid)),
    (Plan("gmres", IncompleteLU(), "incomplete factors suit a general matrix", iterations=100),
        (_assembled,)),
    (Plan("gmres", *IncompleteLU().stronger(), iterations=100),
        (_assembled,)),
    (Plan("gmres", Jacobi(), _GENERAL, _LAST_RESORT),
        ()),
    (Plan("bicgstab", Jacobi(), "bicgstab does not stall at restarts as gmres can", _LAST_RESORT),
        (lambda A: not A.symmetric,)),
)  # fmt: skip


def asked_for(A: Properties, method: str | None, recipe: Recipe) -> list[Plan[Recipe]]:
    """List the plans with a preconditioner that the user chose, and perhaps a method too."""
    if method:
        iterations = 1 if isinstance(recipe, Factorisation) else _UNKNOWN
        first, others = Plan(method, recipe, "asked for", iterations, gives_way=False), []
    else:
        first, *others = methods_for(A, recipe)
    if not (stronger := recipe.stronger()):
        return [first, *others]
    again = replace(first, recipe=stronger[0], reason=stronger[1], iterations=STRONGER)
    return [replace(first, gives_way=True), again, *others]


def candidates(
    A: Properties,
    near: Properties,
    method: str | None,
    trial: Callable[[], float],
    *,
    has_modes: bool,
) -> list[Plan[Recipe]]:
    """List the plans that multiply by A, with the preconditioners that suit the matrix `near`.

    `trial` observes the iterations of multigrid on that.
    """
    plans = [plan for plan, conditions in PLANS if all(holds(near) for holds in conditions)]
    for k, plan in enumerate(plans):
        if plan.recipe == Multigrid():
            is_known = _is_known_to_suit_multigrid(near, has_modes)
            plans[k] = (
                replace(plan, iterations=FEW_ITERATIONS) if is_known else replace(plan, trial=trial)
            )
    if not (near.assembled or near.suits_multigrid):
        recipe = Identity() if near.diagonal is None else Jacobi()
        # With symmetry nothing stronger follows, so only failure is a reason to move on.
        plans = [replace(plan, recipe=recipe, gives_way=not near.symmetric) for plan in plans]
    elif has_modes:
        plans.sort(key=lambda plan: not plan.recipe.takes_modes)
    if near is not A:
        plans = _for_operator(A, plans)
    return _for_method(method, plans) if method else plans


def methods_for(A: Properties, recipe: Recipe) -> list[Plan[Recipe]]:
    """List the methods that can use it. Those for symmetric matrices give way only if they fail."""
    plans = {
        Plan("cg", recipe, _SPD, _UNKNOWN, gives_way=False): _definite(A),
        Plan("minres", recipe, _SYMMETRIC, _UNKNOWN, gives_way=False): A.symmetric,
        Plan("gmres", recipe, _GENERAL, _LAST_RESORT): True,
        Plan("bicgstab", recipe, "gmres stalled at its restarts", _LAST_RESORT): not A.symmetric,
    }
    return [plan for plan, suits in plans.items() if suits and can_use(plan)]


def can_use(plan: Plan[Recipe]) -> bool:
    """Say whether the plan's preconditioner is of the kind that its method needs."""
    needs, recipe = KRYLOV_METHODS[plan.method], plan.recipe
    is_symmetric_enough = recipe.symmetric or not needs.symmetric
    return is_symmetric_enough and (recipe.positive or not needs.positive_preconditioner)


def _for_operator(A: Properties, plans: list[Plan[Recipe]]) -> list[Plan[Recipe]]:
    """Carry an approximation's plans over to A, whose products may be dear.

    So the diagonal comes last, and gmres follows with the others, in case cg finds A indefinite.
    """
    plans = [replace(plan, reason=f"for the approximation, {plan.reason}") for plan in plans]
    general = [replace(plan, method="gmres") for plan in plans]
    special = [plan for plan in plans if plan.method != "gmres"]
    kept: dict[object, Plan[Recipe]] = {}
    for plan in sorted(special + general, key=lambda plan: plan.recipe.reads != "entries"):
        needs = KRYLOV_METHODS[plan.method]
        if (A.symmetric or not needs.symmetric) and (_definite(A) or not needs.definite):
            kept.setdefault(plan.key, plan)
    return list(kept.values())


def _for_method(method: str, plans: list[Plan[Recipe]]) -> list[Plan[Recipe]]:
    """Keep the sequence of preconditioners, as far as the method can use them."""
    kept: dict[Recipe, Plan[Recipe]] = {}
    for plan in plans:
        reason = plan.reason if plan.method == method else "the method was asked for"
        if can_use(changed := replace(plan, method=method, reason=reason)):
            is_corrected = isinstance(plan.recipe, CoarseCorrection)
            kept.setdefault(Jacobi() if is_corrected else plan.recipe, changed)
    *first, last = kept.values()
    return [*first, replace(last, gives_way=False)]
