"""What a file holds, and the checks that every format's entries go through."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from krylane.inputs.checks import LARGEST_DIMENSION
from krylane.io.source import Source

#: Gives the line of the entry at a position, where the format has lines.
Locate = Callable[[int], int | None]

# A sparse file's size is a mere claim, yet each row costs memory. These bound the empty rows.
FREE_ROWS = 10_000_000
ROWS_AN_ENTRY = 100


class Contents(NamedTuple):
    """A file's main array, sparse or dense, and the right-hand side that came with it."""

    array: Any
    rhs: Any = None


def no_line(entry: int) -> None:
    return None


def check_shape(source: Source, shape: tuple[int, ...], line: int | None = None) -> None:
    if min(shape) < 0 or max(shape) > LARGEST_DIMENSION:
        size = " x ".join(f"{length}"[:30] for length in shape)
        raise source.error(f"the size {size} is outside 0 to {LARGEST_DIMENSION}", line)


def check_claimed_size(source: Source, places: int, entries: int, what: str = "rows") -> None:
    """Refuse to allocate `places` for far fewer entries."""
    if places > FREE_ROWS + ROWS_AN_ENTRY * entries:
        raise source.error(
            f"it claims {places} {what} for only {entries} entries; the size or an index is wrong"
        )


def check_finite(source: Source, values: np.ndarray, locate: Locate = no_line) -> None:
    """Refuse NaN and infinity. `locate` takes an index along the first axis."""
    finite = np.isfinite(values)
    if not finite.all():
        place = np.unravel_index(finite.argmin(), values.shape)
        line = locate(int(place[0]))
        at = "" if line else f" at [{', '.join(map(str, place))}]"
        raise source.error(
            f"the value{at} is {values[place]}; values must be finite in double precision", line
        )


def are_indices(values: np.ndarray) -> np.ndarray:
    whole = values == np.floor(values.real)
    return whole & (values.real >= 0) & (values.real <= LARGEST_DIMENSION)


def are_few_integers(values: np.ndarray) -> bool:
    """Say whether these are so few, and whole, that they may match a pattern by chance."""
    return len(values) < 10 and not (values.real % 1).any()


def check_indices(
    source: Source, what: str, indices: np.ndarray, size: int, base: int, locate: Locate
) -> None:
    if indices.size and (indices.min() < base or indices.max() >= size + base):
        entry = int(((indices < base) | (indices >= size + base)).argmax())
        raise source.error(
            f"{what} index {indices[entry]} is outside {base} to {size + base - 1}", locate(entry)
        )


def expand_pointers(source: Source, pointers: np.ndarray, entries: int) -> np.ndarray:
    """Return the row (or column) of each entry, from where each starts, counted from zero."""
    lengths: np.ndarray = np.diff(pointers.astype(np.int64))
    if not len(pointers) or pointers[0] != 0 or pointers[-1] != entries or (lengths < 0).any():
        raise source.error(
            f"the pointers must rise from the first to the last of {entries} entries"
        )
    return np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)


def assemble(
    source: Source,
    shape: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    *,
    base: int = 0,
    symmetry: str = "general",
    locate: Locate = no_line,
) -> sp.coo_array:
    """Check a file's entries and return the whole matrix. The index arrays may be overwritten."""
    check_shape(source, shape)
    check_indices(source, "row", rows, shape[0], base, locate)
    check_indices(source, "column", columns, shape[1], base, locate)
    check_finite(source, values, locate)
    rows, columns = (np.require(each, np.int32, ["C", "W"]) for each in (rows, columns))
    if base:
        rows -= base
        columns -= base
    values = as_doubles(source, values)
    if symmetry != "general":
        _check_triangle(source, shape, rows, columns, symmetry, locate)
        off = rows != columns
        check_diagonal(source, values[~off], symmetry)
        values = np.concatenate([values, mirrored(values[off], symmetry)])
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
    return sp.coo_array((values, (rows, columns)), shape=shape)


def as_doubles(source: Source, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biufc":
        raise source.error(f"it holds values of type {values.dtype}, not numbers")
    return np.require(values, complex if values.dtype.kind == "c" else float, ["W", "A"])


def mirrored(values: np.ndarray, symmetry: str) -> np.ndarray:
    if symmetry == "hermitian":
        return values.conj()
    return -values if symmetry == "skew-symmetric" else values


def check_diagonal(source: Source, diagonal: np.ndarray, symmetry: str) -> None:
    if (diagonal != mirrored(diagonal, symmetry)).any():
        source.warn(f"no {symmetry} matrix has this diagonal; it is kept as written")


def warn_of_one_triangle(source: Source, matrix: sp.coo_array, advice: str) -> None:
    if matrix.shape[0] == matrix.shape[1]:
        below, above = (matrix.row > matrix.col).any(), (matrix.row < matrix.col).any()
        if below != above:
            source.warn(
                f"only the {'lower' if below else 'upper'} triangle has entries, so it is read "
                f"as a triangular matrix. If it is symmetric, {advice}"
            )


def _check_triangle(
    source: Source,
    shape: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    symmetry: str,
    locate: Locate,
) -> None:
    if shape[0] != shape[1]:
        raise source.error(f"a {symmetry} matrix must be square, not {shape[0]} x {shape[1]}")
    below, above = rows > columns, rows < columns
    if not (below.any() and above.any()):
        return
    pairs = np.maximum(rows, columns).astype(np.int64) * shape[0] + np.minimum(rows, columns)
    twice = above & np.isin(pairs, pairs[below])
    if twice.any():
        entry = int(twice.argmax())
        row, column = rows[entry] + 1, columns[entry] + 1
        raise source.error(
            f"it is marked {symmetry} but stores both triangles: ({row}, {column}) and "
            f"({column}, {row}). Keep one triangle, or mark it general",
            locate(entry),
        )
