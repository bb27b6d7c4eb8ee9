"""The planner for a square system: its candidates, and the offer of a factorisation."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from krylane.analysis.properties import MatrixProperties, Properties
from krylane.core.interruptions import SetUpFailed
from krylane.direct import costs as direct_costs
from krylane.linear.offers import Offers
from krylane.linear.plan import Estimate, Plan
from krylane.linear.planner import FEW_ITERATIONS, Planner
from krylane.linear.solve import plans
from krylane.linear.solve.costs import Costs
from krylane.linear.solve.preconditioning import Preconditioning
from krylane.linear.solve.structure import FromStructure, recipes_for
from krylane.options import Options
from krylane.registry import KRYLOV_METHODS, Recipe
from krylane.registry.recipes import Factorisation


def planner_for(
    A: Properties,
    near: Preconditioning,
    options: Options,
    recipe: Recipe | None,
    found: Sequence[FromStructure] = (),
) -> Planner[Recipe]:
    """Plan within what the options fix. `recipe` is the preconditioner that they ask for.

    The preconditioners that examining A has `found` come first, as those of its structure do.
    """
    P, method = near.matrix.properties, options.method if options.method in KRYLOV_METHODS else None
    costs, offers = Costs(A, P, is_given=options.approximation is not None), Offers[Recipe]()
    if recipe is not None:
        candidates = plans.asked_for(A, method, recipe)
    else:
        has_modes = options.near_nullspace is not None or options.coordinates is not None
        candidates = plans.candidates(A, P, method, near.multigrid_iterations, has_modes=has_modes)
        candidates[:0] = _structured(A, method, found or recipes_for(P.A))
        if P is A and A.assembled and options.method == "auto":
            offers = Offers(partial(_factors, near, costs))
        elif P is not A and P.assembled and options.method != "iterative":
            offers = Offers(partial(_factors_of_approximation, A, near, method, costs))
    return Planner([costs.of(plan) for plan in candidates], offers)


def _structured(
    A: Properties, method: str | None, recipes: Sequence[FromStructure]
) -> list[Plan[Recipe]]:
    """List the best method for each recipe, each giving way to the next, and then the others."""
    suited = [
        plans.asked_for(A, method, recipe) if method else plans.methods_for(A, recipe)
        for recipe in recipes
    ]
    best = [
        replace(each[0], iterations=plans.STRONGER, gives_way=each is not suited[-1])
        for each in suited
    ]
    others = suited[-1][1:] if suited else []
    return [
        replace(plan, reason=getattr(plan.recipe, "reason", ""))
        for plan in (*best, *others)
        if plans.can_use(plan)
    ]


def _estimates(near: Preconditioning) -> Iterator[Estimate]:
    """Yield ever more exact costs of a factorisation and of a solve with it."""
    P = near.matrix.properties
    assert isinstance(P, MatrixProperties)
    for step, estimate in enumerate(direct_costs.estimates(P, lambda: near.direct)):
        try:
            cost = estimate()
        except SetUpFailed:  # singular by its pattern, which the factorisation will report
            return
        yield Estimate(
            cost.set_up, cost.solve, cost.ordering, step > 0 and not near.direct.is_small
        )


def _factors(near: Preconditioning, costs: Costs) -> Iterator[Estimate | Plan[Recipe]]:
    for estimate in _estimates(near):
        yield estimate
    products = estimate.cost() / costs.product
    reason = f"factorising costs about {products:,.0f} products with A, and iterating more"
    yield Plan(
        "direct", Factorisation(), reason, 1, estimate.set_up, estimate.solve, gives_way=False
    )


def _factors_of_approximation(
    A: Properties, near: Preconditioning, method: str | None, costs: Costs
) -> Iterator[Estimate | Plan[Recipe]]:
    """Offer them to each method that may suit, since A can be indefinite where they are not."""
    recipe, P = Factorisation("direct"), near.matrix.properties
    suited = [
        plan
        for plan in plans.methods_for(A, recipe)
        if not KRYLOV_METHODS[plan.method].definite or (P.symmetric and P.has_positive_diagonal)
    ]
    if not (suited := [plan for plan in suited if method in (None, plan.method)]):
        return
    for estimate in _estimates(near):
        iteration = costs.iteration(suited[0].method, estimate.solve)
        yield estimate._replace(solve=FEW_ITERATIONS * iteration)
    for plan in suited:
        yield replace(
            plan,
            reason="factors of the approximation cost less than its other preconditioners",
            iterations=FEW_ITERATIONS,
            iteration_cost=iteration,
            gives_way=False,
        )
