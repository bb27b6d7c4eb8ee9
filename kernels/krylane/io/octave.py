"""Octave's text format, which its `save` writes by default: each variable under a few comments."""

import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from krylane.io import contents, named
from krylane.io.cells import Line, parse_rows
from krylane.io.source import Source
from krylane.io.text import leading_lines, numbered_lines, quoted

_KEYWORD = re.compile(r"\s*[#%]\s*(\w+):\s*(.*?)\s*$")
_BEGINNING = re.compile(
    r"(?im)^[#%] name:.*\s+[#%] type: "
    r"(\w+ )*(matrix|scalar|string|struct|cell|bool|\w*range)\s*$"
)
_NUMERIC = re.compile(r"(\w+ )*(matrix|scalar)|(global )?bool")
_SIZES = ("rows", "columns")
_UNBRACKET = str.maketrans("(,)", "   ")

#: A variable's keywords, such as its name, type and size, and its lines of numbers.
Variable = tuple[dict[str, str], list[Line]]


def recognises(source: Source) -> bool:
    head = "\n".join(line for _, line, _ in islice(leading_lines(source), 20))
    return _BEGINNING.search(head) is not None


def read(source: Source) -> contents.Contents:
    arrays = []
    for keywords, rows in _variables(source):
        name, kind = keywords["name"], keywords.get("type", "").lower()
        if kind.endswith(("range", "permutation matrix")):
            source.warn(
                f"{quoted(name)}, a {kind}, is left out; to use it, save it as a plain matrix"
            )
        elif _NUMERIC.fullmatch(kind):
            arrays.append((name, _array(source, kind, keywords, rows)))
    return named.choose(source, named.by_name(arrays))


def _variables(source: Source) -> Iterator[Variable]:
    """Yield every variable. The fields of a struct follow it as variables of their own."""
    keywords: dict[str, str] = {}
    rows: list[Line] = []
    for number, line in numbered_lines(source):
        if match := _KEYWORD.match(line):
            if match[1].lower() == "name":
                if "name" in keywords:
                    yield keywords, rows
                keywords, rows = {}, []
            keywords[match[1].lower()] = match[2]
        elif line.strip()[:1] not in "#%":
            rows.append((number, line))
    if "name" in keywords:
        yield keywords, rows


def _array(source: Source, kind: str, keywords: dict[str, str], rows: list[Line]) -> Any:
    damaged = source.error(f"Octave's variable {quoted(keywords['name'])} is damaged or cut short")
    by_columns = "ndims" in keywords and bool(rows)
    sizes = rows.pop(0)[1].split() if by_columns else [keywords.get(k, "1") for k in _SIZES]
    if not all(re.fullmatch("[0-9]{1,10}", size) for size in sizes):
        raise damaged
    shape, sparse, is_complex = tuple(map(int, sizes)), "sparse" in kind, "complex" in kind
    if is_complex:
        rows = [(number, line.translate(_UNBRACKET)) for number, line in rows]
    indices, table = np.hsplit(parse_rows(source, rows), [2 * sparse])
    if table.dtype != float or table.shape[1] % (1 + is_complex):
        raise damaged
    values = np.ascontiguousarray(table).view(complex) if is_complex else table
    if sparse or "diagonal" in kind:
        count = keywords.get("nnz") if sparse else str(min(shape))
        if len(shape) != 2 or not count == str(values.size) == str(len(rows)):
            raise damaged
        places = indices.reshape(-1, 2).T if sparse else np.tile(np.arange(len(rows)) + 1, (2, 1))
        if not contents.are_indices(places).all():
            raise damaged
        i, j = places
        return contents.assemble(
            source, shape, i, j, values.ravel(), base=1, locate=lambda entry: rows[entry][0]
        )
    if values.size != math.prod(shape) or (rows and not by_columns and values.shape != shape):
        raise damaged
    return values.reshape(shape, order="F") if values.size else np.empty((0, 0))
