"""Sending rows to Krylane servers. The rows of a server that is lost go to the others."""

from collections import deque
from collections.abc import Generator, Mapping, Sequence
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread
from typing import Any

import krylane_client
from krylane_client.batch.folder import Folder, Outcome
from krylane_client.batch.runner import Runner
from krylane_client.batch.table import Row


def run_on_servers(
    rows: list[Row], folder: Folder, addresses: Sequence[str], connection: Mapping[str, Any]
) -> Generator[tuple[Row, Outcome], None, None]:
    """Keep one row in flight for each entry of `addresses`."""
    waiting = deque(rows)
    reports: SimpleQueue[tuple[Row, Outcome] | tuple[str, Exception | None]] = SimpleQueue()

    def serve(address: str) -> None:
        try:
            with krylane_client.Client(address, **connection) as client:
                _drain(waiting, Runner(client), folder, reports)
        except Exception as error:
            reports.put((address, error))
        else:
            reports.put((address, None))

    idle, active = list(addresses), 0
    last_error: Exception | None = None
    try:
        while active or (waiting and idle):
            while waiting and idle:
                Thread(target=serve, args=(idle.pop(),), daemon=True).start()
                active += 1
            match reports.get():
                case (Row() as row, Outcome() as outcome):
                    yield row, outcome
                case (str(address), None):
                    active -= 1
                    idle.append(address)
                case (_, Exception() as last_error):
                    active -= 1
        if waiting and last_error is not None:
            raise last_error
    finally:
        waiting.clear()


def _drain(waiting: deque[Row], runner: Runner, folder: Folder, reports: SimpleQueue[Any]) -> None:
    while (row := _next(waiting)) is not None:
        try:
            reports.put((row, runner.run(row, folder, row.settings.get("threads"))))
        except BaseException:
            waiting.appendleft(row)
            raise
    runner.release()


def _next(waiting: deque[Row]) -> Row | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None
