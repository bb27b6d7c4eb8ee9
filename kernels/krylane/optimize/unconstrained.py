"""Running a method without general constraints, from its start to its Result."""

from dataclasses import replace
from functools import partial
from typing import Any

from krylane.driver import Step, Steps, Stop
from krylane.optimize.domains import Box
from krylane.optimize.methods.newton import newton_step
from krylane.optimize.methods.table import Optimiser
from krylane.optimize.methods.trust_region import negative_curvature_step
from krylane.optimize.objective import Point
from krylane.optimize.search import NO_PROGRESS, NOT_FINITE, Method, Search
from krylane.optimize.stopping import DEFAULT_ITERATIONS, at_least_its_error, follow_until
from krylane.result import Result, Status
from krylane.space import Vector


def run(optimiser: Optimiser, search: Search, reference: float, **details: Any) -> Result:
    """Minimise from where the search stands."""
    steps = optimiser.steps
    assert steps is not None
    driver, objective = search.driver, search.objective
    options = replace(driver.options, step_rule=optimiser.step_rule(driver.options))

    def method(search: Search) -> Steps:
        return steps(search, options)

    stop = follow(search, method, reference)
    while optimiser.leaves_saddles and not (stop or driver.limit_reached()):
        if (lower := negative_curvature_step(search)) is None:
            break
        escape = partial(_from, lower, reference == 0, method)
        stop = driver.follow(search.run(escape), lambda: best_x(search))
    unhurried = stop is None or stop is NO_PROGRESS or stop.status is Status.MAX_ITERATIONS
    if optimiser.reports_decrement and unhurried and len(search.best.x):
        H, g = objective.hessian_matrix(search.best), objective.gradient(search.best)
        details["newton_decrement"] = newton_step(H, g, driver)[2]
    details.setdefault("preconditioner", search.preconditioner)
    return conclude(search, stop, method=optimiser.name, **details)


def _from(point: Point, set_reference: bool, method: Method, search: Search) -> Steps:
    if point.f < search.point.f:
        step, options = search.move(point), search.driver.options
        search.first_norm = max(search.first_norm, search.norm)
        if set_reference:  # a start exactly on a saddle gave no norm to measure against
            search.driver.tolerance = max(options.rtol * search.first_norm, options.atol)
        yield step
    if search.norm <= search.tolerance:
        return None
    return (yield from _until_passed(search, method(search)))


def _until_passed(search: Search, steps: Steps) -> Steps:
    """End at the tolerance as it is now, which may be looser than the one being followed."""
    while search.norm > search.tolerance:
        try:
            yield next(steps)
        except StopIteration as end:
            return end.value
    return None


def follow(search: Search, method: Method, reference: float) -> Stop | None:
    """Start the driver, and iterate unless the start already passes."""
    driver = search.driver
    driver.start(reference, Step(search.norm, search.point.f), DEFAULT_ITERATIONS)
    if search.norm <= driver.tolerance:
        return None
    if not search.norm < float("inf"):
        return NOT_FINITE
    return follow_until(driver, search.run(method), lambda: best_x(search), search.is_done)


def conclude(search: Search, stop: Stop | None, *, bounded: bool = False, **details: Any) -> Result:
    """Report the best point. Its norm is from a gradient evaluated at that very x."""
    objective, best, tolerance = search.objective, search.best, search.driver.tolerance
    norm, stop = at_least_its_error(
        search.best_norm, objective.gradient_error(best), tolerance, stop
    )
    if bounded and isinstance(search.domain, Box) and best.g is not None:
        forces = search.domain.multipliers(best.x, best.g)
        details["bound_multipliers"] = forces / (1 if objective.scale is None else objective.scale)
    return search.driver.finish(
        best_x(search), norm, stop, fun=best.f, evaluations=objective.evaluations, **details
    )


def best_x(search: Search) -> Vector:
    """Return a copy of the best point, in the user's unknowns."""
    x, scale = search.best.x, search.objective.scale
    return x.copy() if scale is None else scale * x
