"""A batch's output. NAME.json is written last, so its presence vouches for NAME.npy."""

import csv
import json
from dataclasses import dataclass, fields
from io import StringIO
from pathlib import Path
from typing import Any

from krylane import InputError, Result
from krylane.display import as_plain
from krylane.io.writing import remove_partials, replacing, write_vector
from krylane_client.batch.table import Row

FORMAT_VERSION = 1
SUMMARY = "summary.csv"


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """How one row ended. `status` is the solver's, or "failed" if there is no x at all."""

    name: str
    status: str
    converged: bool = False
    iterations: int | None = None
    residual_norm: float | None = None
    method: str = ""
    preconditioner: str = ""
    #: Reading and set-up included, where this row paid for them.
    seconds: float = 0.0
    reused_setup: bool = False
    #: Whether an earlier run had done it.
    skipped: bool = False
    message: str = ""


@dataclass(frozen=True)
class Folder:
    path: Path

    def files(self, row: Row) -> tuple[Path, Path]:
        return self.path / f"{row.name}.npy", self.path / f"{row.name}.json"

    def finished(self, row: Row) -> Outcome | None:
        """Return the outcome of an earlier run, if it converged and nothing has changed since."""
        solution, path = self.files(row)
        try:
            record = json.loads(path.read_bytes())
            newer = record["format_version"] > FORMAT_VERSION
        except (OSError, ValueError, LookupError, TypeError):
            return None
        if newer:
            raise InputError(f"{path} is from a newer Krylane; upgrade, or choose another folder")
        complete = row.fault is None and {"name", "status"} <= record.keys()
        same = complete and record.get("fingerprint") == row.fingerprint
        intact = solution.is_file() and solution.stat().st_size == record.get("solution_bytes")
        return (
            _outcome(record, skipped=True) if same and intact and record.get("converged") else None
        )

    def store(self, row: Row, result: Result, **details: Any) -> Outcome:
        solution = self._clear(row)
        write_vector(solution, result.x)
        return self._record(
            row, **as_plain(result), **details, solution_bytes=solution.stat().st_size
        )

    def store_failure(self, row: Row, cause: str) -> Outcome:
        if row.named:
            try:
                self._clear(row)
                return self._record(row, status="failed", converged=False, message=cause)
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
        if (self.path / SUMMARY).is_symlink():
            (self.path / SUMMARY).unlink()
        with replacing(self.path / SUMMARY) as file:
            file.write(text.getvalue().encode(errors="backslashreplace"))

    def _clear(self, row: Row) -> Path:
        """Remove the row's old files, which may also be links that lead out of the folder."""
        solution, record = self.files(row)
        record.unlink(missing_ok=True)
        solution.unlink(missing_ok=True)
        return solution

    def _record(self, row: Row, **details: Any) -> Outcome:
        stamp = {"format_version": FORMAT_VERSION, "fingerprint": row.fingerprint}
        record = {"name": row.name, "kind": row.kind, **stamp, **details}
        with replacing(self.files(row)[1]) as file:
            file.write(json.dumps(record).encode())
        return _outcome(record)


def _outcome(record: dict[str, Any], **changes: Any) -> Outcome:
    known = {field.name: record[field.name] for field in fields(Outcome) if field.name in record}
    return Outcome(**known | changes)


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell
