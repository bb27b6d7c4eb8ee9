"""The table of jobs, in SQLite. One thread does all its work, in order, off the event loop."""

import asyncio
import sqlite3
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from typing import Any

from krylane_server.faults import StartError
from krylane_server.store.folder import DataFolder
from krylane_server.store.migration import migrate
from krylane_server.store.records import Row, read_record

# No statement needs more than SQLite 3.26, which RHEL 8 has.
_SETTINGS = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;
"""


class JobTable:
    """A change is queued when its method is called, and is on disk when its future is done."""

    def __init__(self, folder: DataFolder) -> None:
        self._thread = ThreadPoolExecutor(1, "job-table")
        try:
            self._database, self.is_new = _open(folder)
            migrate(self._database, folder)
        except (sqlite3.Error, OSError) as error:
            raise StartError(
                f"cannot open the job table {folder.table}: {error}. No job has been removed. "
                "If the file is damaged, move it away, and it is rebuilt"
            ) from None
        self._database.row_factory = sqlite3.Row

    def close(self) -> None:
        self._thread.shutdown()
        self._database.close()

    def insert(self, row: Row) -> asyncio.Future[list[Row]]:
        """Raises sqlite3.IntegrityError if the owner has a job with this request id."""
        values = asdict(row)
        columns, marks = ", ".join(values), ", ".join("?" * len(values))
        return self._run(f"INSERT INTO jobs ({columns}) VALUES ({marks})", *values.values())

    def update(self, job_id: str, **changes: Any) -> asyncio.Future[list[Row]]:
        assignments = ", ".join(f"{column} = ?" for column in changes)
        return self._run(f"UPDATE jobs SET {assignments} WHERE id = ?", *changes.values(), job_id)

    def delete(self, job_id: str) -> asyncio.Future[list[Row]]:
        return self._run("DELETE FROM jobs WHERE id = ?", job_id)

    def ended_before(self, moment: float) -> asyncio.Future[list[Row]]:
        return self._run("SELECT * FROM jobs WHERE ended < ?", moment)

    def all(self) -> asyncio.Future[list[Row]]:
        return self._run("SELECT * FROM jobs ORDER BY number")

    def with_id(self, job_id: str) -> asyncio.Future[list[Row]]:
        return self._run("SELECT * FROM jobs WHERE id = ?", job_id)

    def with_request_id(self, owner: str, request_id: str | None) -> asyncio.Future[list[Row]]:
        return self._run("SELECT * FROM jobs WHERE owner = ? AND request_id = ?", owner, request_id)

    def newest(
        self,
        limit: int,
        *,
        owner: str | None,
        before: int | None = None,
        states: Sequence[str] = (),
        name: str = "",
        id_prefix: str = "",
    ) -> asyncio.Future[list[Row]]:
        """List the jobs that pass every filter that is given. `name` is any part of theirs."""
        filters: list[tuple[bool, str, Sequence[Any]]] = [
            (owner is not None, "owner = ?", [owner]),
            (before is not None, "number < ?", [before]),
            (bool(states), f"state IN ({', '.join('?' * len(states))})", states),
            (bool(name), "instr(name, ?)", [name]),
            (bool(id_prefix), "id BETWEEN ? AND ?", [id_prefix, id_prefix + "z"]),
        ]
        where = " AND ".join(condition for given, condition, _ in filters if given) or "1"
        values = [value for given, _, each in filters if given for value in each]
        statement = f"SELECT * FROM jobs WHERE {where} ORDER BY number DESC LIMIT ?"
        return self._run(statement, *values, limit)

    def _run(self, statement: str, *values: Any) -> asyncio.Future[list[Row]]:
        def run() -> list[Row]:
            return [Row(**row) for row in self._database.execute(statement, values).fetchall()]

        return asyncio.get_running_loop().run_in_executor(self._thread, run)


def _open(folder: DataFolder) -> tuple[sqlite3.Connection, bool]:
    """Say also whether it is new. Refuse one that is damaged, or lost beyond rebuilding."""
    path = folder.table

    def check_rebuildable() -> None:
        if lacking := [id for id in folder.job_ids() if not read_record(folder.job_files(id))]:
            raise StartError(
                f"the job table {path} is missing or empty, and {len(lacking)} of the folders in "
                f"{folder.jobs}, such as {min(lacking)}, have no sound record to rebuild it from. "
                "Restore the table from a backup, or move those folders away to start without them"
            )

    # Asked before SQLite looks, since it would discard the write-ahead log of an empty file.
    if not (path.exists() and path.stat().st_size):
        check_rebuildable()
    path.touch(mode=0o600)
    database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    database.executescript(_SETTINGS)
    if (finding := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise sqlite3.DatabaseError(f"it is damaged ({finding})")
    if is_new := not database.execute("SELECT 1 FROM sqlite_master").fetchall():
        check_rebuildable()
    return database, is_new
