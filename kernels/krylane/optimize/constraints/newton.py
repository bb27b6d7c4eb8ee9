"""Newton's method on the KKT system of linear equalities."""

import math

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector
from krylane.optimize.constraints.kkt import INFEASIBLE, Candidate, Kkt
from krylane.optimize.constraints.merit import Merit
from krylane.optimize.methods.newton import newton_step
from krylane.optimize.search import NO_PROGRESS, UNBOUNDED, Search
from krylane.optimize.steps.line_search import armijo


def equality_newton(kkt: Kkt) -> Steps:
    """Newton steps from any start, damped on the augmented Lagrangian of the new multipliers."""
    f_scale, idle, lowest = kkt.gradient_scale * kkt.length, 0, kkt.latest.point.f
    while idle < 20:
        here, record = kkt.latest, kkt.best.norm
        d, multipliers = kkt_step(kkt, here)
        merit = Merit(kkt.objective, kkt.constraints, multipliers, f_scale)
        search = Search(merit, kkt.domain, merit.assemble(*here[:2]), kkt.driver)
        line = search.line(d)
        t = armijo(line) if line.first_slope < 0 else None
        reached = search.point if t is None else line.point(t)
        if LOCAL.norm(reached.x) > 1e30 * kkt.length or reached.f == -math.inf:
            return UNBOUNDED
        yield kkt.visit(reached.cache.inner, reached.cache.conditions, multipliers, refit=True)
        if t is None:
            break
        fallen = kkt.latest.point.f < lowest - merit.noise(reached)
        idle = 0 if fallen or kkt.best.norm < 0.9 * record else idle + 1
        lowest = min(lowest, kkt.latest.point.f)
    return search.diagnose() or (NO_PROGRESS if kkt.latest.conditions.are_met else INFEASIBLE)


def kkt_step(kkt: Kkt, at: Candidate) -> tuple[Vector, Vector]:
    """Solve for the change in the multipliers, so that the right-hand side tends to zero."""
    H, g = kkt.objective.hessian_matrix(at.point), kkt.lagrangian_gradient(at)
    d, change, kkt.decrement = newton_step(H, g, kkt.driver, at.conditions.J, at.conditions.h)
    return d, at.multipliers + change
