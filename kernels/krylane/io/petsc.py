"""PETSc's binary files: a matrix, a vector, or a matrix and then its right-hand side.

They do not state their number type, so it is taken to be the one with which the first object ends
where the next begins, or the file ends. Single-precision complex is as long as a real double, and
quadruple precision as a complex one, so there the values themselves are examined.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from krylane.io import contents
from krylane.io.source import Source

_VECTOR, _MATRIX = 1211214, 1211216
_CLASSES = range(1211211, 1211230)
_DENSE = -1
_SAMPLE = 1000


class _Object(NamedTuple):
    shape: Any
    values: np.ndarray
    lengths: Any = None
    columns: Any = None


class _Overrun(Exception):
    """An object does not fit in the file with this number type."""


def recognises(source: Source) -> bool:
    return _index_type(source) is not None


def read(source: Source) -> contents.Contents:
    followed, ended = [], []
    for scalar in (">f8", ">f4", ">c16"):
        stream = _Stream(source, scalar)
        with suppress(_Overrun):
            first = stream.next_object()
            if stream.at_end():
                ended.append((stream, first))
            elif stream.next_class() in _CLASSES:
                followed.append((stream, first))
    # A size may match by chance, but a class number hardly does. With no values, any type serves.
    fitting = followed or ended
    if not fitting or (len(fitting) > 1 and fitting[0][1].values.size):
        raise source.error(
            "the number type of this PETSc file cannot be told: it is cut short, or was not "
            "written in single, double or double complex precision"
        )
    stream, first = fitting[0]
    _check_number_type(source, first.values)
    if len(first.shape) == 1 or stream.next_class() != _VECTOR:
        return contents.Contents(_build(source, first))
    try:
        return contents.Contents(_build(source, first), _build(source, stream.next_object()))
    except _Overrun:
        raise source.error("the file ends within its right-hand side") from None


def _check_number_type(source: Source, values: np.ndarray) -> None:
    """Refuse doubles that are plainly another type of the same length; warn if they may be."""
    sample = values[:: len(values) // _SAMPLE + 1]
    sample = sample[sample != 0]
    if not sample.size or values.itemsize == 4:
        return
    with np.errstate(all="ignore"):
        if values.dtype.kind == "c":
            other, plain = "quadruple precision", False
            # The wider exponent squeezes all sizes from 0.004 to 100,000 into this range.
            possible = bool(((abs(sample.real) > 1.4) & (abs(sample.real) < 4)).all())
        else:
            other, (possible, plain) = "single-precision complex", _like_single_complex(sample)
    cause = "the number type of this PETSc file cannot be told: its values look like " + other
    if plain:
        raise source.error(f"{cause}, which is not read. Save it in double precision")
    if possible:
        source.warn(f"{cause}, but are read in double precision. If that is wrong, convert it")


def _like_single_complex(doubles: np.ndarray) -> tuple[bool, bool]:
    """Say whether these may be pairs of singles, and whether they plainly are.

    The right reading has the shorter description: a misreading has many digits and wild exponents.
    """
    words = np.unique(doubles.view(">u8")).astype(">u8")
    doubles, singles = words.view(">f8"), words.view(">f4")
    real, imaginary = singles[::2], singles[1::2]
    saving = _bits(doubles) - _bits(real) - _bits(imaginary)
    if not imaginary.any():
        # A double's digits seldom end just where a single's do, unless it is a whole number.
        is_whole = not (doubles % 1).any() and abs(doubles).max() < 2**53
        cut_off = np.mean((words >> 32) & 3 > 0) >= 0.5 and not is_whole
        return bool(cut_off or (saving > 2 and not (real % 1).any())), False
    # The last bits of a double, read as a single, have any size, or are not a number.
    sizes = np.unique(abs(imaginary[imaginary != 0])) / (np.median(abs(real)) or 1)
    possible = bool(((sizes > 1e-18) & (sizes < 1e12)).all()) and saving > 5
    return possible, possible and saving > 100 and sizes.size >= 32


def _bits(values: np.ndarray) -> float:
    """Estimate the bits that describe the distinct magnitudes: decimal digits, and exponents."""
    magnitudes = np.unique(abs(values[np.isfinite(values) & (values != 0)]))
    if not magnitudes.size:
        return 0.0
    fractions, exponents = np.frexp(magnitudes)
    # Multiples by a power of two, as in a stencil, share their digits.
    distinct = magnitudes[np.unique(fractions, return_index=True)[1]]
    digits = sum(len(np.format_float_scientific(x).partition("e")[0]) - 1 for x in distinct)
    middle = np.median(exponents)
    return float(3.3 * digits + 2 * np.log2(1 + abs(exponents - middle)).sum() + abs(middle) / 8)


def _index_type(source: Source) -> str | None:
    for size in (4, 8):
        if len(source.data) >= size and int.from_bytes(source.data[:size]) in (_VECTOR, _MATRIX):
            return f">i{size}"
    return None


def _build(source: Source, stored: _Object) -> Any:
    contents.check_shape(source, stored.shape)
    if stored.lengths is None:
        return stored.values.reshape(stored.shape)
    pointers = np.append(0, np.cumsum(stored.lengths))
    rows = contents.expand_pointers(source, pointers, len(stored.values))
    return contents.assemble(source, stored.shape, rows, stored.columns, stored.values)


class _Stream:
    def __init__(self, source: Source, scalar: str) -> None:
        self._data, self._at = source.data, 0
        self._index, self._scalar = np.dtype(_index_type(source)), np.dtype(scalar)

    def at_end(self) -> bool:
        return self._at == len(self._data)

    def next_class(self) -> int:
        return int.from_bytes(self._data[self._at : self._at + self._index.itemsize])

    def next_object(self) -> _Object:
        kind, rows = self._take(self._index, 2).tolist()
        if kind == _VECTOR:
            return _Object((rows,), self._take(self._scalar, rows))
        columns, entries = self._take(self._index, 2).tolist()
        if entries == _DENSE:
            return _Object((rows, columns), self._take(self._scalar, rows * columns))
        lengths, indices = self._take(self._index, rows), self._take(self._index, entries)
        return _Object((rows, columns), self._take(self._scalar, entries), lengths, indices)

    def _take(self, dtype: np.dtype, count: int) -> np.ndarray:
        start, self._at = self._at, self._at + count * dtype.itemsize
        if count < 0 or self._at > len(self._data):
            raise _Overrun
        return np.frombuffer(self._data, dtype, count, start)
