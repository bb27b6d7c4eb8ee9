"""Choosing a method under general constraints, and running it to its Result."""

import math

import numpy as np

from krylane.core.driver import LIMITS, Driver, Step, Stop
from krylane.core.space import Vector
from krylane.errors import InputError
from krylane.optimize.constraints.conditions import Constraints
from krylane.optimize.constraints.kkt import Kkt
from krylane.optimize.constraints.newton import kkt_step
from krylane.optimize.domains import Box, Domain
from krylane.optimize.methods.table import OPTIMISERS, Optimiser
from krylane.optimize.objective import Objective
from krylane.optimize.search import NOT_FINITE
from krylane.optimize.stopping import (
    DEFAULT_ITERATIONS,
    at_least_its_error,
    follow_until,
)
from krylane.problems import Minimization
from krylane.result import Result, Status

#: Without Hessians, `sqp` keeps a dense one. `auto` affords the first size; it takes the second.
_FEW_UNKNOWNS, _MOST_UNKNOWNS = 300, 2000


def minimize_constrained(
    problem: Minimization, objective: Objective, domain: Domain, x0: Vector, driver: Driver
) -> Result:
    box = domain if isinstance(domain, Box) else None
    constraints = Constraints(problem.constraints, x0, (box.lower, box.upper) if box else None)
    kkt = Kkt(objective, constraints, domain, x0, driver)
    name = driver.options.method
    optimisers = _automatic(kkt) if name == "auto" else [_checked(OPTIMISERS[name], kkt)]
    kkt.stays_inside = optimisers[-1].needs_interior_start
    driver.start(kkt.reference, Step(kkt.reference, kkt.best.point.f), DEFAULT_ITERATIONS)
    optimiser, stop = optimisers[0], None if math.isfinite(kkt.reference) else NOT_FINITE
    if not (stop or kkt.is_done()):
        optimiser, stop = _run(kkt, optimisers)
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
        accurate=kkt.passed,
        fun=best.point.f,
        evaluations=objective.evaluations,
        multipliers=constraints.row_multipliers(best.multipliers),
        bound_multipliers=forces,
        newton_decrement=kkt.decrement,
    )


def _run(kkt: Kkt, optimisers: list[Optimiser]) -> tuple[Optimiser, Stop | None]:
    """Try each from the start. Return the one with the best point, and why the last stopped."""
    finder = optimisers[0]
    for optimiser in optimisers:
        assert optimiser.constrained_steps is not None
        kkt.restart()
        best, steps = kkt.best, optimiser.constrained_steps(kkt)
        stop = follow_until(kkt.driver, steps, lambda: kkt.best.point.x.copy(), kkt.is_done)
        is_final = stop is None or stop.status in LIMITS or kkt.accept_stall()
        finder = finder if kkt.best is best else optimiser
        if is_final:
            break
    return finder, stop


def _automatic(kkt: Kkt) -> list[Optimiser]:
    constraints, box, n = kkt.constraints, kkt.domain, len(kkt.first.point.x)
    equality, is_free = constraints.is_equality, not isinstance(box, Box)
    if is_free and equality.all() and constraints.is_linear and kkt.has_hessian_matrix:
        return [OPTIMISERS["newton"]]
    matrix_free = OPTIMISERS["penalty" if equality.any() or _outside(kkt).any() else "barrier"]
    has_l1 = isinstance(box, Box) and box.l1 is not None
    if has_l1 or not (n <= _FEW_UNKNOWNS or kkt.has_hessian_matrix):
        return [matrix_free]
    return [OPTIMISERS["sqp"], matrix_free]


def _checked(optimiser: Optimiser, kkt: Kkt) -> Optimiser:
    name, constraints, n = optimiser.name, kkt.constraints, len(kkt.first.point.x)
    if optimiser.linear_equalities_only and not (
        constraints.is_equality.all() and constraints.looks_linear()
    ):
        raise InputError(f"{name} takes linear equality constraints only; use sqp")
    if optimiser.needs_interior_start and (outside := _outside(kkt)).any():
        raise InputError(
            f"{name} needs an x0 strictly inside the inequalities, but row "
            f"{constraints.rows[outside.argmax()]} is not; move x0, or use method='penalty'"
        )
    if optimiser.needs_hessian_matrix and n > _MOST_UNKNOWNS and not kkt.has_hessian_matrix:
        raise InputError(
            f"for more than {_MOST_UNKNOWNS} unknowns, {name} needs sparse matrices from hess and "
            "from each nonlinear constraint's hess; give them, or use method='penalty'"
        )
    return optimiser


def _outside(kkt: Kkt) -> np.ndarray:
    """Mark the inequalities that do not hold strictly at the start."""
    return ~kkt.constraints.is_equality & ~(kkt.first.conditions.h > 0)
