"""What the server needs of an engine that starts processes elsewhere."""

import asyncio
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable

from krylane_server.scheduling.admission import Room
from krylane_server.scheduling.runs import Run
from krylane_server.store.attempts import Attempt, Orders

#: Is told, for people, what the engine calls an attempt.
OnPlace = Callable[[str], None]


class Launcher(ABC):
    """Starts an attempt, and says when it is gone. All else passes through the attempt's folder."""

    name: str
    #: The attempts that it is given at a time. The others wait in our queue, and so in our order.
    slots: int
    room: Room
    #: The threads of each process, if the launcher allots them.
    threads: int | None = None
    #: Whether attempts are left to run when the server stops, for the next one to find.
    outlasts_server = True

    async def open(self) -> None:  # noqa: B027
        """Get ready, or raise StartError if no wait would help."""

    async def supervise(self, on_slots: Callable[[], None]) -> None:
        """Keep `slots` and `room` up to date, until cancelled."""
        await asyncio.Event().wait()

    async def close(self) -> None:  # noqa: B027
        """Let go of the engine, and leave the attempts to it."""

    def memory_for(self, run: Run) -> int:
        return self.room.nbytes

    @abstractmethod
    async def run(self, attempt: Attempt, orders: Orders, is_new: bool, on_place: OnPlace) -> str:
        """Start an attempt, wait until the engine no longer has it, and say how it went.

        One that is not new may have been started by the last server. Starting it twice does no
        harm. An engine that is away is waited for; one that refuses the attempt raises a Fault.
        """

    @abstractmethod
    async def kill(self, attempt: Attempt) -> None: ...


def worker_command(attempt: Attempt) -> list[str]:
    """It holds the operator's paths and our own random names, and nothing from a client."""
    return [sys.executable, "-P", "-m", "krylane_server.worker.entries", str(attempt.folder)]
