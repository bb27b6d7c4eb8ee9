"""Where a search for a root stands, whether it is accurate, and how far to step."""

import math

import numpy as np

from krylane.core.driver import Driver, Step, Stop
from krylane.core.space import LOCAL, Vector
from krylane.operators.base import Operator
from krylane.optimize.objectives.vector_function import Sample, VectorFunction
from krylane.optimize.steps.approximation import Approximation
from krylane.optimize.steps.linear_solves import KeptSystem
from krylane.optimize.stopping import is_warm_start, typical_sizes
from krylane.options import Options
from krylane.result import Status

_STAGNATED = Stop(
    Status.STAGNATED,
    "‖F‖ has stopped falling, near a minimum of it that is no root. Start elsewhere, or check "
    "that there is a root and that jac is right.",
)
_ROUNDING = Stop(Status.ROUNDING_LIMIT, "Rounding in F allows no smaller residual. Loosen rtol.")
_JUMP = Stop(
    Status.STAGNATED,
    "F jumps over zero at x, so there is no root here. Check F, or start elsewhere.",
)
_RAN_OFF = Stop(
    Status.STAGNATED,
    "x ran off to where F only rounds to zero, which is no root. Start closer to a root.",
)
#: Relative moves of x: one that rounding does not hide, and one that is just beyond rounding.
_WIDE, _NARROW = 1e-2, 1e-6
#: An equation holds if it is missed by no more than this share of its change over a move.
_SMALL_MISS = 0.1
_BISECTIONS = 60
#: A value this small is about to lose its digits, and counts as zero.
_UNDERFLOW = 1e-290
_DIVERGED = Stop(Status.DIVERGED, "Fixed steps lead away from a root. Use step_rule='armijo'.")


