"""Choosing a method under general constraints, and running it to its Result."""

import math

from krylane.driver import Driver, Step
from krylane.errors import InputError
from krylane.optimize.constraints.conditions import Conditions, Constraints
from krylane.optimize.constraints.kkt import Kkt
from krylane.optimize.constraints.newton import kkt_step
from krylane.optimize.domains import Box, Domain
from krylane.optimize.methods.table import OPTIMISERS, Optimiser
from krylane.optimize.objective import Objective
from krylane.optimize.objectives.differences import Differences
from krylane.optimize.search import NOT_FINITE
from krylane.optimize.stopping import (
    DEFAULT_ITERATIONS,
    at_least_its_error,
    follow_until,
)
from krylane.problems import Minimization
from krylane.result import Result, Status
from krylane.space import Vector


def minimize_constrained(
    problem: Minimization, objective: Objective, domain: Domain, x0: Vector, driver: Driver
) -> Result:
    box = domain if isinstance(domain, Box) else None
    differences = Differences(x0, (box.lower, box.upper) if box else None)
    constraints = Constraints(problem.constraints, x0, differences)
    optimiser = _method_for(problem, constraints, constraints.at(x0), box, driver.options.method)
    assert optimiser.constrained_steps is not None
    kkt = Kkt(objective, constraints, domain, x0, driver)
    driver.start(kkt.reference, Step(kkt.reference, kkt.best.point.f), DEFAULT_ITERATIONS)
    stop = None if math.isfinite(kkt.reference) else NOT_FINITE
    if kkt.reference > driver.tolerance and not stop:
        steps = optimiser.constrained_steps(kkt)
        stop = follow_until(driver, steps, lambda: kkt.best.point.x.copy(), kkt.is_done)
    best = kkt.best
    norm, stop = at_least_its_error(
        best.norm, objective.gradient_error(best.point), driver.tolerance, stop
    )
    if optimiser.reports_decrement and (stop is None or stop.status is Status.MAX_ITERATIONS):
        kkt_step(kkt, best)
    forces = None
    if box and problem.bounds is not None:
        forces = box.multipliers(best.point.x, kkt.lagrangian_gradient(best))
    return driver.finish(
        best.point.x,
        norm,
        stop,
        method=optimiser.name,
        fun=best.point.f,
        evaluations=objective.evaluations,
        multipliers=constraints.row_multipliers(best.multipliers),
        bound_multipliers=forces,
        newton_decrement=kkt.decrement,
    )


def _method_for(
    problem: Minimization, constraints: Constraints, first: Conditions, box: Box | None, name: str
) -> Optimiser:
    equality = constraints.is_equality
    outside = ~equality & ~(first.h > 0)
    if name == "auto":
        if equality.all() and constraints.is_linear and callable(problem.hess) and not box:
            return OPTIMISERS["newton"]
        return OPTIMISERS["penalty" if equality.any() or outside.any() else "barrier"]
    optimiser = OPTIMISERS[name]
    if optimiser.linear_equalities_only and not (equality.all() and constraints.looks_linear()):
        raise InputError(f"{name} takes linear equality constraints only; use barrier or penalty")
    if optimiser.needs_interior_start and outside.any():
        raise InputError(
            f"{name} needs an x0 strictly inside the inequalities, but row "
            f"{constraints.rows[outside.argmax()]} is not; move x0, or use method='penalty'"
        )
    return optimiser
