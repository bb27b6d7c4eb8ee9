"""A job's row, and the copy of it in the job's folder from which the table can be mended."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass

from krylane_server.store.folder import JobFiles
from krylane_server.store.message_files import read_checked, replace_checked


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
    name: str = ""
    priority: int = 0
    unknowns: int = 0
    input_bytes: int = 0
    #: None for a job that had ended before checksums were stored.
    input_checksum: str | None = None
    result_checksum: str | None = None


def write_record(files: JobFiles, row: Row) -> None:
    """The table is what is synced, so this does not wait for the disk."""
    replace_checked(
        files.record, json.dumps(asdict(row) | {"number": None}).encode(), durably=False
    )


def read_record(files: JobFiles) -> Row | None:
    """Return the row as it was at acceptance, or the last crash, cancel or end; None if lost."""
    with suppress(OSError, ValueError):
        row = Row(**json.loads(read_checked(files.record)))
        return row if row.id == files.folder.stem else None
    return None
