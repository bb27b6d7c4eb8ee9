"""The job table's schema, and the steps that bring an older data folder up to it.

A step is one transaction, which also sets the table's `user_version`. What it does to files can be
done twice. So a server that is killed in a step leaves a folder on which the step runs again.
"""

import logging
import sqlite3
from contextlib import suppress
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError

from krylane_proto.v1.result_pb2 import Outcome
from krylane_proto.v1.task_pb2 import Task
from krylane_server.store.folder import DataFolder
from krylane_server.store.iterates import write_iterate
from krylane_server.store.message_files import MessageFile, sync

_log = logging.getLogger(__name__)


def migrate(database: sqlite3.Connection, folder: DataFolder) -> None:
    (version,) = database.execute("PRAGMA user_version").fetchone()
    folder.stamp()  # first, so that an older server never opens a newer table
    for reached, step in enumerate(_STEPS[version:], version + 1):
        with database:
            database.execute("BEGIN")
            step(database, folder)
            database.execute(f"PRAGMA user_version = {reached}")


def _create_table(database: sqlite3.Connection, folder: DataFolder) -> None:
    """Format 1, whose servers made this table but set no `user_version`."""
    database.execute("""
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
        )""")
    database.execute("CREATE INDEX IF NOT EXISTS jobs_by_owner ON jobs (owner, number)")
    database.execute("CREATE INDEX IF NOT EXISTS jobs_by_end ON jobs (ended)")


def _add_checksums_and_names(database: sqlite3.Connection, folder: DataFolder) -> None:
    """Format 2. Files that are sound in form are taken to be right."""
    for column in (
        "name TEXT NOT NULL DEFAULT ''",
        "priority INTEGER NOT NULL DEFAULT 0",
        "unknowns INTEGER NOT NULL DEFAULT 0",
        "input_bytes INTEGER NOT NULL DEFAULT 0",
        "input_checksum TEXT",
        "result_checksum TEXT",
    ):
        database.execute(f"ALTER TABLE jobs ADD COLUMN {column}")
    for (job_id,) in database.execute("SELECT id FROM jobs").fetchall():
        files = folder.job_files(job_id)
        database.execute(
            "UPDATE jobs SET input_checksum = ?, result_checksum = ? WHERE id = ?",
            (_checksum(files.task, Task), _checksum(files.outcome, Outcome), job_id),
        )
        with suppress(FileNotFoundError, ValueError, EOFError):  # the job then starts over
            write_iterate(files, np.load(files.checkpoint, allow_pickle=False))
            sync(files.folder)
        _log.debug("job migrated", extra={"job": job_id})


def _checksum(message_file: MessageFile, message_type: Any) -> str | None:
    with suppress(FileNotFoundError, DecodeError, ValueError):
        whole = message_file._replace(header=message_file.header_bytes())
        message, payload = whole.open(message_type)
        if message.ByteSize() and len(payload) == message.payload_size:
            return whole.read_checksum()
    return None


_STEPS = (_create_table, _add_checksums_and_names)
