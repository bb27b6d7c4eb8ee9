"""An optimiser as a direction and a step rule, and the direction of steepest descent."""

from abc import ABC, abstractmethod

import numpy as np

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector
from krylane.optimize.objective import Point
from krylane.optimize.search import NO_PROGRESS, Search
from krylane.optimize.steps.line_search import StepRule, step_rule
from krylane.options import Options


class Direction(ABC):
    """Proposes steps, and learns from those taken."""

    #: The share of the first slope that may remain at the end of a Wolfe search.
    wolfe_curvature = 0.9

    def __init__(self, search: Search) -> None:
        self.search = search

    @abstractmethod
    def propose(self) -> Vector:
        """Return the step to try first. It must not leave the domain."""

    @abstractmethod
    def learn(self, old: Point, d: Vector, t: float) -> None:
        """Take note that the search has moved from `old` by t d."""

    def forget(self) -> None:  # noqa: B027
        """Drop what has been learnt."""

    def changes(self, old: Point) -> tuple[Vector, Vector]:
        """Return s and y, the changes in x and in the gradient."""
        search = self.search
        return search.point.x - old.x, search.gradient - search.objective.gradient(old)


def descend(search: Search, direction: Direction, options: Options) -> Steps:
    """Search along one direction after another, trying the gradient's where one fails."""
    rule = step_rule(options.step_rule, options.step_size, direction.wolfe_curvature)
    while True:
        old, d = search.point, direction.propose()
        found = _along(search, d, rule)
        if found is None:
            direction.forget()
            d = gradient_step(search, search.first_step())
            if (found := _along(search, d, rule)) is None:
                return NO_PROGRESS
        t, point = found
        yield search.move(point)
        direction.learn(old, d, t)


def gradient_step(search: Search, t: float) -> Vector:
    x = search.point.x
    if search.residual is search.gradient:  # no constraint: spare the step the rounding of x
        return -t * search.gradient
    return search.domain.downhill(x, search.gradient, t) - x


def _along(search: Search, d: Vector, rule: StepRule) -> tuple[float, Point] | None:
    line = search.line(d)
    if not -np.inf < line.first_slope < 0 or (t := rule(line)) is None:
        return None
    return (t, line.point(t)) if search.is_new(line.point(t)) else None


class Steepest(Direction):
    """The projected gradient, first tried with the step of Barzilai and Borwein (1988)."""

    _step = 0.0

    def propose(self) -> Vector:
        self._step = self._step or self.search.first_step()
        return gradient_step(self.search, self._step)

    def learn(self, old: Point, d: Vector, t: float) -> None:
        s, y = self.changes(old)
        y[s == 0] = 0
        curvature, length = LOCAL.dot(s, y), LOCAL.norm(y)
        self._step = curvature / length / length if curvature > 0 else 4 * t * self._step

    def forget(self) -> None:
        self._step = 0.0
