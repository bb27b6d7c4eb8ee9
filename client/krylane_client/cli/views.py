"""What the user sees on standard error while a command runs."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from krylane import Progress
from krylane.interface.display import duration, printable
from krylane.runtime.phases import LOGGER

_SECONDS_BETWEEN_LINES = 1.0


def seconds_left(first: Progress, latest: Progress) -> float | None:
    """Estimate from the pace since `first`, which leaves the set-up out."""
    if latest.iterations_left is None or latest.iteration <= first.iteration:
        return None
    pace = (latest.elapsed - first.elapsed) / (latest.iteration - first.iteration)
    return max(0.0, pace * latest.iterations_left)


class View:
    """Shows notes, and no progress."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def note(self, text: str) -> None:
        print(f"krylane: {printable(text)}", file=sys.stderr, flush=True)

    def stage(self, title: str) -> None:
        """Begin a piece of work, such as reading a file."""

    def advance(self, fraction: float, detail: str = "") -> None:
        """Say how much of the stage is done."""

    def event(self, text: str) -> None:
        """Give a line for a log, which a live view may leave out."""

    def phase(self, name: str, share: float) -> None:
        """Say how far a long set-up has come."""
        self.event(f"{name}: {share:.0%}")

    @contextmanager
    def showing_phases(self) -> Iterator[None]:
        handler, level = _PhaseHandler(self), LOGGER.level
        LOGGER.addHandler(handler)
        LOGGER.setLevel(logging.INFO)
        try:
            yield
        finally:
            LOGGER.removeHandler(handler)
            LOGGER.setLevel(level)

    def iteration(self, progress: Progress) -> None:
        """Take one entry of the history."""


class _PhaseHandler(logging.Handler):
    def __init__(self, view: View) -> None:
        super().__init__()
        self._view = view

    def emit(self, record: Any) -> None:
        self._view.phase(record.phase, record.share)


class PlainView(View):
    """Lines for a log: iterations 0, 1, 2, 5, 10, 20 and so on, the last, and one a second."""

    _first: Progress | None = None
    _shown = 0.0

    def stage(self, title: str) -> None:
        self.event(title)

    def event(self, text: str) -> None:
        print(printable(text), file=sys.stderr, flush=True)

    def iteration(self, progress: Progress) -> None:
        if self._first is None or progress.iteration == 0:
            self._first = progress
        round_number = str(progress.iteration).rstrip("0") in ("", "1", "2", "5")
        overdue = progress.elapsed - self._shown >= _SECONDS_BETWEEN_LINES
        if not (round_number or overdue or progress.residual_norm <= progress.tolerance):
            return
        self._shown = progress.elapsed
        line = f"iteration {progress.iteration:>6}  residual {progress.residual_norm:.3e}"
        if progress.fun is not None:
            line += f"  objective {progress.fun:.10g}"
        if progress.column:
            line += f"  column {progress.column}"
        if (left := seconds_left(self._first, progress)) and left >= 1:
            line += f"  about {duration(round(left))} left"
        self.event(line)
