"""What a table of numbers means: a vector, a dense matrix, or triplets of row, column and value."""

import re
from typing import Any

import numpy as np

from krylane.checks import LARGEST_DIMENSION
from krylane.io import contents
from krylane.io.cells import Table, read_table
from krylane.io.source import Source
from krylane.io.text import quoted

LAYOUTS = ("triplets", "dense")
_ROW_NAMES = {"i", "r", "row", "rows", "rowindex", "rowidx", "rowind"}
_COLUMN_NAMES = {
    "j",
    "c",
    "col",
    "cols",
    "column",
    "columns",
    "colindex",
    "columnindex",
    "colidx",
    "colind",
}
_IMAGINARY_NAME = re.compile(r"(val|value)?(im|imag|imaginary)(part|val|value)?")
_SAY_LAYOUT = "Add the header 'row,column,value', or give the layout (layout=; --layout)"


def read_vector(source: Source, decimal: str | None) -> np.ndarray:
    table = read_table(source, decimal, vector=True)
    _check_order(source, table)
    return _without_index(source, table.values, 1)


def read_matrix(source: Source, layout: str | None, decimal: str | None) -> Any:
    table = read_table(source, decimal, vector=False)
    names = ["".join(filter(str.isalnum, name)) for name in table.names]
    row = next((at for at, name in enumerate(names) if name in _ROW_NAMES), None)
    column = next((at for at, name in enumerate(names) if name in _COLUMN_NAMES), None)
    if layout != "dense" and row is not None and column is not None:
        order = [row, column, *_value_columns(source, table, names, (row, column))]
        return _triplets(source, table._replace(values=table.values[:, order]))
    if layout == "triplets" or (layout is None and _holds_triplets(source, table)):
        return _triplets(source, table)
    _check_order(source, table)
    if layout == "dense":
        return table.values
    return _without_index(source, table.values, len(table.values))


def _value_columns(
    source: Source, table: Table, names: list[str], indices: tuple[int, int]
) -> list[int]:
    """Return the column of the triplets' values, or those of their real and imaginary parts."""
    others = [at for at in range(len(names)) if at not in indices]
    imaginary = [at for at in others if _IMAGINARY_NAME.fullmatch(names[at])]
    if len(others) <= 1 or (len(others), len(imaginary)) == (2, 1):
        return sorted(others, key=imaginary.__contains__)
    listed = ", ".join(quoted(table.names[at]) for at in others[:4])
    raise source.error(
        f"the header marks triplets, but which of {listed} holds the values? Keep one, or two "
        "named 'real' and 'imag'. For a dense table, give the layout (layout=; --layout)"
    )


def _check_order(source: Source, table: Table) -> None:
    if table.out_of_step is not None:
        source.warn(
            f"the index column does not count on by one at line {table.out_of_step}; it is "
            "ignored, and the rows are taken in the order of the file"
        )


def _without_index(source: Source, values: np.ndarray, usual_width: int) -> np.ndarray:
    """Drop an unnamed first column that counts the rows, if the rest has the usual width."""
    first = values[:, 0]
    if (
        min(len(values) - 1, values.shape[1]) < 2
        or first[0] not in (0, 1)
        or any(np.diff(first) != 1)
    ):
        return values
    if values.shape[1] == usual_width + 1:
        source.warn("the first column counts the rows, so it is read as an index, not as values")
        return values[:, 1:]
    source.warn("the first column counts the rows, but is read as values; if not, head it 'index'")
    return values


def _are_indices(values: np.ndarray) -> np.ndarray:
    whole = values == np.floor(values.real)
    return whole & (values.real >= 0) & (values.real <= LARGEST_DIMENSION)


def _holds_triplets(source: Source, table: Table) -> bool:
    """Tell triplets from a dense table that happens to start with whole numbers."""
    count, width = table.values.shape
    if width not in (3, 4):
        return False
    sound = _are_indices(table.values[:, :2]).all(axis=1)
    if not sound.all():
        if width == 3 and count >= 10 and sound.mean() >= 0.9:
            cause = f"the other rows look like triplets, but this has no indices. {_SAY_LAYOUT}"
            raise source.error(cause, table.lines[sound.argmin()])
        return False
    indices = table.values[:, :2].real.astype(np.int64)
    used = np.array([len(np.unique(each)) for each in indices.T])
    span = indices.max(axis=0) + (indices.min() == 0)
    # A matrix worth solving with has an entry in every row and column, or nearly.
    filled = (used == span).all() if count <= width else (2 * used >= span).all()
    if count > 1 and (used.min() == 1 or (count <= width and not filled)):
        return False
    if width == 4 or count <= width or not filled:
        cause = f"these could be triplets or the rows of a dense matrix. {_SAY_LAYOUT}"
        raise source.error(cause, table.lines[0])
    if len(np.unique(indices[:, 0] * (span[1] + 1) + indices[:, 1])) < count - 1:
        source.warn(f"it is read as triplets, and repeated positions are summed. {_SAY_LAYOUT}")
    return True


def _triplets(source: Source, table: Table) -> Any:
    values, lines = table.values, table.lines
    if values.shape[1] not in (3, 4):
        cause = "triplets need a row, a column and a value (or its real and imaginary parts)"
        raise source.error(cause, lines[0])
    if not (sound := _are_indices(values[:, :2]).all(axis=1)).all():
        cause = f"indices must be whole numbers from 0 to {LARGEST_DIMENSION}"
        raise source.error(cause, lines[sound.argmin()])
    indices = values[:, :2].real.astype(np.int64)
    base = int(indices.min() > 0)
    rows, columns = (indices.max(axis=0) + 1 - base).tolist()
    if len(values) > 1 and values[0].tolist() == [rows, columns, len(values) - 1]:
        if (indices[1:] == indices[0]).all(axis=1).any():
            source.warn(f"line {lines[0]} is read as the size and the count of entries")
            values, indices, lines = values[1:], indices[1:], lines[1:]
        else:
            source.warn(f"line {lines[0]} is read as an entry; delete it if it gives the size")
    entries = values[:, 2] if values.shape[1] == 3 else values[:, 2] + 1j * values[:, 3]
    matrix = contents.assemble(
        source,
        (rows, columns),
        indices[:, 0],
        indices[:, 1],
        entries,
        base=base,
        locate=lines.__getitem__,
    )
    contents.warn_of_one_triangle(source, matrix, "list both triangles")
    return matrix
