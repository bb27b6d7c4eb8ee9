"""Running a method without general constraints, from its start to its Result."""

from dataclasses import replace
from typing import Any

from krylane.core.driver import Step, Steps, Stop
from krylane.core.space import Vector
from krylane.optimize.accuracy import AccuracyTest, Escape
from krylane.optimize.domains import Box
from krylane.optimize.methods.newton import newton_step
from krylane.optimize.methods.table import Optimiser
from krylane.optimize.methods.trust_region import negative_curvature_step
from krylane.optimize.objective import Point
from krylane.optimize.plateaus import step_off_plateau
from krylane.optimize.search import NO_PROGRESS, NOT_FINITE, Method, Search
from krylane.optimize.stopping import DEFAULT_ITERATIONS, at_least_its_error, follow_until
from krylane.result import Result, Status


def run(optimiser: Optimiser, search: Search, reference: float, **details: Any) -> Result:
    """Minimise from where the search stands."""
    steps = optimiser.steps
    assert steps is not None
    driver, objective = search.driver, search.objective
    options = replace(driver.options, step_rule=optimiser.step_rule(driver.options))

    def method(search: Search) -> Steps:
        return steps(search, options)

    def escape(search: Search) -> Point | None:
        lower = negative_curvature_step(search) if optimiser.leaves_saddles else None
        return lower or (None if objective.built_in else step_off_plateau(search))

    stop, accurate = follow(search, method, reference, escape)
    unhurried = stop is None or stop is NO_PROGRESS or stop.status is Status.MAX_ITERATIONS
    if optimiser.reports_decrement and unhurried and len(search.best.x):
        H, g = objective.hessian_matrix(search.best), objective.gradient(search.best)
        details["newton_decrement"] = newton_step(H, g, driver)[2]
    details.setdefault("preconditioner", search.preconditioner)
    return conclude(search, stop, accurate=accurate, method=optimiser.name, **details)


def follow(
    search: Search, method: Method, reference: float, escape: Escape | None
) -> tuple[Stop | None, bool]:
    """Start the driver and iterate. Return why that ended, and whether x is accurate."""
    driver, test = search.driver, AccuracyTest(search, method, escape)
    driver.start(reference, Step(search.norm, search.point.f), DEFAULT_ITERATIONS)
    if not search.norm < float("inf"):
        return NOT_FINITE, False
    if test.is_done():
        return None, True
    return follow_until(driver, test.steps(), lambda: best_x(search), test.is_done), test.passed


def conclude(search: Search, stop: Stop | None, *, bounded: bool = False, **details: Any) -> Result:
    """Report the best point. Its norm is from a gradient evaluated at that very x."""
    objective, best, tolerance = search.objective, search.best, search.driver.tolerance
    norm, stop = at_least_its_error(
        search.best_norm, objective.gradient_error(best), tolerance, stop
    )
    if bounded and isinstance(search.domain, Box) and best.g is not None:
        forces = search.domain.multipliers(best.x, best.g)
        details["bound_multipliers"] = forces / objective.units
    return search.driver.finish(
        best_x(search), norm, stop, fun=best.f, evaluations=objective.evaluations, **details
    )


def best_x(search: Search) -> Vector:
    """Return a copy of the best point, in the user's unknowns."""
    x, scale = search.best.x, search.objective.scale
    return x.copy() if scale is None else scale * x
