"""Where a search for a root stands, and how far it goes along a step."""

import math

import numpy as np

from krylane.driver import Driver, Step, Stop
from krylane.optimize.objectives.vector_function import Sample, VectorFunction
from krylane.optimize.stopping import GRADIENT_TOLERANCE, is_in_doubt
from krylane.result import Status
from krylane.space import LOCAL, Vector

_STAGNATED = Stop(
    Status.STAGNATED,
    "‖F‖ has stopped falling, near a minimum of it that is no root. Start elsewhere, or check "
    "that there is a root and that jac is right.",
)
_ROUNDING = Stop(Status.ROUNDING_LIMIT, "Rounding in F allows no smaller residual. Loosen rtol.")
_DIVERGED = Stop(Status.DIVERGED, "Fixed steps lead away from a root. Use step_rule='armijo'.")


class RootSearch:
    """The state that a method moves, with the best point so far."""

    def __init__(self, F: VectorFunction, x0: Vector, driver: Driver) -> None:
        self.F, self.driver = F, driver
        self.current = self.best = F.at(x0)
        self.norm = self.best_norm = self.first_norm = LOCAL.norm(self.current.values)
        self._previous = x0
        options = driver.options
        fixed = options.step_rule == "fixed" or options.step_size is not None
        #: The share of each step that is taken, if that is not searched for.
        self.fixed_step = (options.step_size or 1.0) if fixed else None

    def move(self, sample: Sample) -> Step:
        self._previous = self.current.x
        self.current, self.norm = sample, LOCAL.norm(sample.values)
        if self.norm < self.best_norm:
            self.best, self.best_norm = sample, self.norm
        return Step(self.norm)

    def is_done(self) -> bool:
        """Say whether the norm passes, unless F is still large and x is still on the move."""
        if not self.norm <= self.driver.tolerance:
            return False
        x, large = self.current.x, np.abs(self.current.values).max() > GRADIENT_TOLERANCE
        moving = (
            np.abs(x - self._previous) > GRADIENT_TOLERANCE * np.maximum(np.abs(x), 1.0)
        ).any()
        return not (large and moving and is_in_doubt(self.driver.options, self.norm))

    def along(self, d: Vector, trials: int = 40) -> Sample | None:
        """Shorten the step until ‖F‖ falls, or for a fixed step until F is defined."""
        t = self.fixed_step or 1.0
        for _ in range(trials):
            x = self.current.x + t * d
            if np.array_equal(x, self.current.x) or not np.isfinite(x).all():
                break
            sample = self.F.at(x)
            ratio = LOCAL.norm(sample.values) / self.norm
            if ratio < (math.inf if self.fixed_step else 1 - 1e-4 * t):
                return sample
            # The minimum of the parabola that ‖F‖² would follow along a Newton step.
            best = t / (ratio * ratio - 1 + 2 * t) if ratio < math.inf else 0.5
            t *= min(0.5, max(0.1, best))
        return None

    def watch(self, norm: float) -> Stop | None:
        """Give up on a run that has left, or that has gained next to nothing for long."""
        history = self.driver.history
        if norm > 1e30 * self.first_norm:
            return _DIVERGED
        if len(history) % 50 == 0 and self.best_norm > 0.999 * min(history[:-49]):
            return _DIVERGED if norm > self.first_norm else self.diagnose()
        return None

    def diagnose(self) -> Stop:
        """Say why no step helps: rounding, if moving x by a few digits changes F by as much."""
        nudged = self.F.values(self.best.x * (1 + 1e-13)) - self.best.values
        small = self.best_norm <= max(LOCAL.norm(nudged), 1e-13 * self.first_norm)
        return _ROUNDING if small else _STAGNATED
