"""What Krylane finds in a matrix, and what it would do with it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from krylane.analysis.dirichlet import identity_rows, penalty_rows
from krylane.analysis.properties import MatrixProperties
from krylane.direct.costs import forecast
from krylane.interface.calls import takes_options
from krylane.linear.plan import Plan
from krylane.linear.planner import FEW_ITERATIONS
from krylane.linear.solve.costs import Costs
from krylane.linear.solve.set_up import SetUp
from krylane.linear.solve.system import PreparedSystem
from krylane.operators.csr import Csr
from krylane.operators.wrapped import as_operator
from krylane.options import Options
from krylane.registry import Recipe
from krylane.registry.recipes import Factorisation
from krylane.runtime import threads


@dataclass(frozen=True, kw_only=True)
class PlannedAttempt:
    method: str
    preconditioner: str
    reason: str
    #: What it is expected to cost, in products with A.
    cost: float | None = None


@dataclass(frozen=True, kw_only=True)
class Inspection:
    """Properties, and the plans in order. None marks what an operator or a shape does not tell."""

    shape: tuple[int, int]
    dtype: str
    entries: int | None
    plans: tuple[PlannedAttempt, ...]
    #: Hermitian, for a complex matrix.
    symmetric: bool | None = None
    positive_diagonal: int | None = None
    negative_diagonal: int | None = None
    zero_diagonal: int | None = None
    #: The least and greatest Σⱼ |Aᵢⱼ|, which show how the rows are scaled.
    row_sizes: tuple[float, float] | None = None
    #: Rows with nothing but a diagonal entry, and rows with a huge one.
    identity_rows: int | None = None
    penalty_rows: int | None = None
    #: Given, or found as the constants of Neumann problems.
    null_vectors: int | None = None
    block_size: int | None = None

    def __str__(self) -> str:
        held = "matrix-free" if self.entries is None else f"{self.entries:,} entries"
        kind = "Hermitian" if self.dtype.startswith("complex") else "symmetric"
        lines = {"matrix": f"{self.shape[0]:,} × {self.shape[1]:,}, {self.dtype}, {held}"}
        if self.symmetric is not None:
            lines["symmetry"] = kind if self.symmetric else f"not {kind}"
        if self.row_sizes is not None:
            lines |= {
                "diagonal": f"{self.positive_diagonal:,} positive, "
                f"{self.negative_diagonal:,} negative, {self.zero_diagonal:,} zero",
                "scaling": f"row sizes from {self.row_sizes[0]:.3g} to {self.row_sizes[1]:.3g}",
                "Dirichlet": f"{self.identity_rows:,} identity, {self.penalty_rows:,} penalty rows",
                "null vectors": f"{self.null_vectors:,} known",
                "block size": str(self.block_size),
            }
        for number, plan in enumerate(self.plans, 1):
            helped = "" if plan.preconditioner == "none" else f" with {plan.preconditioner}"
            cost = "" if plan.cost is None else f", about {plan.cost:,.0f} products"
            lines[f"plan {number}"] = f"{plan.method}{helped}{cost}: {plan.reason}"
        return "\n".join(f"{label:<13}{text}" for label, text in lines.items())


@takes_options("solve")
def inspect(A: Any, **options: Any) -> Inspection:
    """Examine A in linear time, and list the plans that `solve` would try with these options.

    Parameters
    ----------
    A : sparse matrix, array_like or operator
        As for `solve`. One that is not square gets the plan of `lstsq`.

    Returns
    -------
    Inspection
        The properties of A, and the plans in order with their expected costs. It prints as a table.

    Raises
    ------
    InputError
        If an entry is not finite, or an option is not valid.

    Examples
    --------
    >>> found = krylane.inspect([[4.0, 1.0], [1.0, 3.0]])
    >>> found.symmetric, found.positive_diagonal
    (True, 2)
    """
    checked, operator = Options.checked("solve", options), as_operator("A", A)
    known: dict[str, Any] = {"shape": operator.shape, "dtype": str(operator.dtype)}
    known["entries"] = len(operator.data) if isinstance(operator, Csr) else None
    if operator.shape[0] != operator.shape[1]:
        plan = PlannedAttempt(method="lsmr", preconditioner="none", reason="not square: use lstsq")
        return Inspection(**known, plans=(plan,))
    system = PreparedSystem(operator, checked).state
    properties = system.matrix.original
    with threads.limited_to(checked.threads), np.errstate(all="ignore"):
        system.search_null_space()
        chosen = tuple(
            PlannedAttempt(
                method=p.method, preconditioner=p.preconditioner, reason=p.reason, cost=cost
            )
            for p, cost in _listed(system, is_given=checked.approximation is not None)
        )
        if isinstance(properties, MatrixProperties) and properties.size:
            sizes = properties.row_sizes
            known |= {
                "positive_diagonal": properties.positive,
                "negative_diagonal": properties.negative,
                "zero_diagonal": properties.zero,
                "row_sizes": (float(sizes.min()), float(sizes.max())),
                "identity_rows": len(
                    np.setdiff1d(identity_rows(properties), penalty_rows(properties))
                ),
                "penalty_rows": len(penalty_rows(properties)),
                "null_vectors": system.nullspace.dimension if system.nullspace else 0,
                "block_size": checked.block_size or properties.block_size,
            }
    return Inspection(**known, plans=chosen, symmetric=bool(properties.symmetric))


def _listed(system: SetUp, *, is_given: bool) -> list[tuple[Plan, float]]:
    """List the plans with their costs in products with A. A factorisation's is its forecast."""
    A, near = system.matrix.properties, system.near.matrix.properties
    product = Costs(A, near, is_given=is_given).product
    rows = [(plan, plan.cost() / product) for plan in system.planner.candidates]
    is_asked_for = isinstance(system.recipe, Factorisation)
    if is_asked_for or system.planner.offers.first_estimate().set_up < math.inf:
        cost = forecast(system.direct).of(FEW_ITERATIONS if system.is_approximated else 1) / product
        if is_asked_for:
            return [(rows[0][0], cost)]
        plan = Plan[Recipe]("direct", Factorisation(), "a factorisation", 1)
        if system.is_approximated:
            plan = Plan(
                rows[0][0].method, Factorisation("direct"), "factors of the approximation", 1
            )
        if cost < math.inf:
            rows.insert(
                next((k for k, row in enumerate(rows) if cost < row[1]), len(rows)), (plan, cost)
            )
    return rows
