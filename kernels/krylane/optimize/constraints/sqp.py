"""Sequential quadratic programming with a line search (Nocedal and Wright, 2006, chapter 18)."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector
from krylane.optimize.constraints.kkt import INFEASIBLE, Candidate, Kkt
from krylane.optimize.constraints.kkt_matrix import KktMatrix
from krylane.optimize.constraints.lagrangian_hessian import (
    DampedBfgs,
    DifferencedHessian,
    ExactHessian,
)
from krylane.optimize.constraints.quadratic_program import QuadraticProgram
from krylane.optimize.objective import EPSILON
from krylane.optimize.search import NO_PROGRESS, UNBOUNDED, Search
from krylane.result import Status

#: Multipliers this large, where the rest is of order one, show inconsistent linearised constraints.
_HARD_PENALTY = 1e10
#: The penalty that then takes its place.
_ELASTIC_PENALTY = 1e2
#: In units of the unknowns' sizes.
_LONGEST_STEP = 100.0
_STALL_LIMIT = 25
_TRIALS = 20
#: The share of a step below which it must show its gain above the noise.
_SHORT = 0.01


class Direction(NamedTuple):
    d: Vector
    multipliers: Vector
    #: −1 or 1 for each unknown that d takes to its lower or upper bound.
    sides: np.ndarray


def sqp(kkt: Kkt) -> Steps:
    if kkt.has_hessian_matrix:
        return (yield from _iterate(kkt, ExactHessian(kkt)))
    stop = yield from _iterate(kkt, DampedBfgs(kkt))
    if stop is UNBOUNDED or not DifferencedHessian.suits(kkt) or kkt.accept_stall():
        return stop
    return (yield from _iterate(kkt, DifferencedHessian(kkt)))


def _iterate(kkt: Kkt, hessian: DampedBfgs | ExactHessian) -> Steps:
    """The multipliers reported at a point are those of the programme solved there."""
    programs, here = Subproblem(kkt), kkt.latest
    merit, idle, lowest = L1Merit(kkt), 0, here.point.f
    direction = programs.solve(here, hessian.matrix(here))
    while idle < _STALL_LIMIT:
        new = direction and merit.search(here, direction, programs)
        if new is not None:
            hessian.learn(here, new, merit.t)
        elif kkt.raise_order():
            new = kkt.at(here.point.x.copy(), here.multipliers)
        elif hessian.reset(here):
            new, merit = here, L1Merit(kkt)
        else:
            believed = kkt.objective.noise(here.point)
            fault = Search(kkt.objective, kkt.domain, here.point, kkt.driver).diagnose()
            if fault and fault.status is Status.WRONG_GRADIENT:
                return fault
            if not kkt.objective.noise(here.point) > 2 * believed:
                break
            new = here
        if new.point.f == -math.inf or LOCAL.norm(new.point.x) > 1e30 * kkt.length:
            return UNBOUNDED
        direction, record = programs.solve(new, hessian.matrix(new)), kkt.best.norm
        yield kkt.visit(new.point, new.conditions, (direction or new).multipliers)
        has_fallen = kkt.latest.point.f < min(lowest, here.point.f) - 1e-9 * abs(lowest)
        here, idle = kkt.latest, 0 if has_fallen or kkt.best.norm < 0.9 * record else idle + 1
        # f counts as a gain against its lowest of late, as it may have been lower outside.
        lowest = here.point.f if idle == 0 else lowest
    return NO_PROGRESS if here.conditions.are_met else INFEASIBLE


class Subproblem:
    """The quadratic programme at a point, in units in which its entries are of order one."""

    def __init__(self, kkt: Kkt) -> None:
        self._kkt, self._matrix = kkt, KktMatrix(kkt.driver)
        self._is_equality = kkt.constraints.is_equality
        self._sides = np.r_[np.zeros(len(kkt.latest.point.x), int), self._is_equality - 1]
        self._shift = 0.0

    def solve(self, at: Candidate, H: Any) -> Direction | None:
        """H is shifted until the inertia is right, as in Wächter and Biegler (2006)."""
        x, J, g = at.point.x, at.conditions.J, self._kkt.objective.gradient(at.point)
        if H is None or not np.isfinite(np.r_[g, J.data]).all():
            return None
        # An unknown without curvature is scaled as if a step of its own size were in order.
        sizes, diagonal = np.maximum(np.abs(x), 1.0), np.abs(H.diagonal())
        gain = max(np.abs(g * sizes).max(), (diagonal * sizes**2).max()) or 1.0
        self._columns = columns = 1 / np.sqrt(np.where(diagonal > 0, diagonal, gain / sizes**2))
        J = J @ sp.diags_array(columns)
        lengths = np.sqrt(J.multiply(J).sum(axis=1))
        self._rows = 1 / np.where(lengths > 0, lengths, 1 / math.sqrt(gain))
        J, D = sp.csr_array(sp.diags_array(self._rows) @ J), sp.diags_array(columns)
        H, shift, length = D @ H @ D, 0.0, math.inf
        self._at, self._g = at, columns * g
        while shift < 1e12 and not self._kkt.driver.is_interrupted():
            self._matrix.assemble(H + shift * sp.eye_array(len(x)) if shift else H, J)
            if direction := self.for_values(at.conditions.h):
                # Without curvature the programme may be unbounded, which a shift also mends.
                longer, length = length, np.abs(direction.d / sizes).max()
                if not _LONGEST_STEP < length < longer / 2:
                    self._shift = shift or self._shift
                    return direction
            shift = 10 * shift or max(self._shift / 3, 1e-4)
        return None

    def for_values(self, h: Vector) -> Direction | None:
        """Solve with these values of the conditions, and the derivatives last given."""
        x, n, h = self._at.point.x, len(self._g), self._rows * h
        missed = np.where(self._is_equality, h, np.minimum(h, 0.0))
        unit = np.abs(np.r_[self._g, missed]).max() or 1.0
        least, most = ((side - x) / self._columns / unit for side in self._kkt.constraints.bounds)
        for penalty in (_HARD_PENALTY, _ELASTIC_PENALTY):
            lower, upper = (
                np.r_[least, -penalty * self._is_equality],
                np.r_[most, np.full(len(h), penalty)],
            )
            program = QuadraticProgram(
                self._matrix, n, np.r_[self._g, h] / unit, lower, upper, self._kkt.driver
            )
            guess = np.r_[
                self._sides[:n], np.where(self._is_equality, 0, np.minimum(self._sides[n:], 0))
            ]
            if (solution := program.solve(guess)) is None:
                return None
            w, sides = solution
            if np.abs(w[n:]).max(initial=0.0) < penalty / 100:
                break
        w, self._sides = unit * w, sides
        return Direction(self._columns * w[:n], self._rows * w[n:], sides[:n])


class L1Merit:
    """f plus each violation times a weight that follows its multiplier, as in Powell (1978)."""

    def __init__(self, kkt: Kkt) -> None:
        self._kkt, self._weights = kkt, np.zeros(len(kkt.constraints.rows))
        #: The share of the last direction that was taken.
        self.t = 1.0

    def search(
        self, here: Candidate, direction: Direction, programs: Subproblem
    ) -> Candidate | None:
        """Return a point of lower merit. A refused full step gets a second-order correction."""
        kkt, (point, conditions, *_), d = self._kkt, here, direction.d
        missed = np.abs(conditions.violation)
        left = np.abs(kkt.constraints.violation(conditions.h + conditions.J @ d))
        pull = np.abs(direction.multipliers)
        terms = abs(conditions.J) @ (np.abs(point.x) + np.abs(d))
        # A violation that the step leaves has been weighed by exactly its multiplier.
        self._weights = np.where(
            left > 1e-8 * terms, pull, np.maximum(1.1 * pull, (self._weights + pull) / 2)
        )
        slope = LOCAL.dot(kkt.objective.gradient(point), d) + LOCAL.dot(
            self._weights, left - missed
        )
        noise = kkt.objective.noise(point) + 4 * EPSILON * LOCAL.dot(self._weights, terms)
        if not slope <= noise:
            return None
        t = 1.0
        for _ in range(_TRIALS):
            # Noise would accept such a step even where the differences have the wrong sign.
            if kkt.objective.differenced and t < _SHORT and -t * slope < noise:
                break
            new = self._along(here, direction, t)
            if np.array_equal(new.point.x, point.x):
                break
            rise = self._rise(here, new)
            if t == 1 and rise > noise and (bent := self._corrected(here, new, rise, programs)):
                new, rise = min(
                    (new, rise), (bent, self._rise(here, bent)), key=lambda each: each[1]
                )
            if rise <= 1e-4 * t * slope + noise and (
                new.point.f == -math.inf or self._is_smooth(new)
            ):
                self.t = t
                return new
            t *= (
                min(0.5, max(0.1, t * slope / (t * slope - rise) / 2))
                if 0 < rise < math.inf
                else 0.3
            )
        return None

    def _along(self, here: Candidate, direction: Direction, t: float) -> Candidate:
        lower, upper = self._kkt.constraints.bounds
        x = np.clip(here.point.x + t * direction.d, lower, upper)
        if t == 1:
            x = np.where(direction.sides < 0, lower, np.where(direction.sides > 0, upper, x))
        return here if np.array_equal(x, here.point.x) else self._kkt.at(x, direction.multipliers)

    def _rise(self, old: Candidate, new: Candidate) -> float:
        change = np.abs(new.conditions.violation) - np.abs(old.conditions.violation)
        rise = new.point.f - old.point.f + LOCAL.dot(self._weights, change)
        return math.inf if math.isnan(rise) else rise

    def _corrected(
        self, here: Candidate, new: Candidate, rise: float, programs: Subproblem
    ) -> Candidate | None:
        """Allow for the constraints' curvature, if that is what has raised the merit."""
        d = new.point.x - here.point.x
        if not rise <= 2 * LOCAL.dot(self._weights, np.abs(new.conditions.violation)) < math.inf:
            return None
        bent = programs.for_values(new.conditions.h - here.conditions.J @ d)
        if bent is None or not LOCAL.norm(bent.d - d) <= LOCAL.norm(d) / 2:
            return None
        return self._along(here, bent._replace(multipliers=new.multipliers), 1.0)

    def _is_smooth(self, at: Candidate) -> bool:
        return bool(np.isfinite(self._kkt.lagrangian_gradient(at)).all())
