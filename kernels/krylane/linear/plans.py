"""Which method and preconditioner to try on a matrix, in which order, and for how long."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from krylane.analysis.properties import MatrixProperties, Properties
from krylane.options import Options
from krylane.registry import KRYLOV_METHODS, PRECONDITIONERS, Method

#: The name under which a Result reports a user's own operator or hierarchy.
USER = "user"


@dataclass(frozen=True)
class Plan:
    method: str
    preconditioner: str
    reason: str
    #: The cost of an iteration, and that expected of the whole plan, in products with A.
    iteration_cost: float = 1.0
    cost: float = 0.0
    #: Move on when more iterations than this seem to be left.
    patience: float = math.inf
    #: The careful variant: multigrid in double precision, or incomplete factors with more fill.
    careful: bool = False

    @property
    def needs(self) -> Method:
        return KRYLOV_METHODS[self.method]


def _definite(A: Properties) -> bool:
    return A.symmetric and A.has_positive_diagonal


def _dominant(A: Properties) -> bool:
    return not A.symmetric and A.has_positive_diagonal and A.dominance_deficit < 0.25


def _easy(A: Properties) -> bool:
    """Whether the smooth errors that call for multigrid may be absent or few."""
    return not A.suits_multigrid or A.constant_energy > 0.04 or A.is_network


def _assembled(A: Properties) -> bool:
    return A.assembled


def _suits_multigrid(A: Properties) -> bool:
    return A.suits_multigrid


_SPD = "symmetric with a diagonal of one sign"
_DOMINANT = "nonsymmetric with a strong diagonal"
_AGAIN = {name: row.careful for name, row in PRECONDITIONERS.items() if row.careful}

# A plan is a candidate if all its conditions hold. Columns: method, preconditioner, reason,
# cost of an iteration, cost of the whole, patience.
PLANS: tuple[tuple[Plan, tuple[Callable[[Properties], bool], ...]], ...] = (
    (Plan("cg", "jacobi", f"{_SPD}, and perhaps well conditioned", 2, 60, 100),
        (_definite, _easy)),
    (Plan("cg", "amg", f"{_SPD}: multigrid removes the smooth errors", 5, 150, 200),
        (_definite, _suits_multigrid)),
    (Plan("cg", "amg", _AGAIN["amg"], 6, 600, 500, careful=True),
        (_definite, _suits_multigrid)),
    (Plan("cg", "ic", f"{_SPD}, but hard for the plans before", 5, 1500, 2000),
        (_definite, _assembled)),
    (Plan("minres", "jacobi", "symmetric, but perhaps indefinite", 3, 300, 3000),
        (lambda A: A.symmetric,)),
    (Plan("bicgstab", "jacobi", f"{_DOMINANT}, and perhaps well conditioned", 4, 80, 60),
        (_dominant, _easy)),
    (Plan("gmres", "amg", f"{_DOMINANT}: multigrid removes the smooth errors", 8, 200, 150),
        (_dominant, _suits_multigrid)),
    (Plan("gmres", "amg", _AGAIN["amg"], 9, 800, 300, careful=True),
        (_dominant, _suits_multigrid)),
    (Plan("gmres", "ilu", "incomplete factors suit a general matrix", 15, 1000, 400),
        (_assembled,)),
    (Plan("gmres", "ilu", _AGAIN["ilu"], 40, 5000, 1000, careful=True),
        (_assembled,)),
    (Plan("gmres", "jacobi", "gmres needs nothing of the matrix", 8, 10000, 2000),
        ()),
    (Plan("bicgstab", "jacobi", "bicgstab does not stall at restarts as gmres can", 4, 10000, 2000),
        (lambda A: not A.symmetric,)),
)  # fmt: skip

#: `auto` never starts a factorisation that is forecast to take more than this.
_MOST_SECONDS, _MOST_BYTES = 30.0, 2e9


def choose(A: Properties, options: Options, *, first_only: bool = False) -> list[Plan]:
    """List the plans for a matrix, within what the options fix.

    `first_only` asks for no more than the first to be right, which can spare a forecast.
    """
    method = options.method if options.method not in ("auto", "iterative") else None
    named = options.preconditioner if isinstance(options.preconditioner, str) else USER
    if named == "amg" and A.A.dtype.kind == "c":
        named = "pyamg-sa"  # our own set-up is for real matrices
    if method and KRYLOV_METHODS[method].factorises:
        return [Plan(method, "none", "asked for")]
    if named != "auto":
        asked = [Plan(method, named, "asked for")] if method else _for_preconditioner(named, A)
        return _with_careful_variant(asked)
    plans = [plan for plan, conditions in PLANS if all(holds(A) for holds in conditions)]
    if not (A.assembled or A.suits_multigrid):
        name = "none" if A.diagonal is None else "jacobi"
        plans = [replace(plan, preconditioner=name) for plan in plans]
        if A.symmetric:  # nothing stronger follows, so only failure is a reason to move on
            plans = [replace(plan, patience=math.inf) for plan in plans]
    elif options.near_nullspace is not None or options.coordinates is not None:
        plans.sort(key=lambda plan: plan.preconditioner != "amg")
    if method:
        return _for_method(method, plans)
    if options.method == "auto" and isinstance(A, MatrixProperties):
        return _with_direct(A, plans, first_only)
    return plans


def _can_use(method: str, preconditioner: str) -> bool:
    needs, offers = KRYLOV_METHODS[method], PRECONDITIONERS.get(preconditioner)
    if offers is None:  # the user's own
        return True
    return (offers.symmetric or not needs.symmetric) and (
        offers.positive or not needs.positive_preconditioner
    )


def _for_preconditioner(name: str, A: Properties) -> list[Plan]:
    """List the methods that can use it. Those for symmetric matrices give way only if they fail."""
    plans = []
    if _definite(A) and _can_use("cg", name):
        plans.append(Plan("cg", name, _SPD))
    if A.symmetric and _can_use("minres", name):
        plans.append(Plan("minres", name, "symmetric, but perhaps indefinite"))
    plans.append(Plan("gmres", name, "gmres needs nothing of the matrix", patience=2000))
    if not A.symmetric:
        plans.append(Plan("bicgstab", name, "gmres stalled at its restarts", patience=2000))
    return plans


def _with_careful_variant(plans: list[Plan]) -> list[Plan]:
    first, *others = plans
    if first.preconditioner not in _AGAIN:
        return plans
    again = replace(first, reason=_AGAIN[first.preconditioner], careful=True)
    return [replace(first, patience=200), again, *others]


def _for_method(method: str, plans: list[Plan]) -> list[Plan]:
    """Keep the sequence of preconditioners, as far as the method can use them."""
    kept: dict[tuple[str, bool], Plan] = {}
    for plan in plans:
        if _can_use(method, plan.preconditioner):
            reason = plan.reason if plan.method == method else "the method was asked for"
            key = (plan.preconditioner, plan.careful)
            kept.setdefault(key, replace(plan, method=method, reason=reason))
    *first, last = kept.values()
    return [*first, replace(last, patience=math.inf)]


def _with_direct(A: MatrixProperties, plans: list[Plan], first_only: bool) -> list[Plan]:
    """Put a factorisation before the first plan that is expected to take longer."""
    product = 1e-5 + 8e-10 * (len(A.A.data) + 3 * A.size)
    if first_only and A.size > 50_000 and plans[0].cost <= 200:
        return plans  # at this size even a factorisation without fill is no faster
    seconds, nbytes = A.factorisation
    if seconds > _MOST_SECONDS or nbytes > _MOST_BYTES:
        return plans
    reason = f"a factorisation is forecast to take {seconds:.2g} s and {nbytes / 1e6:.2g} MB"
    budget = seconds / product
    # Setting up anything but a diagonal has a fixed cost of some milliseconds.
    cheaper = [p.cost + (p.preconditioner != "jacobi") * 0.02 / product < budget for p in plans]
    place = cheaper.index(False) if False in cheaper else len(plans)
    before = [
        replace(plan, patience=min(plan.patience, max(30, budget / plan.iteration_cost)))
        for plan in plans[:place]
    ]
    return [*before, Plan("direct", "none", reason), *plans[place:]]
