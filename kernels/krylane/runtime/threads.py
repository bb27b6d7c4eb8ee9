"""Running kernels on several cores.

Kernels release the GIL and work on a range of rows; a pool of plain threads runs the ranges.
Numba's own threading layers are not used, so concurrent callers, forked children and any thread
count are safe, and one compiled kernel serves serial and parallel runs. The ranges depend only on
the problem and the thread count, and their sums are added in order, so results repeat bit for bit.
"""

import math
import os
import threading
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import numpy as np

#: The least work, in array entries touched, that repays waking a thread.
GRAIN = 200_000

_limit: ContextVar[int | None] = ContextVar("krylane_threads", default=None)


def usable_cores() -> int:
    """Count the cores that affinity and the cgroup quota allow this process."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(affinity or 1, cpu_quota())))


def cgroups(controller: str, root: Path) -> list[Path]:
    """List this process's cgroups for a controller and their ancestors, as relative paths."""
    paths = ["/"]
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        entries = (line.split(":", 2) for line in lines)
        paths += [path for _, kinds, path in entries if {"", controller} & set(kinds.split(","))]
    groups = (Path(path.lstrip("/")) for path in paths)
    return [folder for group in groups for folder in (group, *group.parents)]


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return the tightest quota, in cores, of this process's cgroup and its ancestors."""
    quota = math.inf
    for folder in cgroups("cpu", root):
        version_2 = [root / "sys/fs/cgroup" / folder / "cpu.max"]
        version_1 = [
            root / "sys/fs/cgroup/cpu" / folder / f"cpu.cfs_{name}_us"
            for name in ("quota", "period")
        ]
        for files in (version_2, version_1):
            with suppress(OSError, ValueError):  # absent, or "max"
                allowed, period = map(int, " ".join(map(Path.read_text, files)).split())
                quota = min(quota, allowed / period) if allowed > 0 else quota
    return quota


def current() -> int:
    """Return how many threads the running call may use."""
    return _limit.get() or usable_cores()


@contextmanager
def limited_to(threads: int | None) -> Iterator[None]:
    """Set the thread count for the calls inside; None keeps that of the enclosing call."""
    token = _limit.set(threads or current())
    try:
        yield
    finally:
        _limit.reset(token)


def split(length: int, work: int | None = None) -> list[int]:
    """Return the bounds of equal ranges, one a thread that has enough to do."""
    work = length if work is None else work
    parts = 1 if work < 2 * GRAIN else max(1, min(current(), work // GRAIN, length))
    return [length * part // parts for part in range(parts + 1)]


def split_rows(indptr: np.ndarray, weight: int = 1, *, per_row: int = 0) -> list[int]:
    """Return the bounds of row ranges with equally many entries, each costing `weight`.

    A row itself counts as `per_row` entries.
    """
    rows, entries = len(indptr) - 1, int(indptr[-1])
    marks = split(entries + per_row * rows, entries * weight)[1:-1]
    inner = (bisect_left(range(rows), m, key=lambda i: int(indptr[i]) + per_row * i) for m in marks)
    return [0, *inner, rows]


def run(kernel: Callable[..., Any], bounds: Sequence[int], *arguments: Any) -> list[Any]:
    """Call `kernel(start, stop, *arguments)` on every range at once, and list what each returns."""
    if len(bounds) == 2:
        return [kernel(*bounds, *arguments)]
    return run_each(kernel, [(*ends, *arguments) for ends in pairwise(bounds)])


def run_each(function: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> list[Any]:
    """Call `function(*call)` for every call at once. It must not use the pool itself."""
    if len(calls) <= 1:
        return [function(*call) for call in calls]
    with started(function, calls[1:]) as finished:
        outcomes = [function(*calls[0])] * len(calls)
        for _ in calls[1:]:
            part, outcome = finished.get()
            outcomes[1 + part] = outcome
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
    return outcomes


class started:
    """Starts every call on a thread of its own, and gives the queue of (number, outcome) pairs.

    An outcome is what the call returned or raised.
    """

    def __init__(self, function: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> None:
        self._function, self._calls = function, calls

    def __enter__(self) -> SimpleQueue[tuple[int, Any]]:
        _pool.reserve(len(self._calls))
        finished: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        for part, call in enumerate(self._calls):
            _pool.tasks.put((self._function, call, part, finished))
        return finished

    def __exit__(self, *error: object) -> None:
        _pool.reserve(-len(self._calls))


class _Pool:
    """Threads that wait for tasks: enough for all callers, so that none waits for another."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.tasks: SimpleQueue[Any] = SimpleQueue()
        self._size = self._reserved = 0
        self._growing = threading.Lock()

    def reserve(self, count: int) -> None:
        with self._growing:
            self._reserved += count
            while self._size < self._reserved:
                threading.Thread(target=self._serve, name="krylane", daemon=True).start()
                self._size += 1

    def _serve(self) -> None:
        while True:
            self._perform(*self.tasks.get())

    @staticmethod
    def _perform(function: Any, arguments: Any, part: int, finished: SimpleQueue[Any]) -> None:
        try:
            finished.put((part, function(*arguments)))
        except BaseException as error:
            finished.put((part, error))


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)
