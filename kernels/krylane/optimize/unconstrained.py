"""Running a method without general constraints, from its start to its Result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from krylane.core.driver import LIMITS, Step, Steps, Stop
from krylane.core.space import Vector
from krylane.errors import with_warning
from krylane.optimize.domains import Box
from krylane.optimize.methods.newton import newton_step
from krylane.optimize.methods.table import Optimiser
from krylane.optimize.objective import Point
from krylane.optimize.plateaus import step_off_plateau, without_effect
from krylane.optimize.polishing import ACCURATE, is_accurate, run_to_accuracy
from krylane.optimize.saddles import step_off_saddle
from krylane.optimize.search import NO_PROGRESS, NOT_FINITE, Method, Search
from krylane.optimize.stopping import DEFAULT_ITERATIONS, at_least_its_error
from krylane.result import Result, Status

#: May find, at a point whose norm passes, that there is no minimum.
Objection = Callable[[Search], Stop | None] | None
#: How many unknowns a message names.
_NAMED = 5


def run(
    optimiser: Optimiser,
    search: Search,
    reference: float,
    objection: Objection = None,
    **details: Any,
) -> Result:
    """Minimise from where the search stands."""
    steps = optimiser.steps
    assert steps is not None
    driver, objective = search.driver, search.objective
    options = replace(driver.options, step_rule=optimiser.step_rule(driver.options))

    def method(search: Search) -> Steps:
        return steps(search, options)

    stop, accurate = follow(search, method, reference, objection, optimiser.leaves_saddles)
    unhurried = stop is None or stop is NO_PROGRESS or stop.status is Status.MAX_ITERATIONS
    if optimiser.reports_decrement and unhurried and len(search.best.x):
        H, g = objective.hessian_matrix(search.best), objective.gradient(search.best)
        details["newton_decrement"] = newton_step(H, g, driver)[2]
    details.setdefault("preconditioner", search.preconditioner)
    return conclude(search, stop, accurate=accurate, method=optimiser.name, **details)


def follow(
    search: Search,
    method: Method,
    reference: float,
    objection: Objection = None,
    leaves_saddles: bool = False,
) -> tuple[Stop | None, bool]:
    """Start the driver and iterate. Return why that ended, and whether x is accurate."""
    driver, objective = search.driver, search.objective
    driver.start(reference, Step(search.norm, search.point.f), DEFAULT_ITERATIONS)
    if not search.norm < float("inf"):
        return NOT_FINITE, False

    def escape(search: Search) -> Point | None:
        if objective.built_in or not len(search.point.x):  # ours are convex
            return None
        return step_off_saddle(search, always=leaves_saddles) or step_off_plateau(search)

    due = 0

    def watch(_: float) -> Stop | None:
        nonlocal due
        if objection is None or not search.passes or search.moves < due:
            return None
        due = 2 * search.moves
        return objection(search)

    steps = run_to_accuracy(search, method, escape)
    stop = driver.follow(steps, lambda: best_x(search), target=-1, watch=watch)
    if stop and stop.status in LIMITS and is_accurate(search) and not escape(search):
        stop = ACCURATE
    if objection and stop and stop.status is not Status.UNBOUNDED and not driver.is_interrupted():
        stop = objection(search) or stop
    return (None, True) if stop is ACCURATE else (stop, False)


def conclude(search: Search, stop: Stop | None, *, bounded: bool = False, **details: Any) -> Result:
    """Report the best point. Its norm is from a gradient evaluated at that very x."""
    objective, best, tolerance = search.objective, search.best, search.driver.tolerance
    norm, stop = at_least_its_error(
        search.best_norm, objective.gradient_error(best), tolerance, stop
    )
    if bounded and isinstance(search.domain, Box) and best.g is not None:
        forces = search.domain.multipliers(best.x, best.g)
        details["bound_multipliers"] = forces / objective.units
    result = search.driver.finish(
        best_x(search), norm, stop, fun=best.f, evaluations=objective.evaluations, **details
    )
    if result.converged and not objective.built_in and len(unknowns := without_effect(search)):
        names = ", ".join(f"x[{k}]" for k in unknowns[:_NAMED]) + ", ..." * (len(unknowns) > _NAMED)
        doubt = (
            f"f does not depend on {names} near x0, so x may lie on a plateau, far from the "
            "minimum. Start where every unknown has an effect."
        )
        return replace(result, message=with_warning(result.message, doubt))
    return result


def best_x(search: Search) -> Vector:
    """Return a copy of the best point, in the user's unknowns."""
    x, scale = search.best.x, search.objective.scale
    return x.copy() if scale is None else scale * x
