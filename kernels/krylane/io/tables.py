"""What a table of numbers means: a vector, a dense matrix, or triplets of row, column and value."""

import re
from typing import Any

import numpy as np

from krylane.inputs.checks import LARGEST_DIMENSION
from krylane.io import contents, exports
from krylane.io.cells import Table, read_table
from krylane.io.source import Source
from krylane.io.text import quoted

LAYOUTS = ("triplets", "dense")
_ROW_NAME = re.compile(r"i|r|rows?|row(index|idx|ind)|zeile|ligne|fila|riga|linha")
_COLUMN_NAME = re.compile(r"j|c|col(umn)?(s|index|idx|ind)?|spalte|col(onne|umna|onna|una)")
_IMAGINARY_NAME = re.compile(r"(val|value)?(im|imag|imaginary)(part|val|value)?")
_SAY_LAYOUT = "Add the header 'row,column,value', or give the layout (layout=; --layout)"
_KEPT = "but is read as values; if it is an index, head it 'index'"


def read_vector(source: Source, decimal: str | None) -> Any:
    table = read_table(source, decimal, vector=True)
    if (vector := exports.hypre_vector(source, table)) is not None:
        return vector
    named = _named_triplets(source, table) if len(table.names) == 3 else None
    if named and contents.are_indices(named.values[:, :2]).all():
        return _triplets(source, named)
    _check_order(source, table)
    _check_size_line(source, table)
    return _without_index(source, table, 1)


def read_matrix(source: Source, layout: str | None, decimal: str | None) -> Any:
    table = read_table(source, decimal, vector=False)
    if layout != "dense":
        if named := _named_triplets(source, table):
            return _triplets(source, named)
        if (matrix := exports.abaqus_matrix(source, table, certain=bool(layout))) is not None:
            return matrix
        if layout or _holds_triplets(source, table):
            return _triplets(source, table)
    _check_order(source, table)
    if layout == "dense":
        return table.values
    _check_size_line(source, table)
    return _without_index(source, table, len(table.values))


def _named_triplets(source: Source, table: Table) -> Table | None:
    """Put the columns in the order row, column, value, if the header names the two indices."""
    names = ["".join(filter(str.isalnum, name)) for name in table.names]
    row = next((at for at, name in enumerate(names) if _ROW_NAME.fullmatch(name)), None)
    column = next((at for at, name in enumerate(names) if _COLUMN_NAME.fullmatch(name)), None)
    if row is None or column is None:
        return None
    order = [row, column, *_value_columns(source, table, names, (row, column))]
    return table._replace(values=table.values[:, order])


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
    if table.index_gap is not None:
        source.warn(
            f"the index column does not count on by one at line {table.index_gap}; it is "
            "ignored, and the rows are taken in the order of the file"
        )


def _check_size_line(source: Source, table: Table) -> None:
    """Warn of a first row that is the count, or the shape, of what follows."""
    first, rest = table.values[0], table.values[1:]
    is_size = table.starts_whole and len(rest) > 1 and first.tolist() == [*rest.shape][: len(first)]
    if is_size and not contents.are_few_integers(rest):
        source.warn(f"line {table.lines[0]} is read as values; delete it if it gives the size")


def _without_index(source: Source, table: Table, usual_width: int) -> np.ndarray:
    """Drop an unnamed first column that counts the rows, if the rest has the usual width."""
    values, first = table.values, table.values[:, 0]
    if min(values.shape) < 2 or not contents.are_indices(first).all():
        return values
    steps, has_usual_width = np.diff(first.real), values.shape[1] == usual_width + 1
    if len(values) > 2 and first[0] in (0, 1) and (steps == 1).all():
        if has_usual_width:
            source.warn("the first column counts the rows, so it is read as an index, not values")
            return values[:, 1:]
        source.warn(f"the first column counts the rows, {_KEPT}")
    elif usual_width == 1 and not table.names and (steps > 0).all() and (values.real % 1).any():
        source.warn(f"the first column could be indices, {_KEPT}")
    return values


def _holds_triplets(source: Source, table: Table) -> bool:
    """Tell triplets from a dense table that happens to start with whole numbers."""
    count, width = table.values.shape
    if width not in (3, 4):
        return False
    valid = contents.are_indices(table.values[:, :2]).all(axis=1)
    if not valid.all():
        if width == 3 and count >= 10 and valid.mean() >= 0.9:
            cause = f"the other rows look like triplets, but this has no indices. {_SAY_LAYOUT}"
            raise source.error(cause, table.lines[valid.argmin()])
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
    # Only a pattern that a table of data would hardly have settles it.
    rows, columns = indices[int(_may_start_with_size(table)) :].T
    positions, mirrored = (rows << 31) + columns, (columns << 31) + rows
    has_diagonal = np.isin(indices[-len(rows) :], rows[rows == columns]).all()
    if len(np.unique(positions)) < len(positions):
        source.warn(f"it is read as triplets, and repeated positions are summed. {_SAY_LAYOUT}")
    elif table.names or not (has_diagonal or np.isin(mirrored, positions).all()):
        source.warn(f"it is read as triplets, but could be a dense table. {_SAY_LAYOUT}")
    return True


def _may_start_with_size(table: Table) -> bool:
    """Say whether the first row could be the rows, columns and entries of the triplets under it."""
    first, rest = table.values[0].real, table.values[1:, :2].real
    return len(rest) == first[2] > 0 and bool((rest <= first[:2]).all())


def _triplets(source: Source, table: Table) -> Any:
    values, lines = table.values, table.lines
    if values.shape[1] not in (3, 4):
        cause = "triplets need a row, a column and a value (or its real and imaginary parts)"
        raise source.error(cause, lines[0])
    if not (valid := contents.are_indices(values[:, :2]).all(axis=1)).all():
        cause = f"indices must be whole numbers from 0 to {LARGEST_DIMENSION}"
        raise source.error(cause, lines[valid.argmin()])
    indices = values[:, :2].real.astype(np.int64)
    base = int(indices.min() > 0)
    rows, columns = (indices.max(axis=0) + 1 - base).tolist()
    if _may_start_with_size(table):
        # As an entry, it would repeat a position, or lie alone beyond indices that count from 0.
        repeats = (indices[1:] == indices[0]).all(axis=1).any()
        if repeats if base else (indices[1:] < indices[0]).all():
            source.warn(f"line {lines[0]} is read as the size and the count of entries")
            rows, columns = indices[0].tolist()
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
