"""The table of jobs, in SQLite. One thread does all its work, in order, off the event loop."""

import asyncio
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from krylane_server.faults import StartError

_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
CREATE TABLE IF NOT EXISTS jobs (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    owner TEXT NOT NULL,
    request_id TEXT,
    call TEXT NOT NULL,
    memory INTEGER NOT NULL,
    submitted REAL NOT NULL,
    state TEXT NOT NULL,
    cancel_asked INTEGER NOT NULL,
    crashes INTEGER NOT NULL,
    ended REAL,
    status TEXT,
    fault TEXT,
    message TEXT NOT NULL,
    UNIQUE (owner, request_id)
);
CREATE INDEX IF NOT EXISTS jobs_by_owner ON jobs (owner, number);
CREATE INDEX IF NOT EXISTS jobs_by_end ON jobs (ended);
"""


@dataclass(kw_only=True)
class Row:
    """A job. `status` is the solver's, and `fault` the code with which a job failed."""

    number: int | None = None
    id: str
    owner: str
    request_id: str | None
    call: str
    memory: int
    submitted: float
    state: str = "queued"
    cancel_asked: bool = False
    crashes: int = 0
    ended: float | None = None
    status: str | None = None
    fault: str | None = None
    message: str = ""


class JobTable:
    """A change is queued when its method is called, and is on disk when its future is done."""

    def __init__(self, path: Path) -> None:
        self._thread = ThreadPoolExecutor(1, "job-table")
        try:
            path.touch(mode=0o600)
            self._database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            self._database.executescript(_SCHEMA)
        except (sqlite3.Error, OSError) as error:
            raise StartError(f"cannot open the job table {path}: {error}") from None
        self._database.row_factory = sqlite3.Row

    def close(self) -> None:
        self._thread.shutdown()
        self._database.close()

    def insert(self, row: Row) -> asyncio.Future[list[Row]]:
        """Add the job unless its request id is taken. The future lists it if it was added."""
        values = asdict(row)
        columns, marks = ", ".join(values), ", ".join("?" * len(values))
        statement = f"INSERT INTO jobs ({columns}) VALUES ({marks}) ON CONFLICT DO NOTHING"
        return self._run(f"{statement} RETURNING *", *values.values())

    def update(self, job_id: str, **changes: Any) -> asyncio.Future[list[Row]]:
        assignments = ", ".join(f"{column} = ?" for column in changes)
        return self._run(f"UPDATE jobs SET {assignments} WHERE id = ?", *changes.values(), job_id)

    def delete(self, job_id: str) -> asyncio.Future[list[Row]]:
        return self._run("DELETE FROM jobs WHERE id = ?", job_id)

    def delete_ended_before(self, moment: float) -> asyncio.Future[list[Row]]:
        return self._run("DELETE FROM jobs WHERE ended < ? RETURNING *", moment)

    def all(self) -> asyncio.Future[list[Row]]:
        return self._run("SELECT * FROM jobs ORDER BY number")

    def with_id(self, owner: str, job_id: str) -> asyncio.Future[list[Row]]:
        return self._run("SELECT * FROM jobs WHERE owner = ? AND id = ?", owner, job_id)

    def with_request_id(self, owner: str, request_id: str | None) -> asyncio.Future[list[Row]]:
        return self._run("SELECT * FROM jobs WHERE owner = ? AND request_id = ?", owner, request_id)

    def page(self, owner: str, before: int, size: int) -> asyncio.Future[list[Row]]:
        statement = "SELECT * FROM jobs WHERE owner = ? AND number < ? ORDER BY number DESC LIMIT ?"
        return self._run(statement, owner, before, size)

    def _run(self, statement: str, *values: Any) -> asyncio.Future[list[Row]]:
        def run() -> list[Row]:
            return [Row(**row) for row in self._database.execute(statement, values).fetchall()]

        return asyncio.get_running_loop().run_in_executor(self._thread, run)
