"""Choosing a method under general constraints, and running it to its Result."""

import math
from collections.abc import Callable

import numpy as np

from krylane.core.driver import LIMITS, Driver, Step, Stop
from krylane.core.space import Vector
from krylane.errors import InputError
from krylane.optimize.constraints.conditions import Constraints
from krylane.optimize.constraints.convex_quadratic import CONTRADICTION, convex_quadratic
from krylane.optimize.constraints.kkt import Kkt
from krylane.optimize.constraints.newton import kkt_step
from krylane.optimize.constraints.saddles import start_off_saddle
from krylane.optimize.domains import Box, Domain
from krylane.optimize.methods.table import OPTIMISERS, Optimiser
from krylane.optimize.objective import Objective
from krylane.optimize.objectives.quadratic import QuadraticObjective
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
#: The fewest iterations in which a second method must better a feasible point of the first.
_SECOND_TRY = 60
_INTERIOR_POINT = Optimiser("interior-point", constrained_steps=convex_quadratic)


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
    is_convex = objective.built_in or optimiser is _INTERIOR_POINT
    while kkt.passed and not is_convex and (x := start_off_saddle(kkt)) is not None:
        saddle = kkt.best
        kkt.start_again(x)
        driver.tolerance = max(driver.tolerance, driver.options.rtol * kkt.first.norm)
        optimiser, stop = _run(kkt, optimisers)
        if not kkt.best.point.f < saddle.point.f - objective.noise(saddle.point):
            kkt.best, kkt.passed = saddle, not (stop and stop.status in LIMITS)
            break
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
    """Try the second from the start if the first fails. Return the better, and why it stopped."""
    first, driver = optimisers[0], kkt.driver
    stop = _follow(kkt, first)
    if (
        len(optimisers) == 1
        or kkt.passed
        or stop is CONTRADICTION
        or (stop and stop.status in LIMITS)
    ):
        return first, stop
    best, budget = kkt.best, driver.iterations + max(_SECOND_TRY, driver.iterations)
    is_feasible = best.conditions.are_met

    def is_better() -> bool:
        is_lower = kkt.best.conditions.are_met and kkt.best.point.f < best.point.f
        return kkt.best is not best and (is_lower or not is_feasible)

    def watch(_: float) -> Stop | None:
        return stop if is_feasible and driver.iterations > budget and not is_better() else None

    again = _follow(kkt, optimisers[1], watch)
    if kkt.passed or is_better():
        return optimisers[1], again
    kkt.best = best
    return first, again


def _follow(
    kkt: Kkt, optimiser: Optimiser, watch: Callable[[float], Stop | None] | None = None
) -> Stop | None:
    assert optimiser.constrained_steps is not None
    kkt.restart()
    steps = optimiser.constrained_steps(kkt)
    stop = follow_until(kkt.driver, steps, lambda: kkt.best.point.x.copy(), kkt.is_done, watch)
    if stop and stop.status not in LIMITS:
        kkt.accept_stall()
    return stop


def _automatic(kkt: Kkt) -> list[Optimiser]:
    constraints, box, n = kkt.constraints, kkt.domain, len(kkt.first.point.x)
    equality, is_free = constraints.is_equality, not isinstance(box, Box)
    if (
        isinstance(kkt.objective, QuadraticObjective)
        and constraints.is_linear
        and n
        and kkt.has_hessian_matrix
    ):
        return [_INTERIOR_POINT, OPTIMISERS["sqp"]]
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
