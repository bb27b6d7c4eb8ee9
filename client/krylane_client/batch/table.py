"""A batch's table: one problem a row. A row that is wrong is kept, with its fault."""

import csv
import hashlib
import json
import os
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from xxhash import xxh3_128

from krylane import InputError
from krylane.errors import unknown_name
from krylane.io.source import FilePath, Listener, Source, open_source
from krylane.io.text import as_text, could_group_thousands, numbered_lines, quoted, to_real
from krylane.options import Options
from krylane_client import from_files

_OWN_COLUMNS = ("name", "matrix", "rhs", "kind")
#: Columns for people, and the unnamed index that pandas writes.
_IGNORED_COLUMNS = (
    "",
    "unnamed:_0",
    "comment",
    "comments",
    "description",
    "note",
    "notes",
    "remarks",
)
_SETTINGS = {n: s for kind in from_files.CALLS for n, s in from_files.settings(kind).items()}
_FILE_COLUMNS = {
    "matrix",
    "rhs",
    *(n for n, setting in _SETTINGS.items() if setting.is_file),
}
_MOST_NAME_BYTES = 200
_SWITCHES = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0"), False)


@dataclass(frozen=True)
class Row:
    name: str
    line: int
    kind: str = "solve"
    matrix: str = ""
    rhs: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    #: The files that it names, even if the row is wrong.
    files: tuple[str, ...] = ()
    #: The size and time of change of each file that the row reads.
    stamps: dict[str, tuple[int, int]] = field(default_factory=dict)
    #: Differs whenever the row or the content of one of its files does.
    fingerprint: str = ""
    #: What format 1 stored instead, which goes by the files' names and stamps.
    format_1_fingerprint: str = ""
    fault: str | None = None
    #: Whether the name is the row's own, and fit for a file.
    named: bool = True

    def files_unchanged(self) -> bool:
        with suppress(InputError):
            return all(_stamp(path) == stamp for path, stamp in self.stamps.items())
        return False


def checksum(path: FilePath) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, xxh3_128).hexdigest()


def read_rows(path: FilePath) -> list[Row]:
    source = as_text(open_source(path, Listener()))
    columns, records = _records(source)
    if source.data[:].decode(errors="ignore").encode() != source.data[:]:
        source.warn(
            "it is not UTF-8, so it is read as Windows-1252; if names look wrong, convert it"
        )
    folder = Path(path).absolute().parent
    rows = []
    content_of = cache(_content)  # many rows share a matrix
    taken: dict[str, int] = {}
    for line, cells in records:
        given = {column: cell for column, cell in zip(columns, cells, strict=False) if cell}
        files = (
            _located(folder, cell) for column, cell in given.items() if column in _FILE_COLUMNS
        )
        row = Row(given.get("name", ""), line, files=tuple(files), named=False)
        try:
            _check_name(row.name)
            # Some file systems take these for one name.
            key = unicodedata.normalize("NFC", row.name).casefold()
            if taken.setdefault(key, line) != line:
                raise InputError(f"the name {quoted(row.name)} is taken by line {taken[key]}")
            row = replace(row, named=True)
            if any(cells[len(columns) :]):
                raise InputError(f"it has {len(cells)} cells, but the header has {len(columns)}")
            row = _filled(row, given, folder, content_of)
        except InputError as error:
            row = replace(row, fault=str(source.error(str(error), line)))
        rows.append(row)
    if not rows:
        raise source.error("there is no row under the header")
    return rows


def _records(source: Source) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """Return the columns' names, and each row's line and cells."""
    lines = [line for _, line in numbered_lines(source)]
    start, separator, columns = _find_header(source, lines)
    body = [line.replace("\t", " ") if separator == " " else line for line in lines[start:]]
    reader = _split([f"{line}\n" for line in body], separator)
    records = []
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells) and not cells[0].startswith("# "):
                records.append((start + reader.line_num, cells))
    except csv.Error as error:
        raise source.error(str(error), start + reader.line_num) from None
    if swallowed := next((line for line, cells in records if "\n" in "".join(cells)), None):
        raise source.error("a quoted cell runs over several lines; close its quote", swallowed)
    for at, column in enumerate(columns[1:], 1):
        if not column and any(cells[at : at + 1] not in ([], [""]) for _, cells in records):
            raise source.error(f"column {at + 1} has values but no name", start)
    return columns, records


