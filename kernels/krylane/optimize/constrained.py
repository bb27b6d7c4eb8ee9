"""Minimising under constraints: by barriers, by penalties, or by Newton on the KKT system."""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from krylane.driver import Driver, Step, Steps, Stop
from krylane.errors import InputError
from krylane.linear.least_squares import solve_least_squares
from krylane.optimize.constraints import Conditions, Constraints
from krylane.optimize.differences import Differences
from krylane.optimize.domains import Box, Domain
from krylane.optimize.merit import Merit
from krylane.optimize.methods import DEFAULT_ITERATIONS, Optimiser, believable
from krylane.optimize.newton import hooks_within, newton_step
from krylane.optimize.objective import Objective, Point
from krylane.optimize.search import NOT_FINITE, STUCK, UNBOUNDED, Search
from krylane.optimize.settling import SETTLED, follow_until, is_in_doubt, relative_gradient
from krylane.optimize.step_rules import armijo
from krylane.options import Options
from krylane.problems import LeastSquares, Minimization
from krylane.result import Result, Status
from krylane.space import LOCAL, Vector

_INFEASIBLE = Stop(
    Status.INFEASIBLE,
    "No point near x meets the constraints. Check that they can all hold, or start elsewhere.",
)
_STIFFEST = 1e14
#: A smaller violation of the normalised conditions is put down to rounding.
_FEASIBLE = 1e-7


class Candidate(NamedTuple):
    """A point with multipliers, and the two parts of its KKT residual."""

    point: Point
    conditions: Conditions
    multipliers: Vector
    stationarity: float
    #: Violation and complementarity.
    gap: float

    @property
    def norm(self) -> float:
        return math.hypot(self.stationarity, self.gap)


class Kkt:
    """Measures candidates in the units of ∇f, whatever those of f and the constraints are."""

    def __init__(
        self,
        objective: Objective,
        constraints: Constraints,
        domain: Domain,
        x0: Vector,
        driver: Driver,
    ) -> None:
        self.objective, self.constraints = objective, constraints
        self.domain, self.driver = domain, driver
        self.length = max(1.0, float(np.abs(x0).max(initial=0.0)))
        constraints.normalise()
        point, conditions = objective.at(x0), constraints.at(x0)
        self.force = self._typical_gradient(point, conditions)
        self.best = self.latest = self._measured(point, conditions, np.zeros_like(conditions.h))
        self.reference = self.best.norm
        self.decrement: float | None = None
        self._target = math.inf

    @property
    def tolerance(self) -> float:
        return min(self._target, self.driver.tolerance)

    def is_done(self) -> bool:
        """Say whether the norm passes, but lower the target where x is plainly no minimum."""
        best = self.best
        if not best.norm <= self.tolerance:
            return False
        if not is_in_doubt(self.driver.options, best.norm):
            return True
        x, f = best.point.x, best.point.f
        residual = self.domain.residual(x, self.lagrangian_gradient(best))
        duality_gap = float(np.abs(best.multipliers * best.conditions.h).sum()) / max(abs(f), 1)
        excess = max(relative_gradient(x, f, residual), duality_gap) / SETTLED
        if excess > 1:
            self._target = max(best.norm / excess / 2, self.driver.options.atol)
        return not excess > 1

    def visit(self, point: Point, conditions: Conditions, multipliers: Vector) -> Step:
        candidate, tolerance = self._measured(point, conditions, multipliers), self.tolerance
        if candidate.gap < tolerance < candidate.norm < math.inf:
            candidate = min(candidate, self._refitted(candidate), key=lambda each: each.norm)
        if candidate.norm <= tolerance and self.objective.sharpen() | self.constraints.sharpen():
            x = point.x.copy()
            return self.visit(self.objective.at(x), self.constraints.at(x), candidate.multipliers)
        self.latest = candidate
        if candidate.norm < self.best.norm:
            self.best = candidate
        return Step(candidate.norm, point.f)

    def lagrangian_gradient(self, candidate: Candidate) -> Vector:
        point, conditions, multipliers, *_ = candidate
        return self.objective.gradient(point) - conditions.J.T @ multipliers

    def _measured(self, point: Point, conditions: Conditions, multipliers: Vector) -> Candidate:
        candidate = Candidate(point, conditions, multipliers, math.nan, math.nan)
        if not math.isfinite(point.f):
            return candidate
        residual = self.domain.residual(point.x, self.lagrangian_gradient(candidate))
        violated = conditions.violation != 0
        slack = self.force * np.where(violated, conditions.relative_violation, conditions.h)
        complementary = np.minimum(slack, multipliers / self.length)
        gap = LOCAL.norm(np.where(self.constraints.is_equality, slack, complementary))
        return candidate._replace(stationarity=LOCAL.norm(residual), gap=gap)

    def _refitted(self, candidate: Candidate) -> Candidate:
        """Fit the active multipliers by least squares: μ/h and ρ h lose their digits as h → 0."""
        point, conditions, multipliers, *_ = candidate
        equality = self.constraints.is_equality
        active = equality | (multipliers > self.force * self.length * conditions.h)
        residual = self.domain.residual(point.x, self.lagrangian_gradient(candidate))
        if not (active.any() and residual.any()):
            return candidate
        face = self.domain.face(point.x, residual)
        problem = LeastSquares(conditions.J[active].T, residual, weights=face and face.free)
        options = Options(rtol=1e-10, max_iterations=500)
        fitted = multipliers.copy()
        fitted[active] += solve_least_squares(problem, options, hooks_within(self.driver)).x
        return self._measured(point, conditions, np.where(equality, fitted, np.maximum(fitted, 0)))

    def _typical_gradient(self, point: Point, conditions: Conditions) -> float:
        """Look also towards the constraints, as the start may be the unconstrained minimum."""
        norms = [LOCAL.norm(self.objective.gradient(point))]
        towards = -(conditions.J.T @ conditions.violation)
        if 0 < (size := LOCAL.norm(towards)) < math.inf:
            x = point.x + self.length * min(1.0, LOCAL.norm(conditions.violation)) / size * towards
            norms.append(
                LOCAL.norm(self.objective.gradient(self.objective.at(self.domain.nearest(x))))
            )
        return max((norm for norm in norms if 0 < norm < math.inf), default=1.0)


