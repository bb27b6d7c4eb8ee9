"""A batch's output. NAME.json is written last, and says whether NAME.npy answers the row.

A solution is only ever replaced, never removed. While it is not the row's current answer, its
record is held inside NAME.json as "previous", from where it comes back if the row does.
"""

import csv
import json
from contextlib import suppress
from dataclasses import dataclass, fields
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

import numpy as np
from xxhash import xxh3_128_hexdigest

from krylane import InputError, Result
from krylane.interface.display import as_plain, printable
from krylane.io.writing import remove_partials, replacing
from krylane_client.batch.table import Row, checksum

FORMAT_VERSION = 2
SUMMARY = "summary.csv"


@dataclass(frozen=True, kw_only=True)
class Outcome:
    r"""How one row of a batch ended. It is a line of summary.csv.

    Attributes
    ----------
    name : str
        The row's name.
    status : str
        The solver's status, or 'failed' or 'not-run' if the row has no solution.
    converged, iterations, residual_norm, method, preconditioner, message
        As in the row's `Result`.
    seconds : float
        Its time, with the reading and the set-up if this row paid for them.
    reused_setup : bool
        Whether an earlier row had made its set-up.
    skipped : bool
        Whether an earlier run had already solved it.

    Examples
    --------
    >>> from pathlib import Path
    >>> from krylane_client.batch import run_batch
    >>> _ = Path("jobs.csv").write_text("name,matrix\nlost,absent.mtx\n")
    >>> (outcome,) = run_batch("jobs.csv", "results")
    >>> outcome.name, outcome.status
    ('lost', 'failed')
    """

    name: str
    status: str
    converged: bool = False
    iterations: int | None = None
    residual_norm: float | None = None
    method: str = ""
    preconditioner: str = ""
    seconds: float = 0.0
    reused_setup: bool = False
    skipped: bool = False
    message: str = ""


@dataclass(frozen=True)
class Folder:
    path: Path

    def files(self, row: Row) -> tuple[Path, Path]:
        return self.path / f"{row.name}.npy", self.path / f"{row.name}.json"

    def finished(self, row: Row) -> dict[str, Any] | None:
        """Return the record of a stored solution, if it converged on the row as it is now."""
        solution = self.files(row)[0]
        if row.fault is not None or not (record := self._solution_record(row)):
            return None
        if not record.get("converged") or solution.stat().st_size != record["solution_bytes"]:
            return None
        if record["format_version"] == 1:
            same = record.get("fingerprint") == row.format_1_fingerprint
            return record | {"solution_checksum": checksum(solution)} if same else None
        same = record.get("fingerprint") == row.fingerprint
        return record if same and record.get("solution_checksum") == checksum(solution) else None

    def reuse(self, row: Row, record: dict[str, Any]) -> Outcome:
        """Make a record from `finished` the current one, in this version's format."""
        record = record | _identity(row)
        if record != self._read(row):
            self._write(row, record)
        return _outcome(record, skipped=True)

    def mark_outdated(self, row: Row) -> None:
        """Say that a stored solution is not current, before the run that is to replace it."""
        if self._solution_record(row):
            self._store_unsolved(row, "not-run", "")

    def store(self, row: Row, result: Result, **details: Any) -> Outcome:
        # The checksum is of what we wrote, and not of what another batch may have put there since.
        np.save(content := BytesIO(), result.x)
        with replacing(_unlinked(self.files(row)[0])) as file:
            size = file.write(content.getbuffer())
        digest = xxh3_128_hexdigest(content.getbuffer())
        stored = {"solution_bytes": size, "solution_checksum": digest}
        record = _identity(row) | as_plain(result) | details | stored
        if not row.files_unchanged():  # nobody knows which content was read
            record["fingerprint"] = ""
        return self._write(row, record)

    def store_failure(self, row: Row, cause: str) -> Outcome:
        if row.named:
            try:
                return self._store_unsolved(row, "failed", cause)
            except OSError as error:
                cause += f" (and this could not be recorded: {error})"
        return Outcome(name=row.name, status="failed", message=cause)

    def tidy(self, rows: list[Row]) -> None:
        remove_partials(self.path, (path for row in rows if row.named for path in self.files(row)))

    def summarise(self, outcomes: list[Outcome]) -> None:
        text = StringIO()
        writer = csv.writer(text)
        names = [field.name for field in fields(Outcome)]
        writer.writerow([*names, "format_version"])
        for outcome in outcomes:
            writer.writerow([*(_inert(getattr(outcome, name)) for name in names), FORMAT_VERSION])
        with replacing(_unlinked(self.path / SUMMARY)) as file:
            file.write(text.getvalue().encode(errors="backslashreplace"))

    def check_format(self, row: Row) -> None:
        if self._read(row).get("format_version", 0) > FORMAT_VERSION:
            path = self.files(row)[1]
            raise InputError(f"{path} is from a newer Krylane; upgrade, or choose another folder")

    def _store_unsolved(self, row: Row, status: str, message: str) -> Outcome:
        record = _identity(row) | {"status": status, "converged": False, "message": message}
        if previous := self._solution_record(row):
            note = f"{row.name}.npy is from an earlier run"
            record |= {"message": f"{message} ({note})" if message else note, "previous": previous}
        return self._write(row, record)

    def _solution_record(self, row: Row) -> dict[str, Any] | None:
        """Return the record with which the row's solution file was written, if both are there."""
        record = self._read(row)
        record = record.get("previous", record)
        needed = {"format_version", "status", "solution_bytes"}
        whole = isinstance(record, dict) and needed <= record.keys()
        return record if whole and self.files(row)[0].is_file() else None

    def _read(self, row: Row) -> dict[str, Any]:
        """Return NAME.json, or nothing if it is missing or damaged."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            record = json.loads(self.files(row)[1].read_bytes())
            if isinstance(record["format_version"], int):
                return record
        return {}

    def _write(self, row: Row, record: dict[str, Any]) -> Outcome:
        with replacing(_unlinked(self.files(row)[1])) as file:
            file.write(json.dumps(record).encode())
        return _outcome(record)


def _identity(row: Row) -> dict[str, Any]:
    return {
        "name": row.name,
        "kind": row.kind,
        "format_version": FORMAT_VERSION,
        "fingerprint": row.fingerprint,
    }


def _unlinked(path: Path) -> Path:
    """Remove a link, through which a write might leave the folder."""
    if path.is_symlink():
        path.unlink()
    return path


def _outcome(record: dict[str, Any], **changes: Any) -> Outcome:
    known = {field.name: record[field.name] for field in fields(Outcome) if field.name in record}
    return Outcome(**known | changes)


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula, and a terminal for a command."""
    if not isinstance(cell, str):
        return cell
    return ("'" if cell.lstrip()[:1] in tuple("=+-@") else "") + printable(cell)
