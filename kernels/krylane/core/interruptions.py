"""How a set-up ends early: by a failure of its own, or at one of the driver's limits."""

import time
from contextlib import AbstractContextManager

from krylane.core.driver import Driver, Stop
from krylane.core.space import LOCAL
from krylane.runtime import slices
from krylane.runtime.phases import log_phase

#: A set-up's progress is reported this often, and so not at all if it is shorter.
_REPORT_SECONDS = 0.5


class SetUpFailed(Exception):
    """A preconditioner or a factorisation cannot be built for this matrix. It ends one plan."""

    def __init__(self, stop: Stop) -> None:
        super().__init__(stop.message)
        self.stop = stop


class Interrupted(Exception):
    """One of the user's limits was reached within a set-up."""

    def __init__(self, stop: Stop) -> None:
        super().__init__(stop.message)
        self.stop = stop


class _Observer:
    def __init__(self, driver: Driver) -> None:
        self._driver, self._reported = driver, time.perf_counter()

    def __call__(self, phase: str, share: float) -> None:
        if (now := time.perf_counter()) - self._reported >= _REPORT_SECONDS:
            self._reported = now
            (self._driver.hooks.phase or log_phase)(phase, share)
        if self._driver.is_interrupted() and (stop := self._driver.limit_reached()):
            raise Interrupted(stop)


def observed_by(driver: Driver) -> AbstractContextManager[None]:
    """Hold the set-ups inside to this driver's limits. MPI ranks agree only between iterations."""
    return slices.observed(_Observer(driver) if driver.space is LOCAL else None)
