"""Text and CSV as a table of numbers: finding the separator, the header and the decimal mark."""

import csv
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from krylane.io.contents import check_finite
from krylane.io.source import Source
from krylane.io.text import could_group_thousands, numbered_lines, quoted, to_number

Line = tuple[int, str]

_MOST_TITLE_LINES = 100
_BLOCK = 20_000
_NUMBER_LIKE = re.compile(r"(?i)[-+−]?[.,]?\d\S*|n/?a|null|none|#\S+|\?|-")
#: By decimal mark, a number with its digits in groups of three.
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' \xa0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.' \xa0\u202f]\d{3})+(,\d*)?"),
}
#: Blanks that may group thousands: before a decimal comma, or in a line of nothing else.
_BLANK_GROUPED = re.compile(
    r"(?<!\S)[-+]?[1-9]\d{0,2} \d{3},\d|^\s*[-+]?[1-9]\d{0,2}( \d{3})+(\.\d*)?\s*$"
)
_INDEX_NAMES = ("", "unnamed: 0", "index", "id")
_TOTAL = re.compile(r"(?i)(grand )?(totale?|sum|summe|gesamt|somme|suma):?")
_HAS_CONTENT = re.compile(r"""[^\s,;"]""")


class Table(NamedTuple):
    values: np.ndarray
    #: The columns' names in lower case, or none.
    names: list[str]
    lines: list[int]
    #: The first line at which an index column of whole numbers does not count on by one.
    index_gap: int | None
    #: Whether the first row is written in digits alone, as a line of sizes would be.
    starts_whole: bool


def read_table(source: Source, decimal: str | None, *, vector: bool) -> Table:
    """Read rows of numbers, without titles, a header, comments, an index column or remarks."""
    lines = [line for line in numbered_lines(source) if _holds_data(line[1])]
    start, separator = _find_first_row(source, lines, decimal)
    start, titles = _check_labelled_titles(source, lines, start, separator)
    rows = lines[start:]
    first = split_cells(_uncommented(rows[0][1]), separator)
    names = _header(source, titles, rows[0], separator)
    if not names and decimal is None and separator == ",":
        _check_commas_separate(source, rows, vector)
    if not names and separator is None and all(_BLANK_GROUPED.search(line) for _, line in rows):
        source.warn(
            f"the blanks in {quoted(rows[0][1].strip())} are read as separating numbers; if they "
            "group thousands, remove them"
        )
    whole = not names and all(cell.isdigit() for cell in first)
    for number, line in rows[1 : 1 + whole]:
        if len(split_cells(_uncommented(line), separator)) != len(first):
            cause = f"expected {len(first)} values, as in the first row, in {quoted(line.strip())}"
            raise source.error(f"{cause}. If the first row gives the size, delete it", number)
    if whole and _is_numbered_header(source, rows, separator):
        names, rows, whole = first, rows[1:], False
    kept = _numeric_columns(source, names, rows, separator) if names else list(range(len(first)))
    mark = decimal or _decimal_mark(source, rows, separator, kept)
    values = _Parser(source, separator, len(first), kept, mark).parse(rows)
    numbers = [number for number, _ in rows]
    check_finite(source, values, numbers.__getitem__)
    skip = _index_gap(rows, separator) if kept[0] and names[0] in _INDEX_NAMES else None
    return Table(values, [names[at] for at in kept] if names else [], numbers, skip, whole)


def parse_rows(source: Source, rows: list[Line]) -> np.ndarray:
    """Parse lines that hold nothing but numbers and blanks."""
    width = len(rows[0][1].split()) if rows else 0
    if not width:
        return np.empty((0, 0))
    return _Parser(source, None, width, list(range(width)), ".").parse(rows)


def split_cells(line: str, separator: str | None) -> list[str]:
    """Split at the separator, or at blanks. Empty cells at the end are dropped."""
    if '"' in line:
        try:
            cells = next(
                csv.reader([line.strip(" ")], delimiter=separator or " ", skipinitialspace=True)
            )
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _index_gap(rows: list[Line], separator: str | None) -> int | None:
    previous = None
    for number, line in rows:
        index = line.split(separator, 1)[0].strip(' "')
        if not re.fullmatch("[0-9]{1,18}", index):
            return None
        if previous is not None and int(index) != previous + 1:
            return number
        previous = int(index)
    return None


def _holds_data(line: str) -> bool:
    stripped = line.lstrip()
    if stripped[:1] in ("#", "%"):
        # A spreadsheet's failed formula is a missing value, not a comment.
        return re.match(r"#(N/A|[A-Z/0]+[!?])", stripped) is not None
    # A lone pair of quotes is how pandas writes a missing value.
    return _HAS_CONTENT.search(stripped) is not None or stripped.rstrip() == '""'


def _uncommented(line: str) -> str:
    return re.sub(r"\s[#%]\s.*", "", line)


