"""The order in which waiting runs get a worker: owners take turns, whatever each has queued."""

import heapq
from bisect import insort
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import count

from krylane_server.scheduling.runs import Run


class FairQueue:
    """The owner with the fewest workers goes first, and of equals the one served longest ago."""

    def __init__(self) -> None:
        self._runs: dict[str, list[Run]] = {}
        self._last_served: dict[str, int] = {}
        self._clock = count(1)

    def __len__(self) -> int:
        return sum(map(len, list(self._runs.values())))

    def __bool__(self) -> bool:
        return bool(self._runs)

    def __contains__(self, run: Run) -> bool:
        return run in self._runs.get(run.owner, ())

    def add(self, run: Run) -> None:
        insort(self._runs.setdefault(run.owner, []), run, key=lambda r: (-r.priority, r.sequence))

    def discard(self, run: Run) -> None:
        if run in (runs := self._runs.get(run.owner, [])):
            runs.remove(run)
            if not runs:
                del self._runs[run.owner]

    def serve(self, run: Run) -> None:
        """Take a run out as its owner's turn."""
        self.discard(run)
        self._last_served[run.owner] = next(self._clock)

    def in_order(self, workers: Counter[str]) -> Iterator[Run]:
        """Yield the runs as they would start, given how many workers each owner has now."""

        def turns(owner: str) -> Iterator[tuple[int, int, int, Run]]:
            served = self._last_served.get(owner, 0)
            for turn, run in enumerate(self._runs[owner], workers[owner]):
                yield turn, served, run.sequence, run

        if len(self._runs) == 1:
            return iter(*self._runs.values())
        return (entry[-1] for entry in heapq.merge(*map(turns, self._runs)))


class Owners:
    """The workers that each owner has, counted over all the executors."""

    def __init__(self) -> None:
        self._executors: list[tuple[Callable[[], Iterable[Run]], Callable[[], None]]] = []

    def join(self, running: Callable[[], Iterable[Run]], dispatch: Callable[[], None]) -> None:
        self._executors.append((running, dispatch))

    def workers(self) -> Counter[str]:
        return Counter(run.owner for running, _ in self._executors for run in running())

    def released(self) -> None:
        """A run has ended, so its owner's next one may start, wherever it waits."""
        for _, dispatch in self._executors:
            dispatch()
