"""Saving a job's iterate, and going on from it as if the run had never been broken."""

import logging
from dataclasses import replace

import numpy as np

from krylane.options import Options
from krylane.result import Progress, Result
from krylane_server.store.folder import JobFiles
from krylane_server.store.iterates import read_iterate, write_iterate
from krylane_server.store.progress import stored_history

_log = logging.getLogger(__name__)


def save(files: JobFiles, x: np.ndarray) -> None:
    """Replace the last checkpoint. If that fails, the job goes on with the old one."""
    if not np.isfinite(x).all():
        return
    try:
        write_iterate(files, x)
    except OSError as error:
        _log.warning("checkpoint not saved", extra={"job": files.folder.name, "cause": str(error)})


def resume(files: JobFiles) -> "Resumption | None":
    """Without a sound checkpoint, the job starts over."""
    try:
        return Resumption(files, read_iterate(files))
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        _log.warning("checkpoint damaged", extra={"job": files.folder.name, "cause": str(error)})
        return None


class Resumption:
    """What watchers have seen stays: this run's iterations are numbered after all earlier ones."""

    def __init__(self, files: JobFiles, x: np.ndarray) -> None:
        self._x = x
        history, self._elapsed = stored_history(files.progress)
        self.iterations = max(len(history) - 1, 0)
        self._history = history

    def options(self, options: Options) -> Options:
        iterations, seconds = options.max_iterations, options.time_limit
        return replace(
            options,
            x0=self._x,
            max_iterations=None if iterations is None else max(0, iterations - self.iterations),
            time_limit=None if seconds is None else max(0.0, seconds - self._elapsed),
        )

    def progress(self, entry: Progress) -> Progress:
        iteration, elapsed = entry.iteration + self.iterations, entry.elapsed + self._elapsed
        return replace(entry, iteration=iteration, elapsed=elapsed)

    def result(self, result: Result) -> Result:
        history = np.concatenate([self._history, result.history[1 if self._history else 0 :]])
        note = (
            f" This run went on from a saved iterate, after {self.iterations} earlier iterations."
        )
        return replace(
            result, history=history, iterations=len(history) - 1, message=result.message + note
        )
