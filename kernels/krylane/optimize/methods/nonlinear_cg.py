"""Nonlinear conjugate gradients."""

import numpy as np

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector
from krylane.optimize.methods.descent import Direction, descend
from krylane.optimize.objective import Point
from krylane.optimize.search import Search
from krylane.options import Options


def nonlinear_cg(search: Search, options: Options) -> Steps:
    return descend(search, ConjugateGradient(search, options.beta), options)


class ConjugateGradient(Direction):
    """Nonlinear CG: p = −g + β p, by one of five formulas for β."""

    wolfe_curvature = 0.1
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