def _split(lines: list[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(source: Source, lines: list[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:100], 1):
        for separator in ",;\t| ":
            cells: list[str] = next(_split([line[:10_000].lstrip("#")], separator), [])
            columns = [re.sub(r"[-\s]+", "_", cell.strip().lower().lstrip("-")) for cell in cells]
            if {"name", "matrix"} <= set(columns):
                _check_columns(source, number, [c for c in columns if c not in _IGNORED_COLUMNS])
                return number, separator, columns
    raise source.error("there is no header with the columns name, matrix and rhs")


def _check_columns(source: Source, line: int, columns: list[str]) -> None:
    known = [*_OWN_COLUMNS, "notes", *_SETTINGS]
    for column in columns:
        if column not in known:
            raise source.error(str(unknown_name("column", column, known)), line)
        if columns.count(column) > 1:
            raise source.error(f"there are two columns named {column}", line)


def _check_name(name: str) -> None:
    if not name:
        raise InputError("the name is empty")
    if name.startswith(".") or re.search(r"[/\\:\x00-\x1f\x7f-\x9f]", name):
        raise InputError(
            f"the name {quoted(name)} must be a plain file name: no slash, colon, control "
            "character or leading dot"
        )
    if len(name.encode()) > _MOST_NAME_BYTES:
        raise InputError(f"the name is longer than {_MOST_NAME_BYTES} bytes")


def _filled(row: Row, given: dict[str, str], folder: Path, content_of: Callable[..., str]) -> Row:
    kind = given.get("kind", "solve").lower()
    if kind not in from_files.CALLS:
        raise unknown_name("kind", kind, from_files.CALLS)
    if "matrix" not in given:
        raise InputError("the matrix is missing")
    if kind == "quadratic" and "rhs" not in given:
        raise InputError("the rhs, which holds the linear term c, is missing")
    declared = from_files.settings(kind)
    settings = {}
    files = {name: cell for name, cell in given.items() if name in ("matrix", "rhs")}
    for name in sorted(given.keys() - {*_OWN_COLUMNS, *_IGNORED_COLUMNS}):
        if name not in declared:
            raise InputError(f"{name} does not apply to the kind {kind}; leave it empty")
        if declared[name].is_file:
            files[name] = given[name]
        else:
            settings[name] = _value(name, given[name], declared[name].kind)
    scalars = settings.keys() & from_files.option_settings(kind).keys()
    Options.checked(from_files.CALLS[kind], {name: settings[name] for name in scalars})
    paths = {name: _located(folder, written) for name, written in files.items()}
    stamps = {path: _stamp(path) for path in paths.values()}
    contents = {name: content_of(path, stamps[path]) for name, path in paths.items()}
    stamped = {name: [files[name], stamps[path]] for name, path in paths.items()}
    return replace(
        row,
        kind=kind,
        matrix=paths.pop("matrix"),
        rhs=paths.pop("rhs", None),
        settings=settings | paths,
        stamps=stamps,
        fingerprint=_digest([kind, settings, contents]),
        format_1_fingerprint=_digest([kind, settings, stamped]),
    )


def _digest(identity: list[Any]) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()


def _content(path: str, stamp: tuple[int, int]) -> str:
    """Identify a file by its bytes. A pipe can be read only once, and so goes by its stamp."""
    try:
        return checksum(path) if os.path.isfile(path) else repr((path, stamp))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _value(name: str, cell: str, kind: str) -> Any:
    if kind == "switch":
        if cell.lower() not in _SWITCHES:
            raise InputError(f"{name} must be true or false, not {quoted(cell)}")
        return _SWITCHES[cell.lower()]
    if kind not in ("real", "integer"):
        return cell.lower()
    if could_group_thousands(cell) or (kind == "integer" and re.fullmatch(r"\d+\.\d{3}", cell)):
        raise InputError(f"{name} {quoted(cell)} could have a decimal or a thousands mark")
    try:
        number = to_real(cell.replace(",", "."))
    except ValueError:
        raise InputError(f"{name} must be a number, not {quoted(cell)}") from None
    return int(number) if kind == "integer" and number.is_integer() else number


def _located(folder: Path, written: str) -> str:
    written = written.replace("\0", "?")
    path = folder / written
    # A table that was made on Windows.
    return str(path if os.path.exists(path) else folder / written.replace("\\", "/"))


def _stamp(path: str) -> tuple[int, int]:
    try:
        status = os.stat(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    return status.st_size, status.st_mtime_ns
