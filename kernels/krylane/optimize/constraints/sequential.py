"""Barrier and penalty methods: a sequence of problems without constraints."""

from collections.abc import Generator
from functools import partial

import numpy as np

from krylane.core.driver import Step, Steps, Stop
from krylane.core.space import LOCAL
from krylane.optimize.constraints.conditions import FEASIBLE
from krylane.optimize.constraints.kkt import INFEASIBLE, Candidate, Kkt
from krylane.optimize.constraints.merit import Merit
from krylane.optimize.methods.lbfgs import lbfgs
from krylane.optimize.methods.newton_cg import newton_cg
from krylane.optimize.search import NO_PROGRESS, Method, Search
from krylane.result import Status

_STIFFEST = 1e14


def barrier(kkt: Kkt) -> Steps:
    return _with_second_try(kkt, kkt.driver.options.barrier)


def penalty(kkt: Kkt) -> Steps:
    return _with_second_try(kkt, None)


def _with_second_try(kkt: Kkt, barrier: str | None) -> Steps:
    """A weak penalty can let f pull x to where the constraints are flat, and so show no way."""
    first = kkt.first
    stop = yield from _sequence(kkt, barrier, first, 10.0)
    if stop is not INFEASIBLE or kkt.constraints.is_linear:
        return stop
    if not barrier:  # the start may be such a point itself
        x = first.point.x
        nudge = 1e-3 * np.maximum(np.abs(x), 1.0) * np.random.default_rng(0).random(len(x))
        x = kkt.domain.nearest(x + nudge)
        first = first._replace(point=kkt.objective.at(x), conditions=kkt.constraints.at(x))
    again = yield from _sequence(kkt, barrier, first, 1e6)
    return again if kkt.latest.conditions.are_met else stop


def _sequence(kkt: Kkt, barrier: str | None, start: Candidate, stiffness: float) -> Steps:
    """Minimise one merit function after another (Nocedal and Wright, 2006, chapters 17 and 19)."""
    options, f_scale = kkt.driver.options, kkt.gradient_scale * kkt.length
    learns = barrier or options.penalty == "augmented-lagrangian"
    # Only the augmented Lagrangian stays well enough conditioned for L-BFGS.
    inner = newton_cg if kkt.objective.has_hessian or barrier or not learns else lbfgs
    method = partial(inner, options=options)
    estimates = start.multipliers
    rho, mu, target, idle = stiffness * f_scale, 0.1 * f_scale, 0.1 * kkt.reference, 0
    while True:
        merit = Merit(kkt.objective, kkt.constraints, estimates, rho, barrier, mu)
        search = Search(merit, kkt.domain, merit.assemble(*start[:2]), kkt.driver)
        search.target, record = max(target, kkt.tolerance / 4), kkt.best.norm
        stop = yield from _subproblem(kkt, search, method)
        if stop and stop.status is Status.UNBOUNDED and rho < 1e6 * f_scale:
            rho *= 100  # the penalty may only have been too weak to hold f
            continue
        if stop and _is_final(stop, search.norm / kkt.reference, rho / f_scale):
            return stop
        before, start = LOCAL.norm(start.conditions.relative_violation), kkt.latest
        violation = LOCAL.norm(start.conditions.relative_violation)
        unmet = kkt.gradient_scale * violation > kkt.tolerance / 4 and violation > 1e-14
        if learns:
            estimates = search.point.cache.multipliers
        if unmet and (violation > before / 10 or not learns):
            rho *= 10
        idle = 0 if kkt.best.norm < 0.9 * record or (unmet and not stop) else idle + 1
        if rho > _STIFFEST * f_scale or (idle > (4 if stop else 20) and violation < FEASIBLE):
            return INFEASIBLE if violation > FEASIBLE else stop or NO_PROGRESS
        if idle > 40:
            return stop or NO_PROGRESS
        mu, target = mu / (100 if barrier == "inverse" else 10), target / 10


def _subproblem(kkt: Kkt, search: Search, method: Method) -> Generator[Step, None, Stop | None]:
    """Yield the KKT residual at each iteration, and at least once."""
    steps, stop, moved = search.run(method), None, False
    while not (stop or search.norm <= search.tolerance):
        try:
            next(steps)
        except StopIteration as end:
            stop = end.value
        else:
            moved = True
            yield kkt.visit(*search.point.cache[:3], refit=True)
    if not moved:
        yield kkt.visit(*search.point.cache[:3], refit=True)
    return stop


def _is_final(stop: Stop, remaining: float, stiffness: float) -> bool:
    """A merit function that is merely hard to minimise further does not end the sequence."""
    if stop.status is Status.WRONG_GRADIENT:
        return remaining > 1e-4 and stiffness < 1e6
    return stop.status in (Status.UNBOUNDED, Status.NOT_FINITE)
