"""Harwell-Boeing and Rutherford-Boeing: compressed columns in Fortran's fixed-width fields.

SciPy's reader takes only real unsymmetric square matrices without a right-hand side.
"""

import re
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from krylane.io import contents
from krylane.io.source import Source
from krylane.io.text import leading_lines, quoted, split_lines, to_real

_TYPE_LINE = re.compile(r"(?i)\s*([rcipq][surhz][ae])((?:\s+\d{1,20}){3,4})\s*$")
_FORMAT = re.compile(
    r"(?:(-?\d)P,?)?(\d{0,4})\(?(?:(-?\d)P,?)?(I|ES|[EDFG])(\d{1,3})(?:\.(\d+))?.*"
)
_AFTER_EXPONENT = re.compile(r"([EeDd][-+]\d{2,3})(?=-)")
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}


class _Format(NamedTuple):
    per_line: int
    width: int
    decimals: int
    scale: int


def recognises(source: Source) -> bool:
    lines = [line for _, line, _ in islice(leading_lines(source), 20)]
    return any(map(_TYPE_LINE.match, lines[2:])) and any("(" in line for line in lines)


def read(source: Source) -> contents.Contents:
    cards = _Cards(source)
    kind, (rows, columns, entries), has_rhs = cards.header()
    formats = cards.formats(2 if kind[0] == "p" else 4 if has_rhs else 3)
    rhs_line = cards.next_line() if has_rhs else None
    indices, owners, first_index = cards.pattern(formats, columns, entries)
    values = np.ones(entries) if kind[0] == "p" else cards.values(formats[2], entries, kind[0])
    matrix = contents.assemble(
        source,
        (rows, columns),
        indices,
        owners + 1,
        values,
        base=1,
        symmetry=_SYMMETRIES.get(kind[1], "general"),
        locate=lambda entry: cards.number(first_index + entry // formats[1].per_line),
    )
    if rhs_line is None:
        cards.check_ended()
        return contents.Contents(matrix)
    return contents.Contents(matrix, _read_rhs(source, cards, rhs_line, formats, rows, kind[0]))


def _read_rhs(
    source: Source,
    cards: "_Cards",
    header: tuple[int, str],
    formats: list[_Format],
    rows: int,
    field: str,
) -> Any:
    """Read the right-hand sides. Starting guesses and solutions may follow, and are left."""
    match = re.fullmatch(r"(?i)\s*([fm])[a-z ]{0,2}\s*(\d{1,12})(?:\s+(\d{1,12}))?\s*", header[1])
    if not match or len(formats) < 4:
        raise source.error("expected the type, count and format of the right-hand sides", header[0])
    count, entries = int(match[2]), int(match[3] or 0)
    contents.check_shape(source, (rows, count), header[0])
    if match[1] in "fF":
        return cards.values(formats[3], rows * count, field).reshape((rows, count), order="F")
    indices, owners, _ = cards.pattern(formats, count, entries)
    values = cards.values(formats[3], entries, field)
    return contents.assemble(source, (rows, count), indices, owners + 1, values, base=1)


class _Cards:
    """The file's lines that are not blank, read in order."""

    def __init__(self, source: Source) -> None:
        self._source = source
        lines = enumerate(split_lines(source.data[:]), 1)
        self._lines = [(number, line.rstrip()) for number, line in lines if line.strip()]
        self._at = 0

    def number(self, card: int) -> int:
        return self._lines[min(card, len(self._lines) - 1)][0]

    def next_line(self) -> tuple[int, str]:
        if self._at >= len(self._lines):
            raise self._source.error("the file ends within its header", self.number(self._at))
        self._at += 1
        return self._lines[self._at - 1]

    def header(self) -> tuple[str, list[int], bool]:
        """Return the type, the rows, columns and entries, and whether right-hand sides follow."""
        counts: list[str] = []
        number, line = self.next_line()
        while not (counts and (match := _TYPE_LINE.match(line))):
            counts = line.split()
            number, line = self.next_line()
        kind, sizes = match[1].lower(), [int(word) for word in match[2].split()[:3]]
        if kind[2] == "e":
            cause = "elemental (unassembled) matrices are not supported; assemble it first"
            raise self._source.error(cause, number)
        if kind[0] == "q":
            raise self._source.error("its values are kept in another file (type Q)", number)
        contents.check_shape(self._source, (sizes[0], sizes[1]), number)
        return kind, sizes, len(counts) > 4 and counts[4].strip("0") != ""

    def formats(self, least: int) -> list[_Format]:
        number, line = self.next_line()
        written = re.findall(r"\(((?:[^()]|\([^()]*\))*)\)", line.upper().replace(" ", ""))
        formats = [
            _Format(
                int(m[2] or 1), int(m[5]), int(m[6] or 0) * (m[4] != "I"), int(m[1] or m[3] or 0)
            )
            for m in map(_FORMAT.fullmatch, written)
            if m and int(m[2] or 1) and int(m[5])
        ]
        if len(formats) != len(written) or len(formats) < least:
            cause = f"expected {least} Fortran formats such as (16I5), not {quoted(line.strip())}"
            raise self._source.error(cause, number)
        return formats

    def pattern(
        self, formats: list[_Format], columns: int, entries: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Return each entry's row as written and its column, and the card where rows begin."""
        pointers = self._section(formats[0], columns + 1, np.int64)
        first = self._at
        indices = self._section(formats[1], entries, np.int64)
        return indices, contents.expand_pointers(self._source, pointers - 1, entries), first

    def values(self, form: _Format, count: int, field: str) -> np.ndarray:
        first = self._at
        values = self._section(form, 2 * count if field == "c" else count, np.float64)
        contents.check_finite(
            self._source, values, lambda at: self.number(first + at // form.per_line)
        )
        return values.view(complex) if field == "c" else values

    def check_ended(self) -> None:
        if self._at < len(self._lines):
            cause = "there are more entries than the header promises"
            raise self._source.error(cause, self.number(self._at))

    def _section(self, form: _Format, count: int, dtype: type) -> np.ndarray:
        numbers: list[float] = []
        while len(numbers) < count:
            if self._at >= len(self._lines):
                cause = f"the file ends after {len(numbers)} of a section's {count} numbers"
                raise self._source.error(cause, self.number(self._at))
            number, line = self.next_line()
            wanted = min(form.per_line, count - len(numbers))
            try:
                numbers += _fields(line, form, wanted, whole=dtype is np.int64)
            except ValueError:
                kind = "numbers with a decimal point" if form.decimals else "whole numbers"
                cause = f"expected {wanted} {kind}, {form.width} wide, in {quoted(line.strip())}"
                raise self._source.error(cause, number) from None
        self._source.report(self._at / len(self._lines))
        return np.array(numbers, dtype)


def _fields(line: str, form: _Format, wanted: int, *, whole: bool) -> list[float]:
    # Many programs write fields of another width than they declare, but keep them apart.
    words = _AFTER_EXPONENT.sub(r"\1 ", line).split()
    if len(words) == wanted:
        try:
            return [_whole(word) if whole else _real(word, form) for word in words]
        except ValueError:
            pass
    words = [line[at : at + form.width].strip() for at in range(0, len(line), form.width)]
    # A last card may keep numbers from the one before it.
    if not wanted <= len(words) <= form.per_line + (len(line) == 80):
        raise ValueError(line)
    return [_whole(word) if whole else _real(word, form) for word in words[:wanted]]


def _whole(word: str) -> int:
    if len(word) > 18 or "_" in word:
        raise ValueError(word)
    return int(word)


def _real(word: str, form: _Format) -> float:
    """Read as Fortran does: blanks mean nothing, and a scale applies where no exponent does."""
    word = word.replace(" ", "")
    value = to_real(word)
    if value and form.decimals and "." not in word:
        raise ValueError(word)  # Fortran would imply a point; other writers mean none
    if form.scale and not re.search(r"[\d.][-+eEdD]", word):
        value /= 10.0**form.scale
    return value
