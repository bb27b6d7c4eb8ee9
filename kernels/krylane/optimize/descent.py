"""An optimiser as a direction and a step rule, and the directions that need only gradients."""

from abc import ABC, abstractmethod

import numpy as np

from krylane.driver import Steps
from krylane.optimize.objective import Point, check_dense
from krylane.optimize.search import STUCK, Search
from krylane.optimize.step_rules import StepRule
from krylane.space import LOCAL, Vector


class Direction(ABC):
    """Proposes steps, and learns from those taken."""

    #: The share of the first slope that may remain at the end of a Wolfe search.
    flatness = 0.9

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


def descend(search: Search, direction: Direction, rule: StepRule) -> Steps:
    """Search along one direction after another, trying the gradient's where one fails."""
    while True:
        old, d = search.point, direction.propose()
        found = _along(search, d, rule)
        if found is None:
            direction.forget()
            d = gradient_step(search, search.first_step())
            if (found := _along(search, d, rule)) is None:
                return STUCK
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


class ConjugateGradient(Direction):
    """Nonlinear CG: p = −g + β p, by one of five formulas for β."""

    flatness = 0.1
    _p: Vector

    def __init__(self, search: Search, formula: str) -> None:
        super().__init__(search)
        self._formula = formula
        self.forget()

    def propose(self) -> Vector:
        return self._step * self._p

    def learn(self, old: Point, d: Vector, t: float) -> None:
        g, old_g = self.search.gradient, self.search.objective.gradient(old)
        unit = 1 / LOCAL.norm(old_g)
        p = self._beta(unit * g, unit * old_g, unit * self._p) * self._p - g
        if not LOCAL.dot(unit * g, p) < 0:
            p = -g
        # Expect the same first-order gain as last time, but no leap in the step's length.
        same_gain = t * np.divide(LOCAL.dot(unit * old_g, d), LOCAL.dot(unit * g, p))
        self._p, self._step = p, float(min(same_gain, 10 * t * LOCAL.norm(d) / LOCAL.norm(p)))

    def forget(self) -> None:
        self._p, self._step = -self.search.gradient, self.search.first_step()

    def _beta(self, g: Vector, old_g: Vector, p: Vector) -> float:
        """The vectors come in units in which ‖old_g‖ = 1."""
        y = g - old_g
        gg, gy, py = LOCAL.dot(g, g), LOCAL.dot(g, y), LOCAL.dot(p, y)
        if self._formula.startswith("polak-ribiere"):
            return max(gy, 0.0) if self._formula.endswith("plus") else gy
        if self._formula == "hestenes-stiefel":
            return gy / py if py > 0 else 0.0
        # The other two jam unless restarted when gradients cease to be orthogonal (Powell, 1977).
        if abs(gg - gy) > 0.2 * gg or py <= 0:
            return 0.0
        return gg if self._formula == "fletcher-reeves" else gg / py


class DenseQuasiNewton(Direction):
    """BFGS or DFP, on the whole inverse Hessian H."""

    def __init__(self, search: Search, name: str) -> None:
        super().__init__(search)
        check_dense(len(search.point.x), name, "use lbfgs")
        self._is_dfp = name == "dfp"
        # DFP corrects a poor H only if its line searches are accurate.
        self.flatness = 0.1 if self._is_dfp else 0.9
        self._H: np.ndarray | None = None

    def propose(self) -> Vector:
        g = self.search.gradient
        return -self.search.first_step() * g if self._H is None else -(self._H @ g)

    def learn(self, old: Point, d: Vector, t: float) -> None:
        s, y = self.changes(old)
        if not (length := LOCAL.norm(y)) > 0:
            return
        s, y = s / length, y / length  # the updates are the same for any multiple of the pair
        if not (sy := LOCAL.dot(s, y)) > 0:
            return
        H = self._H = sy * np.eye(len(s)) if self._H is None else self._H
        Hy = H @ y
        yHy = LOCAL.dot(y, Hy)
        if self._is_dfp:
            # DFP is very slow to enlarge an H that is too small (Oren and Luenberger, 1974).
            H -= np.outer(Hy, Hy / yHy)
            H *= max(1.0, sy / yHy)
            H += np.outer(s, s / sy)
        else:
            u = ((1 + yHy / sy) / 2 * s - Hy) / sy
            H += np.stack([u, s], axis=1) @ np.stack([s, u])

    def forget(self) -> None:
        self._H = None
