"""Solving inside a Dask worker, for `krylane batch` and for the server."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock

from krylane.runtime.threads import usable_cores

_turn = Lock()


@contextmanager
def whole_worker() -> Iterator[int]:
    """Let the tasks of this process take turns. Yields the worker's threads, for each to use."""
    from distributed import get_worker

    with _turn:
        yield min(get_worker().state.nthreads, usable_cores())
