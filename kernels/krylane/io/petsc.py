"""PETSc's binary files: a matrix, a vector, or a matrix and then its right-hand side.

They do not state their number type, so it is taken to be the one with which each object ends
where the next begins, or the file ends. Single-precision complex looks like double-precision real.
"""

from typing import Any

import numpy as np

from krylane.io import contents
from krylane.io.source import Source

_VECTOR, _MATRIX = 1211214, 1211216
_CLASSES = range(1211211, 1211230)
_DENSE = -1


def recognises(source: Source) -> bool:
    return _index_type(source) is not None


def read(source: Source) -> contents.Contents:
    readings = []
    for scalar in (">f8", ">f4", ">c16"):
        try:
            readings.append(_Stream(source, scalar).objects())
        except _Misfit:
            continue
    # Without any values, every type fits and gives the same result.
    if not readings or (len(readings) > 1 and any(each[-1].size for each in readings[0])):
        raise source.error(
            "the number type of this PETSc file cannot be told: it is cut short, or was not "
            "written in single, double or double complex precision"
        )
    arrays = [_build(source, *each) for each in readings[0][:2]]
    has_rhs = len(arrays) == 2 and (arrays[0].ndim, arrays[1].ndim) == (2, 1)
    return contents.Contents(arrays[0], arrays[1] if has_rhs else None)


def _index_type(source: Source) -> str | None:
    for size in (4, 8):
        if len(source.data) >= size and int.from_bytes(source.data[:size]) in (_VECTOR, _MATRIX):
            return f">i{size}"
    return None


def _build(source: Source, shape: Any, lengths: Any, columns: Any, values: np.ndarray) -> Any:
    contents.check_shape(source, shape)
    if lengths is None:
        return values.reshape(shape)
    rows = contents.expand_pointers(source, np.append(0, np.cumsum(lengths)), len(values))
    return contents.assemble(source, shape, rows, columns, values)


class _Misfit(Exception):
    """The file does not divide into objects with this number type."""


class _Stream:
    def __init__(self, source: Source, scalar: str) -> None:
        self._data, self._at = source.data, 0
        self._index, self._scalar = np.dtype(_index_type(source)), np.dtype(scalar)

    def objects(self) -> list[tuple[Any, ...]]:
        """List the leading vectors and matrices as shape, row lengths, columns and values."""
        found: list[tuple[Any, ...]] = []
        while self._at < len(self._data):
            (kind,) = self._take(self._index, 1).tolist()
            if kind not in _CLASSES:
                raise _Misfit
            if kind == _VECTOR:
                (length,) = self._take(self._index, 1).tolist()
                found.append(((length,), None, None, self._take(self._scalar, length)))
            elif kind == _MATRIX:
                found.append(self._matrix())
            else:
                break
        return found

    def _matrix(self) -> tuple[Any, ...]:
        rows, columns, entries = self._take(self._index, 3).tolist()
        if entries == _DENSE:
            return (rows, columns), None, None, self._take(self._scalar, rows * columns)
        lengths, indices = self._take(self._index, rows), self._take(self._index, entries)
        return (rows, columns), lengths, indices, self._take(self._scalar, entries)

    def _take(self, dtype: np.dtype, count: int) -> np.ndarray:
        start, self._at = self._at, self._at + count * dtype.itemsize
        if count < 0 or self._at > len(self._data):
            raise _Misfit
        return np.frombuffer(self._data, dtype, count, start)
