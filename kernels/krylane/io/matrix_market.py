"""Matrix Market: matrices and vectors, as coordinates or arrays, with any field and symmetry."""

import re
from itertools import islice
from typing import NamedTuple

import numpy as np

from krylane.errors import unknown_name
from krylane.io import contents
from krylane.io.entries import Entries
from krylane.io.source import Source
from krylane.io.text import leading_lines, quoted

_VALUES_AN_ENTRY = {
    "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0,
}  # fmt: skip
_BANNER = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": tuple(_VALUES_AN_ENTRY),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}
_EXAMPLE = "%%MatrixMarket matrix coordinate real general"
# A damaged banner counts too: the rest of such a file must not pass for a table.
_LIKE_A_BANNER = re.compile(
    r"(?i)\W*matrixmarket\s|\s*%%\s*matrix ?market|.{0,40}(matrix|vector)\s+(coordinate|array)\s+\w"
)


class _Header(NamedTuple):
    dimensions: int
    coordinate: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    line: int
    end: int


def recognises(source: Source) -> bool:
    return any(_LIKE_A_BANNER.match(line) for _, line, _ in islice(leading_lines(source), 20))


def read(source: Source) -> contents.Contents:
    header = _read_header(source)
    index_count = header.dimensions if header.coordinate else 0
    body = Entries(source, header.end, header.line, index_count, _VALUES_AN_ENTRY[header.field])
    indices, table = body.read()
    if len(table) != header.entries:
        cause = f"the size line promises {header.entries} entries, but there are {len(table)}"
        raise source.error(cause, header.line)
    values = _values(source, header.field, table, body.line_of)
    if not header.coordinate:
        contents.check_finite(source, values, body.line_of)
        return contents.Contents(_dense(source, header, values))
    columns = indices[1] if header.dimensions == 2 else np.ones_like(indices[0])
    matrix = contents.assemble(
        source,
        header.shape,
        indices[0],
        columns,
        values,
        base=1,
        symmetry=header.symmetry,
        locate=body.line_of,
    )
    if header.symmetry == "general":
        contents.warn_of_one_triangle(
            source, matrix, "change 'general' to 'symmetric' in the banner"
        )
    return contents.Contents(matrix)


def _read_header(source: Source) -> _Header:
    lines = leading_lines(source)
    number, banner, _ = next(line for line in lines if _LIKE_A_BANNER.match(line[1]))
    kind, layout, field, symmetry = _read_banner(source, number, banner)
    dimensions, coordinate = (2 if kind == "matrix" else 1), layout == "coordinate"
    for number, line, end in lines:
        if not (words := line.partition("%")[0].split()):
            continue
        names = ["rows", "columns"][:dimensions] + ["entries"] * coordinate
        if len(words) != len(names) or not all(re.fullmatch(r"\+?\d{1,30}", w) for w in words):
            cause = f"expected the counts of {', '.join(names)}, not {quoted(line.strip())}"
            raise source.error(cause, number)
        sizes = [int(word) for word in words]
        rows, columns = sizes[0], sizes[1] if dimensions == 2 else 1
        contents.check_shape(source, (rows, columns), number)
        if symmetry != "general" and rows != columns:
            raise source.error(
                f"a {symmetry} matrix must be square, not {rows} x {columns}", number
            )
        triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
        entries = sizes[-1] if coordinate else rows * columns if symmetry == "general" else triangle
        shape = rows, columns
        return _Header(dimensions, coordinate, field, symmetry, shape, entries, number, end)
    raise source.error("the file ends before the line that gives its size", number)


def _read_banner(source: Source, number: int, banner: str) -> list[str]:
    first, *words = banner.lower().replace("%", " ").split()
    if first != "matrixmarket" or len(words) != len(_BANNER):
        raise source.error(f"the banner is damaged; it must be like {_EXAMPLE!r}", number)
    for word, (part, choices) in zip(words, _BANNER.items(), strict=True):
        if word not in choices:
            raise source.error(str(unknown_name(part, word, choices)), number)
    if words[0] == "vector" and words[3] != "general":
        raise source.error(f"a vector cannot be {words[3]}; mark it general", number)
    if words[1:3] == ["array", "pattern"]:
        raise source.error("a pattern must have the coordinate format", number)
    return words


def _values(source: Source, field: str, table: np.ndarray, locate: contents.Locate) -> np.ndarray:
    if field == "pattern":
        return np.ones(len(table))
    values = np.ascontiguousarray(table).view(complex if field == "complex" else float)[:, 0]
    if field.endswith("integer"):
        limit = 2.0 ** (63 if field == "integer" else 64)
        wrong = (values != np.floor(values)) | (np.abs(values) > limit)
        if wrong.any():
            entry = int(wrong.argmax())
            cause = f"{values[entry]} is not a 64-bit integer; change the banner's field to 'real'"
            raise source.error(cause, locate(entry))
    return values


def _dense(source: Source, header: _Header, values: np.ndarray) -> np.ndarray:
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    columns, rows = np.triu_indices(header.shape[0], int(header.symmetry == "skew-symmetric"))
    matrix = np.zeros(header.shape, values.dtype)
    matrix[columns, rows] = contents.mirrored(values, header.symmetry)
    matrix[rows, columns] = values
    contents.check_diagonal(source, matrix.diagonal(), header.symmetry)
    return matrix
