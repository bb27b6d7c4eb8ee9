"""One attempt at a job away from the front, as a folder that both can reach.

The front writes the orders and any request to stop. The worker claims the folder, so that an
attempt runs once however often a scheduler starts it, and appends what happens to a log of events.
It writes nowhere else. To end an attempt the front renames the folder, after which nothing that the
worker still writes can reach the job.

The files are JSON and plain text. Each is opened anew for every use, and none is looked for before
it exists, since that is all that a network file system needs to show one machine another's writes.
"""

import json
import os
import secrets
import shutil
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from krylane_server.store.folder import JobFiles
from krylane_server.store.message_files import read_checked, replace_checked, sync

_PREFIX, _ENDED = "attempt-", ".ended"
_LOG_TAIL_BYTES = 2000


@dataclass(frozen=True, kw_only=True)
class Orders:
    """What a worker must know besides the task. Nothing here is a client's text."""

    launcher: str
    input_checksum: str | None
    #: The name of a stop that was asked for before the attempt was made.
    stop: str | None
    ranks: int
    #: For each rank: its threads if they are limited, and the bytes that it is expected to need,
    #: that it has been given, and that a later attempt could be given.
    threads: int | None
    estimate: int
    memory: int
    most_memory: int
    max_run_time: float
    checkpoint_interval: float


class Attempt:
    def __init__(self, folder: Path) -> None:
        self.folder, self.job = folder, JobFiles(folder.parent)
        #: Where the worker puts its iterate and its result.
        self.output = JobFiles(folder)
        #: For the worker's standard output and error, if its launcher has no log of its own.
        self.log = folder / "log"
        #: What a scheduler calls it.
        self.name = f"krylane-{folder.parent.name}-{folder.name.removeprefix(_PREFIX)}"
        self._orders, self._claim = folder / "orders", folder / "claimed"
        self._events, self._stop = folder / "events", folder / "stop"
        self._read = 0

    @classmethod
    def create(cls, job: JobFiles, orders: Orders) -> Self:
        attempt = cls(job.folder / f"{_PREFIX}{secrets.token_hex(4)}")
        attempt.folder.mkdir()
        try:
            attempt._events.touch()
            attempt._stop.touch()
            replace_checked(attempt._orders, json.dumps(asdict(orders)).encode(), durably=False)
        except OSError:
            attempt.end()
            raise
        return attempt

    @classmethod
    def left_by_last_server(cls, job: JobFiles) -> Self | None:
        """Return the job's open attempt, having removed any that was half made or half ended."""
        found = None
        for attempt in map(cls, job.folder.glob(f"{_PREFIX}*")):
            if found is None and attempt.folder.suffix != _ENDED and attempt.orders():
                found = attempt
            else:
                shutil.rmtree(attempt.folder, ignore_errors=True)
        return found

    def orders(self) -> Orders | None:
        with suppress(OSError, ValueError, TypeError):
            return Orders(**json.loads(read_checked(self._orders)))
        return None

    def claim(self) -> bool:
        """Say whether the caller is the first to ask. The front asks to keep it from beginning."""
        try:
            self._claim.mkdir()
        except (FileExistsError, FileNotFoundError):
            return False
        return True

    def is_claimed(self) -> bool:
        return self._claim.exists()

    def report(self, event: dict[str, Any]) -> None:
        """Raises FileNotFoundError once the attempt has been ended."""
        with open(os.open(self._events, os.O_WRONLY | os.O_APPEND), "wb") as file:
            file.write(f"{json.dumps(event)}\n".encode())

    def new_events(self) -> list[dict[str, Any]]:
        """Read as far as the lines are whole. The rest may only be on its way."""
        events = []
        with suppress(OSError, ValueError), open(self._events, "rb") as file:
            file.seek(self._read)
            while (line := file.readline()).endswith(b"\n"):
                events.append(json.loads(line))
                self._read += len(line)
        return events

    def ask_to_stop(self, name: str) -> None:
        with open(self._stop, "a") as file:
            file.write(f"{name}\n")

    def stops_asked(self) -> list[str]:
        """Raises FileNotFoundError once the attempt has been ended."""
        return self._stop.read_text().split()

    def log_tail(self) -> str:
        with suppress(OSError), open(self.log, "rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _LOG_TAIL_BYTES))
            return file.read().decode(errors="replace")
        return ""

    def end(self, *, keep_result: bool = False) -> None:
        """Shut the worker out, and pass its saved iterate, and perhaps its result, to the job."""
        ended = JobFiles(self.folder.with_suffix(_ENDED))
        with suppress(FileNotFoundError):
            self.folder.rename(ended.folder)
        moves = [(ended.checkpoint, self.job.checkpoint)]
        if keep_result:
            self.job.outcome.remove()
            moves.append((Path(ended.outcome.header_path), Path(self.job.outcome.header_path)))
            moves.append((Path(ended.outcome.payload_path), Path(self.job.outcome.payload_path)))
        for source, target in moves:
            with suppress(FileNotFoundError):
                source.replace(target)
        sync(self.job.folder)
        shutil.rmtree(ended.folder, ignore_errors=True)
