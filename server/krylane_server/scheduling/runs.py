"""One assignment on its way through the pool, as the call or job that wants it sees it."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from typing import Protocol

from krylane_server.faults import over_limit
from krylane_server.ipc import Assignment, Done, PhaseUpdate, ProgressUpdate, Stop
from krylane_server.scheduling.admission import Estimate
from krylane_server.store.folder import JobFiles
from krylane_server.store.message_files import MessageFile

next_sequence = count().__next__


class Notifier:
    """Wakes whoever waits now. Look at the state and then wait, with no `await` in between."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    async def wait(self) -> None:
        await self._event.wait()

    def notify(self) -> None:
        self._event.set()
        self._event.clear()


@dataclass(eq=False)
class Run:
    assignment: Assignment
    estimate: Estimate
    owner: str
    #: Stores progress. If it raises, the run fails.
    on_progress: Callable[[ProgressUpdate], None]
    #: Notified of progress, a question and the end.
    changed: Notifier = field(default_factory=Notifier)
    #: Called when the run has a worker for as long as it takes.
    on_start: Callable[[], object] | None = None
    #: Among its owner's runs, a higher priority goes first, and then a lower sequence number.
    priority: int = 0
    sequence: int = field(default_factory=next_sequence)
    queued_at: float = field(default_factory=time.monotonic)
    stop: Stop | None = None
    #: Whether it has shown on the spare worker that it is not short.
    preempted: bool = False
    #: For a job: its MPI ranks, each of which needs the estimated memory.
    ranks: int = 1
    #: Whether an earlier attempt may have lacked memory, and whether this one is the last.
    needs_more_memory: bool = False
    is_last_attempt: bool = False
    #: Where it runs, for people.
    location: str = ""
    question: MessageFile | None = None
    #: The latest news of a long set-up, until the next entry of the history.
    phase: PhaseUpdate | None = None
    done: Done | None = None

    def note_stop(self, stop: Stop) -> bool:
        """Say whether this stop is news, and overrides any earlier one."""
        if is_news := not (self.done or (self.stop and self.stop.value >= stop.value)):
            self.stop = stop
        return is_news

    def overdue(self, seconds: float, max_run_time: float) -> Done:
        """Decide on a run that is stuck after these seconds, as in PyAMG's set-up.

        One that is cut short runs again with its stop known from the start, to get a result.
        """
        if seconds >= max_run_time and self.stop is None and not self.estimate.asks_client:
            self.stop = Stop.OUT_OF_TIME
        elif seconds >= max_run_time:
            limit = f"{max_run_time:g} s"
            return Done(fault=over_limit("the solve ran too long", "max-run-time", limit))
        return Done()

    def finish(self, done: Done) -> None:
        self.done = done
        self.changed.notify()

    async def finished(self) -> Done:
        while self.done is None:
            await self.changed.wait()
        return self.done


class Executor(Protocol):
    """Queues runs, and carries them out somewhere."""

    @property
    def slots(self) -> int:
        """How many runs it carries out at a time."""

    @property
    def draining(self) -> bool: ...

    def finds_again(self, job: JobFiles) -> bool:
        """Say whether the last server left this job running, for `start` to take it up."""

    def start(self, run: Run) -> None:
        """Queue a run, which is sure to be finished in the end."""

    def stop(self, run: Run, stop: Stop) -> None: ...

    def positions(self) -> dict[Run, int]:
        """Number the runs that wait for a slot, from 1."""