class RootSearch:
    """The state that a method moves, with the best point so far.

    x is accurate if its componentwise backward error is small (Oettli and Prager, 1964): each
    equation is missed by no more than a tiny relative change in the unknowns could make up. That
    depends neither on the start nor on the units of any equation or unknown.
    """

    def __init__(self, F: VectorFunction, x0: Vector, driver: Driver) -> None:
        self.F, self.driver = F, driver
        self.start = self.best = F.at(x0)
        self.best_norm = self.first_norm = LOCAL.norm(self.start.values)
        self.typical = typical_sizes(x0)
        self.passed = False
        self.system, self.preconditioner = KeptSystem(driver), "none"
        self.approximation = Approximation(driver, lambda _: F.jacobian(self.current))
        options = driver.options
        #: The backward error allowed. It is below rtol, as the error in x is a multiple of it.
        self._accuracy = max(options.rtol, Options.rtol) ** 1.25
        self._least_error = math.inf
        fixed = options.step_rule == "fixed" or options.step_size is not None
        #: The share of each step that is taken, if that is not searched for.
        self.fixed_step = (options.step_size or 1.0) if fixed else None
        self.restart()

    def restart(self) -> None:
        self.current = self._previous = self.start
        self.norm = self.first_norm
        #: Steps are to lower ‖weights F‖.
        self.weights = np.ones_like(self.start.values)
        #: The run is given up after so many moves, if they have not cut the norm by this factor.
        self.stall_limit, self.least_gain = 50, 0.999
        self._marks, self._idle = (self.norm, math.inf), 0
        self._fault: Stop | None = None

    def merit(self, sample: Sample) -> float:
        return LOCAL.norm(self.weights * sample.values)

    def move(self, sample: Sample) -> Step:
        self._previous, self.current, self.norm = self.current, sample, LOCAL.norm(sample.values)
        if self.norm < self.best_norm and self._least_error == math.inf:
            self.best, self.best_norm = sample, self.norm
        self._idle += 1
        gain = self.least_gain if self.norm > self.driver.tolerance else 0.5
        if self.norm < gain * self._marks[0]:
            self._marks, self._idle = (self.norm, self._marks[1]), 0
        return Step(self.norm)

    def is_done(self) -> bool:
        """Say whether the norm passes and x is accurate. A norm that passes balances the rows."""
        if not self.norm <= self.driver.tolerance:
            return False
        error = 0.0
        if self.norm > self.driver.options.atol and not self._last_step_shows_accuracy():
            error = float((self.balance() * np.abs(self.current.values)).max())
        if error <= self._accuracy and not self.driver.options.atol >= self.norm > 0:
            self._fault = self._false_root()
            error = math.inf if self._fault else error
        if error < self._least_error:
            self.best, self.best_norm, self._least_error = self.current, self.norm, error
        if error < self._marks[1] / 2:
            self._marks, self._idle = (self._marks[0], error), 0
        self.passed = error <= self._accuracy
        return self.passed

    def _false_root(self) -> Stop | None:
        """Look again at equations that the last step did not help, or that became zero."""
        here, last, x0 = self.current, self._previous, self.start.x
        values, before = np.abs(here.values), np.abs(last.values)
        if here is self.start or (self.fixed_step and (np.abs(here.x - x0) <= self.typical).all()):
            return None
        if (values > before / 2).any() and self._jumps(here):
            return _JUMP
        is_steep = (np.abs(here.x - last.x) <= _NARROW * self._sizes()).all() & (before > 0)
        rows = (values < _UNDERFLOW) & (np.abs(self.start.values) > _UNDERFLOW) & ~is_steep
        return _RAN_OFF if rows.any() and self._runs_off(rows) else None

    def _jumps(self, sample: Sample) -> bool:
        """Say whether an equation is missed by much of its change over a wide move."""
        missed = np.abs(sample.values)
        return bool((missed > _SMALL_MISS * self._wide_changes(sample).max(axis=0)).any())

    def _wide_changes(self, sample: Sample) -> np.ndarray:
        """Return how much each equation changes on either side of x, in two rows."""
        sizes = np.maximum(np.abs(sample.x), self.typical)
        move = _WIDE * sizes * np.random.default_rng(0).uniform(0.5, 1, len(sizes))
        move[1::2] *= -1
        return np.abs([self.F.values(sample.x + way) - sample.values for way in (move, -move)])

    def _runs_off(self, rows: np.ndarray) -> bool:
        """Say whether a zero row is flat beside x, and fades away at the edge of that region.

        max(0, x) is flat too, but rises at once beyond the edge.
        """
        if not (rows := rows & (self._wide_changes(self.current) < _UNDERFLOW).any(axis=0)).any():
            return False
        row, inside, outside = rows.argmax(), self.current.x, self.start.x
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            is_zero = abs(self.F.values(middle)[row]) < _UNDERFLOW
            inside, outside = (middle, outside) if is_zero else (inside, middle)
        back = _NARROW * np.maximum(np.abs(inside), self.typical) * np.sign(self.start.x - inside)
        at_edge, beyond = (abs(self.F.values(x)[row]) for x in (outside, outside + back))
        return not at_edge <= _SMALL_MISS * beyond

    def _is_at_rounding(self) -> bool:
        """Say whether the best point misses each equation by no more than the noise in it."""
        x = self.best.x
        noise = self._response(self.best, self._accuracy * np.abs(x) + 1e-7 * self.typical, 6)
        return bool((np.abs(self.best.values) <= 4 * noise).all())

    def balance(self) -> Vector:
        """Weigh each equation by the size of its terms, |J| |x|, and return the weights."""
        sizes, missed = self._sizes(), np.abs(self.current.values)
        # After a short step, the last Jacobian shows the terms as well as a new one.
        is_near = (np.abs(self.current.x - self._previous.x) <= _WIDE * sizes).all()
        J = (
            self.F.jacobian(self._previous if is_near else self.current)
            if self.F.has_jacobian
            else None
        )
        if J is None or isinstance(J, Operator):
            terms = self._response(self.current, 1e-10 * sizes, 2) / 1e-10
        else:
            terms = abs(J) @ sizes
        terms = np.maximum(terms, missed)
        self.weights = 1 / np.where(terms > 1e-300, terms, terms.max() or 1.0)
        return self.weights

    def _sizes(self) -> Vector:
        return np.maximum(np.abs(self.current.x), self.typical / 100)

    def _response(self, sample: Sample, reach: Vector, probes: int) -> Vector:
        """Return the most that each equation changes for a few random moves of about this reach."""
        generator, most = np.random.default_rng(0), np.zeros_like(reach)
        for _ in range(probes):
            move = (
                reach
                * generator.uniform(0.5, 1, len(reach))
                * generator.choice([-1, 1], len(reach))
            )
            change = np.abs(self.F.values(sample.x + move) - sample.values)
            most = np.maximum(most, np.nan_to_num(change, posinf=0.0))
        return most

    def _last_step_shows_accuracy(self) -> bool:
        """A short step bounds |J| |x| from below, at no cost."""
        new, old = self.current, self._previous
        length = (np.abs(new.x - old.x) / self._sizes()).max()
        shown = np.abs(new.values) * length <= self._accuracy * np.abs(new.values - old.values)
        return bool(0 < length <= 1e-3 and shown.all())

    def along(self, d: Vector, trials: int = 40) -> Sample | None:
        """Shorten the step until ‖F‖ falls, or for a fixed step until F is defined."""
        t = self.fixed_step or 1.0
        for _ in range(trials):
            x = self.current.x + t * d
            if np.array_equal(x, self.current.x) or not np.isfinite(x).all():
                break
            sample = self.F.at(x)
            ratio = self.merit(sample) / self.merit(self.current)
            if ratio < (math.inf if self.fixed_step else 1 - 1e-4 * t):
                return sample
            # The minimum of the parabola that ‖F‖² would follow along a Newton step.
            best = t / (ratio * ratio - 1 + 2 * t) if ratio < math.inf else 0.5
            t *= min(0.5, max(0.1, best))
        return None

    def watch(self, norm: float) -> Stop | None:
        """Give up on a run that has left, or that has gained next to nothing for long."""
        if self._fault:
            return self._fault
        if norm > 1e30 * self.first_norm:
            return _DIVERGED
        if self._idle >= self.stall_limit:
            return _DIVERGED if norm > self.first_norm and self.fixed_step else self.diagnose()
        return None

    def diagnose(self) -> Stop:
        """Say why no step helps. At the level of rounding, x is as accurate as it can be."""
        if not self._is_at_rounding():
            return _STAGNATED
        if self._jumps(self.best):
            return _JUMP
        if is_warm_start(self.start.x, self.best.x, np.maximum(np.abs(self.best.x), self.typical)):
            # A start at the root gives no reference. Take the norm that a cold start would have.
            cold = LOCAL.norm(self._response(self.best, _NARROW * self._sizes(), 2)) / _NARROW
            self.driver.tolerance = max(self.driver.tolerance, self.driver.options.rtol * cold)
        self.passed = True
        return _ROUNDING