def minimize_constrained(
    problem: Minimization, objective: Objective, domain: Domain, x0: Vector, driver: Driver
) -> Result:
    box = domain if isinstance(domain, Box) else None
    differences = Differences(x0, (box.lower, box.upper) if box else None)
    constraints = Constraints(problem.constraints, x0, differences)
    name = _method_for(problem, constraints, constraints.at(x0), box, driver.options.method)
    kkt = Kkt(objective, constraints, domain, x0, driver)
    driver.start(kkt.reference, Step(kkt.reference, kkt.best.point.f), DEFAULT_ITERATIONS)
    stop = None if math.isfinite(kkt.reference) else NOT_FINITE
    if kkt.reference > driver.tolerance and not stop:
        curved = objective.trusted or callable(problem.hess) or callable(problem.hessp)
        steps = _newton(kkt) if name == "newton" else _with_second_try(kkt, name, curved)
        stop = follow_until(driver, steps, lambda: kkt.best.point.x.copy(), kkt.is_done)
    best = kkt.best
    norm, stop = believable(best.norm, objective.gradient_error(best.point), driver.tolerance, stop)
    if name == "newton" and (stop is None or stop.status is Status.MAX_ITERATIONS):
        _newton_step(kkt, best)
    forces = None
    if box and problem.bounds is not None:
        forces = box.multipliers(best.point.x, kkt.lagrangian_gradient(best))
    return driver.finish(
        best.point.x,
        norm,
        stop,
        method=name,
        fun=best.point.f,
        evaluations=objective.evaluations,
        multipliers=constraints.row_multipliers(best.multipliers),
        bound_multipliers=forces,
        newton_decrement=kkt.decrement,
    )


def _method_for(
    problem: Minimization, constraints: Constraints, first: Conditions, box: Box | None, name: str
) -> str:
    equality = constraints.is_equality
    outside = ~equality & ~(first.h > 0)
    if name == "auto":
        if equality.all() and constraints.is_linear and callable(problem.hess) and not box:
            return "newton"
        return "penalty" if equality.any() or outside.any() else "barrier"
    if name == "newton" and not (equality.all() and constraints.looks_linear()):
        raise InputError("newton takes linear equality constraints only; use barrier or penalty")
    if name == "barrier" and outside.any():
        raise InputError(
            f"barrier needs an x0 strictly inside the inequalities, but row "
            f"{constraints.rows[outside.argmax()]} is not; move x0, or use method='penalty'"
        )
    return name


def _with_second_try(kkt: Kkt, name: str, curved: bool) -> Steps:
    """A weak penalty can let f pull x to where the constraints are flat, and so show no way."""
    first = kkt.best
    stop = yield from _sequence(kkt, name, curved, first, 10.0)
    if stop is not _INFEASIBLE or kkt.constraints.is_linear:
        return stop
    if name == "penalty":  # the start may be such a point itself
        x = first.point.x
        nudge = 1e-3 * np.maximum(np.abs(x), 1.0) * np.random.default_rng(0).random(len(x))
        x = kkt.domain.nearest(x + nudge)
        first = first._replace(point=kkt.objective.at(x), conditions=kkt.constraints.at(x))
    again = yield from _sequence(kkt, name, curved, first, 1e6)
    met = LOCAL.norm(kkt.latest.conditions.relative_violation) < _FEASIBLE
    return again if met else stop


