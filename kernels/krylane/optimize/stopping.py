"""What the tests of accuracy share.

A tolerance relative to the start says little if the start is far away, or if one row or unknown
outweighs the rest. So once the norm passes, each call also tests x by what holds there alone.
"""

from collections.abc import Callable

import numpy as np

from krylane.core.driver import Driver, Steps, Stop
from krylane.core.space import Vector
from krylane.options import Options
from krylane.result import Status

DEFAULT_ITERATIONS = 20_000
_COARSE_DIFFERENCES = Stop(
    Status.ROUNDING_LIMIT,
    "Differences of f cannot show a gradient as small as the tolerance. Give jac, or loosen rtol.",
)


def typical_sizes(x0: Vector) -> Vector:
    """Return the sizes that say what is near zero. A far start does not raise them."""
    return np.where(x0 == 0, 1.0, np.minimum(np.abs(x0), 1.0))


def relative_accuracy(options: Options) -> float:
    """Return the share of x or f that may be in error: 10⁻⁶ by default, more for a looser rtol."""
    return max(options.rtol, Options.rtol) ** 0.75


def negligible_change(f: float, first_f: float, accuracy: float) -> float:
    """Return a change in f that is too small to matter, also where f tends to zero."""
    return accuracy * max(abs(f), accuracy**2 * min(1.0, max(abs(first_f), abs(first_f - f))))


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
        _COARSE_DIFFERENCES if stop is None or stop.status is Status.ROUNDING_LIMIT else stop,
    )
