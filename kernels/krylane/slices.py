"""Long set-ups in slices, between which Ctrl-C, the time limit and cancellation are seen."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from queue import Empty
from typing import Any

import numpy as np

from krylane import threads
from krylane.driver import Driver, Stop
from krylane.phases import log_phase
from krylane.space import LOCAL

_observer: ContextVar[Callable[[str, float], None] | None] = ContextVar(
    "krylane_observer", default=None
)
_POLL_SECONDS = 0.05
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


@contextmanager
def observed_by(driver: Driver) -> Iterator[None]:
    """Hold the set-ups inside to this driver's limits. MPI ranks agree only between iterations."""
    token = _observer.set(_Observer(driver) if driver.space is LOCAL else None)
    try:
        yield
    finally:
        _observer.reset(token)


def pause(phase: str, share: float) -> None:
    """End a slice: report progress, and raise Interrupted if the call must end."""
    if observer := _observer.get():
        observer(phase, share)


def ranges(phase: str, length: int, step: int) -> Iterator[tuple[int, int]]:
    """Cut a serial job into ranges, with a pause before each."""
    for start in range(0, length, step):
        pause(phase, start / length)
        yield start, min(start + step, length)


def supervise(
    phase: str, share: Callable[[], float], work: Callable[[np.ndarray], Any], count: int
) -> None:
    """Run `work(stop)` on `count` threads while this one pauses now and then.

    The work must end soon after `stop[0]` is set, which any failure or interruption does.
    """
    stop = np.zeros(1, np.uint8)
    pause(phase, 0.0)
    with threads.started(work, [(stop,)] * count) as finished:
        try:
            while count:
                try:
                    outcome = finished.get(timeout=_POLL_SECONDS)[1]
                except Empty:
                    pause(phase, share())
                    continue
                count -= 1
                if isinstance(outcome, BaseException):
                    raise outcome
        finally:
            stop[0] = 1