def _sequence(kkt: Kkt, name: str, curved: bool, start: Candidate, stiffness: float) -> Steps:
    """Minimise one merit function after another (Nocedal and Wright, 2006, chapters 17 and 19)."""
    options, energy = kkt.driver.options, kkt.force * kkt.length
    barrier = options.barrier if name == "barrier" else None
    learns = barrier or options.penalty == "augmented-lagrangian"
    # Only the augmented Lagrangian stays well enough conditioned for L-BFGS.
    inner = "newton-cg" if curved or barrier or not learns else "lbfgs"
    optimiser = Optimiser(inner, options, options.preconditioner)
    estimates = start.multipliers
    rho, mu, target, idle = stiffness * energy, 0.1 * energy, 0.1 * kkt.reference, 0
    while True:
        merit = Merit(kkt.objective, kkt.constraints, estimates, rho, barrier, mu)
        search = Search(merit, kkt.domain, merit.assemble(*start[:2]), kkt.driver)
        search.target, record = max(target, kkt.tolerance / 4), kkt.best.norm
        stop = yield from _subproblem(kkt, search, optimiser)
        if stop and stop.status is Status.UNBOUNDED and rho < 1e6 * energy:
            rho *= 100  # the penalty may only have been too weak to hold f
            continue
        if stop and _is_final(stop, search.norm / kkt.reference, rho / energy):
            return stop
        before, start = LOCAL.norm(start.conditions.relative_violation), kkt.latest
        violation = LOCAL.norm(start.conditions.relative_violation)
        unmet = kkt.force * violation > kkt.tolerance / 4 and violation > 1e-14
        if learns:
            estimates = search.point.kept.multipliers
        if unmet and (violation > before / 10 or not learns):
            rho *= 10
        idle = 0 if kkt.best.norm < 0.9 * record or (unmet and not stop) else idle + 1
        if rho > _STIFFEST * energy or (idle > (4 if stop else 20) and violation < _FEASIBLE):
            return _INFEASIBLE if violation > _FEASIBLE else stop or STUCK
        if idle > 40:
            return stop or STUCK
        mu, target = mu / (100 if barrier == "inverse" else 10), target / 10


def _subproblem(
    kkt: Kkt, search: Search, optimiser: Optimiser
) -> Generator[Step, None, Stop | None]:
    """Yield the KKT residual at each iteration, and at least once."""
    steps, stop, moved = search.persist(optimiser), None, False
    while not (stop or search.norm <= search.tolerance):
        try:
            next(steps)
        except StopIteration as end:
            stop = end.value
        else:
            moved = True
            yield kkt.visit(*search.point.kept[:3])
    if not moved:
        yield kkt.visit(*search.point.kept[:3])
    return stop


def _is_final(stop: Stop, remaining: float, stiffness: float) -> bool:
    """A merit function that is merely hard to minimise further does not end the sequence."""
    if stop.status is Status.WRONG_GRADIENT:
        return remaining > 1e-4 and stiffness < 1e6
    return stop.status in (Status.UNBOUNDED, Status.NOT_FINITE)


def _newton(kkt: Kkt) -> Steps:
    """Newton steps from any start, damped on the augmented Lagrangian of the new multipliers."""
    energy, idle, lowest = kkt.force * kkt.length, 0, kkt.latest.point.f
    while idle < 20:
        here, record = kkt.latest, kkt.best.norm
        d, multipliers = _newton_step(kkt, here)
        merit = Merit(kkt.objective, kkt.constraints, multipliers, energy)
        search = Search(merit, kkt.domain, merit.assemble(*here[:2]), kkt.driver)
        line = search.line(d)
        t = armijo(line) if line.first_slope < 0 else None
        reached = search.point if t is None else line.point(t)
        if LOCAL.norm(reached.x) > 1e30 * kkt.length or reached.f == -math.inf:
            return UNBOUNDED
        yield kkt.visit(reached.kept.inner, reached.kept.conditions, multipliers)
        if t is None:
            break
        fallen = kkt.latest.point.f < lowest - merit.noise(reached)
        idle = 0 if fallen or kkt.best.norm < 0.9 * record else idle + 1
        lowest = min(lowest, kkt.latest.point.f)
    unmet = LOCAL.norm(kkt.latest.conditions.relative_violation) > _FEASIBLE
    return search.examine() or (_INFEASIBLE if unmet else STUCK)


def _newton_step(kkt: Kkt, at: Candidate) -> tuple[Vector, Vector]:
    """Solve for the change in the multipliers, so that the right-hand side tends to zero."""
    H, g = kkt.objective.hessian_matrix(at.point), kkt.lagrangian_gradient(at)
    d, change, kkt.decrement = newton_step(H, g, kkt.driver, at.conditions.J, at.conditions.h)
    return d, at.multipliers + change
