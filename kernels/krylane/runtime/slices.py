"""Long set-ups in slices, between which Ctrl-C, the time limit and cancellation are seen."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from queue import Empty
from typing import Any

import numpy as np

from krylane.runtime import threads

_observer: ContextVar[Callable[[str, float], None] | None] = ContextVar(
    "krylane_observer", default=None
)
_POLL_SECONDS = 0.05


@contextmanager
def observed(observer: Callable[[str, float], None] | None) -> Iterator[None]:
    """Tell the observer of each pause inside. It may raise, to end the work."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def pause(phase: str, share: float) -> None:
    """End a slice: report progress to the observer, who raises if the call must end."""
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
