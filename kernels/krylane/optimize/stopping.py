"""Going on past a tolerance that a huge gradient at the start has made too loose.

This only ever adds iterations: the verdict is the driver's, against the same tolerance.
"""

from collections.abc import Callable

import numpy as np

from krylane.driver import Driver, Steps, Stop
from krylane.options import Options
from krylane.result import Status
from krylane.space import Vector

DEFAULT_ITERATIONS = 20_000
_COARSE_DIFFERENCES = Stop(
    Status.ROUNDING_LIMIT,
    "Differences of f cannot show a gradient as small as the tolerance. Give jac, or loosen rtol.",
)
#: A relative gradient above this shows that x is plainly no answer yet.
GRADIENT_TOLERANCE = 1e-4


def is_in_doubt(options: Options, norm: float) -> bool:
    """An `atol` that is met, or an `rtol` looser than the default, is taken at its word."""
    return norm > options.atol and options.rtol <= Options.rtol


def relative_gradient(x: Vector, f: float, gradient: Vector) -> float:
    """Return the relative change in f for one in x (Dennis and Schnabel, 1983, section 7.2)."""
    return float((np.abs(gradient) * np.maximum(np.abs(x), 1.0)).max(initial=0.0)) / max(abs(f), 1)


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

    stop = driver.follow(steps, point, target=0.0, watch=watching)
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