def _separator(line: str, decimal: str | None) -> str | None:
    bare = re.sub(r'"[^"]*"', "0", line).strip(" ")
    for separator in ";|":
        if separator in bare:
            return separator
    if "," in bare and decimal != "," and not re.search(r"[\d.][ \t]+[-+\d.]", bare):
        return ","
    # Single tabs come from a spreadsheet, whose cells may be empty; other blanks merely align.
    return "\t" if "\t" in bare.strip() and not re.search(r" |\t\t\S", bare) else None


def _is_number(cell: str) -> bool:
    try:
        to_number(_with_point(cell, "." if _GROUPED["."].fullmatch(cell) else ","))
    except ValueError:
        return False
    return True


def _is_remark(cell: str) -> bool:
    return bool(cell) and not re.search(r"\d", cell) and not _NUMBER_LIKE.fullmatch(cell)


def _with_point(cell: str, mark: str) -> str:
    """Respell a number whose decimal mark is known, and whose digits may be grouped."""
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{mark}]", "", cell)
    return cell.replace(mark, ".")


def _find_first_row(
    source: Source, lines: list[Line], decimal: str | None
) -> tuple[int, str | None]:
    """Return the position of the first row of numbers, and the separator that it uses."""
    if not lines:
        raise source.error("it holds no numbers")
    for at, (_, line) in enumerate(lines[:_MOST_TITLE_LINES]):
        separator = _separator(_uncommented(line), decimal)
        cells = split_cells(_uncommented(line), separator)
        above = (split_cells(title, separator) for _, title in lines[:at])
        headers = [each for each in above if len(each) == len(cells) > 1]
        if separator and headers:  # under a header, text has a place
            labelled = any(each[0].lower() in _INDEX_NAMES for each in headers)
            cells = [cell for cell in cells[labelled:] if _is_number(cell) or not _is_remark(cell)]
        if cells and all(map(_is_number, cells)):
            return at, separator
    number, line = lines[min(len(lines) - 1, 1)]
    hint = "; it looks like LIBSVM data" if re.search(r"\s\d+:\S", line) else ""
    raise source.error(f"expected a row of numbers, not {quoted(line.strip())}{hint}", number)


def _header(source: Source, titles: list[Line], first: Line, separator: str | None) -> list[str]:
    """Return the columns' names, having checked that no title is really a damaged row."""
    cells: list[str] = []
    width = len(split_cells(_uncommented(first[1]), separator))
    for number, line in titles:
        cells = [cell.lower() for cell in split_cells(line, separator)]
        if not cells and number != titles[-1][0]:  # a blank row between a title and a header
            continue
        numeric = sum(_NUMBER_LIKE.fullmatch(cell) is not None for cell in cells)
        from_pandas = width > 1 and cells[1:] == _counting(width - 1) and cells[0] in _INDEX_NAMES
        if not cells or (2 * numeric >= max(len(cells), width) and not from_pandas):
            if len(cells) > width and cells[0].isalpha() and _is_remark(cells[0]):
                source.warn(f"line {number}, {quoted(line.strip())}, is skipped as a title")
                continue
            wrong = (cell for cell in split_cells(line, separator) if not _is_number(cell))
            raise source.error(_not_a_number(next(wrong, "")), number)
    if separator and width < len(cells) <= first[1].count(separator) + 1:
        raise source.error(_not_a_number(""), first[0])
    # R quotes its rows' names, and gives their column no heading at all.
    if len(cells) == width - 1 > 0 and re.fullmatch(r'"\d+"[^"]+', first[1]):
        return ["", *cells]
    return cells if len(cells) == width else []


def _check_labelled_titles(
    source: Source, lines: list[Line], start: int, separator: str | None
) -> tuple[int, list[Line]]:
    """Look for rows between the header and the first sure one, if that has labels.

    Any text is in order where that row has text, so only the other cells can be at fault. Returns
    the position of the true first row, and the titles above it.
    """
    row = split_cells(_uncommented(lines[start][1]), separator)
    if not separator or all(map(_is_number, row)):
        return start, lines[:start]
    places = [at for at, cell in enumerate(row) if _is_number(cell)]
    titles, under_header = [], False
    for position, (number, line) in enumerate(lines[:start]):
        cells = split_cells(line, separator)
        if not (under_header and len(cells) <= len(row) <= line.count(separator) + 1):
            titles.append((number, line))
            under_header |= len(cells) == len(row)
            continue
        values = ["".join(cells[at : at + 1]) for at in places]
        if all(map(_is_number, values)):
            return position, titles
        if not all(values) or any(map(_NUMBER_LIKE.fullmatch, " ".join(values).split())):
            raise source.error(_not_a_number(next(v for v in values if not _is_number(v))), number)
        doubt = "is read as part of the header; if it is a row, give it numbers"
        source.warn(f"line {number}, {quoted(line.strip())}, {doubt}")
    return start, titles


