"""What the tests of accuracy share.

A tolerance relative to the start says little if the start is far away, or if one row or unknown
outweighs the rest. So once the norm passes, each call also tests x without regard to the start.
"""

from collections.abc import Callable

import numpy as np

from krylane.core.driver import Driver, Steps, Stop
from krylane.core.space import Vector
from krylane.options import Options
from krylane.result import Status

DEFAULT_ITERATIONS = 20_000
#: Shares of the unknowns' sizes: a short way from x, and a start that is all but the answer.
_NEARBY, _WARM = 0.1, 1e-3
COARSE_DIFFERENCES = Stop(
    Status.ROUNDING_LIMIT,
    "Differences of f cannot show a gradient as small as the tolerance. Give jac, or loosen rtol.",
)


def typical_sizes(x0: Vector) -> Vector:
    """Return the sizes that say what is near zero. A far start does not raise them."""
    return np.where(x0 == 0, 1.0, np.minimum(np.abs(x0), 1.0))


def relative_accuracy(options: Options) -> float:
    """Return the share of x or f that may be in error: 10⁻⁶ by default, more for a looser rtol."""
    return max(options.rtol, Options.rtol) ** 0.75


def nearby(x: Vector, x0: Vector, sizes: Vector) -> Vector:
    """Return a point a short way back towards the start, in every unknown."""
    way = np.clip(x0 - x, -sizes, sizes)
    return x + _NEARBY * np.where(np.abs(way) > _WARM * sizes, way, np.copysign(sizes, x))


def is_warm_start(x0: Vector, x: Vector, sizes: Vector) -> bool:
    return bool((np.abs(x - x0) <= _WARM * sizes).all())


def follow_until(
    driver: Driver,
    steps: Steps,
    point: Callable[[], Vector],
    is_done: Callable[[], bool],
    watch: Callable[[float], Stop | None] | None = None,
) -> Stop | None:
    """Iterate as `Driver.follow` does, but until `is_done` instead of to the tolerance."""
    done = Stop(Status.CONVERGED, "")

    def watching(norm: float) -> Stop | None:
        return done if is_done() else watch(norm) if watch else None

    stop = driver.follow(steps, point, target=-1.0, watch=watching)
    return None if stop is done else stop


def at_least_its_error(
    norm: float, error: float, tolerance: float, stop: Stop | None
) -> tuple[float, Stop | None]:
    """Report no norm that is smaller than the error of the gradient it came from."""
    if not (error > tolerance and error > norm):
        return norm, stop
    return (
        error,
        COARSE_DIFFERENCES if stop is None or stop.status is Status.ROUNDING_LIMIT else stop,
    )
