"""A run on a local worker."""

from dataclasses import dataclass

from krylane_server.executors.processes import Worker
from krylane_server.ipc import Done
from krylane_server.scheduling.runs import Run

#: Waiting this long for its client pauses a call.
_PAUSE_SECONDS = 1.0


@dataclass(eq=False)
class Lease:
    run: Run
    worker: Worker
    speculative: bool
    began: float
    memory_before: int
    kill_at: float
    #: Set once the pool has decided how the run ends, whatever the worker says.
    forced_end: Done | None = None
    #: Since when it has waited for its client's reply, and how long it waited for earlier ones.
    asked_at: float | None = None
    waited: float = 0.0
    paused: bool = False
    #: The memory reserved for its factors, and whether it waits for more.
    factor_bytes: int = 0
    waits_for_memory: bool = False

    @property
    def memory(self) -> int:
        return self.run.estimate.memory + self.factor_bytes

    def waits_on_client(self, now: float) -> bool:
        waiting = 0.0 if self.asked_at is None else now - self.asked_at
        mostly = self.waited + waiting >= max(_PAUSE_SECONDS, (now - self.began) / 2)
        return mostly or waiting >= _PAUSE_SECONDS