def _numeric_columns(
    source: Source, names: list[str], rows: list[Line], separator: str | None
) -> list[int]:
    """List the columns that are neither an index nor, in every row, text."""
    kept = list(range(len(names) > 1 and names[0] in _INDEX_NAMES, len(names)))
    first = split_cells(_uncommented(rows[0][1]), separator)
    for at in [at for at in kept if not _is_number(first[at])]:
        cells = ("".join(split_cells(line, separator)[at : at + 1]) for _, line in rows)
        if len(kept) > 1 and not any(map(_is_number, cells)):
            source.warn(f"the column {quoted(names[at])} holds no numbers, and is left out")
            kept.remove(at)
            label = "".join(split_cells(rows[-1][1], separator)[at : at + 1])
            if _TOTAL.fullmatch(label):
                source.warn(f"line {rows[-1][0]} is read as values; delete it if it is a total")
    return kept


def _counting(count: int) -> list[str]:
    return [str(number) for number in range(count)]


def _is_numbered_header(source: Source, rows: list[Line], separator: str | None) -> bool:
    """Say whether the first row is the 0, 1, 2, ... with which pandas heads unnamed columns."""
    cells = split_cells(rows[0][1], separator)
    if cells != _counting(len(cells)) or len(rows) < 2:
        return False
    floats_follow = not any(_whole_at_end(line) for _, line in rows[1:])
    if len(cells) == 1:
        if floats_follow:
            source.warn(
                f"the 0 on line {rows[0][0]} is read as a value; delete it if it is a header"
            )
        return False
    if floats_follow or len(rows) == len(cells) + 1:
        source.warn(f"line {rows[0][0]} is read as the header that pandas writes, not as values")
        return True
    return False


def _whole_at_end(line: str) -> bool:
    return re.split(r"[\s,;|]", line.strip())[-1].lstrip("+-").isdigit()


def _check_commas_separate(source: Source, rows: list[Line], vector: bool) -> None:
    if not vector and len(rows) == 2:  # a square matrix
        return
    one_number = re.compile(r"\s*[-+]?\d+(,\d+([eEdD][-+]?\d+)?)?\s*")
    if all(one_number.fullmatch(line) for _, line in rows):
        raise source.error(
            f"{quoted(rows[0][1].strip())} could be one number or two. Write decimal points, "
            "name both columns, or give the decimal mark (decimal=',' or '.'; --decimal)",
            rows[0][0],
        )


def _decimal_mark(source: Source, rows: list[Line], separator: str | None, kept: list[int]) -> str:
    doubtful, columns = None, set(kept)
    for number, line in rows:
        if "," not in line or (separator == "," and '"' not in line):
            continue
        for at, cell in enumerate(split_cells(line, separator)):
            if "," not in cell or at not in columns:
                continue
            if not could_group_thousands(cell):
                return "." if _GROUPED["."].fullmatch(cell) else ","
            doubtful = doubtful or (number, cell)
    if doubtful:
        raise source.error(
            f"the comma in {quoted(doubtful[1])} could mark decimals or thousands. Give the "
            "decimal mark (decimal=',' or '.'; --decimal)",
            doubtful[0],
        )
    return "."


def _not_a_number(cell: str) -> str:
    return f"{quoted(cell)} is not a number" if cell else "a cell is empty; write 0 for a zero"


class _Parser(NamedTuple):
    source: Source
    separator: str | None
    width: int
    kept: list[int]
    mark: str

    def parse(self, rows: list[Line]) -> np.ndarray:
        return np.vstack(
            [self._block(rows[at : at + _BLOCK]) for at in range(0, len(rows), _BLOCK)]
        )

    def _block(self, rows: list[Line]) -> np.ndarray:
        if self.mark == ".":
            with suppress(ValueError):
                texts = [line for _, line in rows]
                values = np.loadtxt(texts, delimiter=self.separator, comments=None, ndmin=2)
                if values.shape == (len(rows), self.width):
                    return values[:, self.kept]
        return np.array([self._row(*row) for row in rows])

    def _row(self, number: int, line: str) -> list[float | complex]:
        cells = split_cells(_uncommented(line), self.separator)
        if not self.kept[-1] < len(cells) <= self.width:
            cause = f"expected {self.width} values, as in the first row, in {quoted(line.strip())}"
            raise self.source.error(cause, number)
        values = []
        for cell in (cells[at] for at in self.kept):
            if self.mark == "," and "." in cell and "," not in cell:
                cause = f"{quoted(cell)} has a point, but the file has decimal commas; use one mark"
                raise self.source.error(cause, number)
            try:
                values.append(to_number(_with_point(cell, self.mark)))
            except ValueError:
                raise self.source.error(_not_a_number(cell), number) from None
        return values
