"""The test of accuracy for a minimum, after Dennis and Schnabel (1983, section 7.2).

It compares changes in f only with f, and changes in an unknown only with that unknown.
"""

from typing import NamedTuple

import numpy as np

from krylane.core.space import LOCAL, Vector

#: A relative step this short is rounding error.
_ROUNDING = 1e-12
#: f is about to vanish if Newton's step promises this share of it.
_MUCH_OF_F = 0.1


class Accuracy(NamedTuple):
    """What is negligible at a point x, where the objective has the value f."""

    x: Vector
    f: float
    #: The relative error that is allowed.
    share: float
    #: The sizes that say which unknowns are near zero.
    typical: Vector

    @property
    def negligible(self) -> float:
        """A change in f that does not matter."""
        return self.share * abs(self.f)

    @property
    def sizes(self) -> Vector:
        return np.maximum(np.abs(self.x), self.typical)

    def length(self, step: Vector) -> float:
        """Return the largest relative change that a step makes in any unknown."""
        sizes = np.maximum(np.abs(self.x), self.share * self.typical)
        return float((np.abs(step) / sizes).max(initial=0.0))

    def is_stationary(self, gradient: Vector) -> bool:
        """Say whether, to first order, no unknown changes f when it moves by its own size."""
        return bool((np.abs(gradient) * self.sizes <= self.negligible).all())

    def is_met(self, gradient: Vector, newton_step: Vector) -> bool:
        """Say whether Newton's step, which estimates the error in x, leaves nothing to gain."""
        length, gain = self.length(newton_step), -LOCAL.dot(gradient, newton_step) / 2
        if self.is_stationary(gradient):
            return length <= self.share or gain <= self.share * self.negligible
        # A curved valley also makes the step short, but there f is not about to vanish.
        return length <= (self.share if gain >= _MUCH_OF_F * abs(self.f) else _ROUNDING)
