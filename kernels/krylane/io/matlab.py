"""MATLAB's .mat files up to version 7, with the SuiteSparse collection's `Problem` struct.

Level 5 is parsed here, since SciPy's compiled reader can crash the process on a damaged file.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from io import BytesIO
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.errors import InputError
from krylane.io import contents, named
from krylane.io.source import Source, most_bytes

_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
    16: "u1",
}  # fmt: skip
_ARRAY, _COMPRESSED = 14, 15
_STRUCT, _SPARSE, _NUMERIC = 2, 5, range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200

Element = tuple[int, memoryview]


def recognises(source: Source) -> bool:
    head = source.data[:128]
    return (head[126:] in (b"IM", b"MI") and 0 in head[124:126]) or _is_level_4(head)


def read(source: Source) -> contents.Contents:
    if source.data[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):
        raise source.error("MATLAB 7.3 (HDF5) files are not supported; save it with '-v7'")
    try:
        level_4 = _is_level_4(source.data[:20])
        arrays = _read_level_4(source) if level_4 else _Level5(source).variables()
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, StopIteration, struct.error, zlib.error):
        raise source.error("the MATLAB file is damaged or cut short") from None
    return named.choose(source, arrays)


def _is_level_4(head: bytes) -> bool:
    if len(head) < 20:
        return False
    # The thousands of the first number give the byte order: 0 for little-endian, 1 for big.
    order, first = (">", 1000) if int.from_bytes(head[:4]) // 1000 == 1 else ("<", 0)
    kind, rows, columns, imaginary, name_length = struct.unpack(order + "5i", head[:20])
    is_valid = min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < name_length < 65
    return is_valid and 0 <= kind - first < 53


def _read_level_4(source: Source) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(BytesIO(source.data), spmatrix=False)
    except Exception as error:  # SciPy raises many kinds
        raise ValueError from error
    return {name: array for name, array in variables.items() if array.dtype.kind in "biufc"}


class _Level5:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._order = "<" if source.data[126:128] == b"IM" else ">"

    def variables(self) -> dict[str, Any]:
        """Return the numeric variables, and the numeric fields of struct variables, by name."""
        found = []
        for kind, data in self._elements(memoryview(self._source.data)[128:]):
            if kind == _COMPRESSED:
                inflater = zlib.decompressobj()
                inflated = inflater.decompress(data, most_bytes())
                if not inflater.eof:
                    raise ValueError
                kind, data = next(self._elements(memoryview(inflated)))
            if kind != _ARRAY:
                raise ValueError
            found += self._arrays(data)
        return named.by_name(found)

    def _elements(self, data: memoryview) -> Iterator[Element]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(self._order + "II", data, at)
            if kind >> 16:  # a small element shares eight bytes with its tag
                kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(at, len(data)):
                raise ValueError
            yield kind, data[start : start + size]

    def _numbers(self, element: Element) -> np.ndarray:
        return np.frombuffer(element[1], self._order + _TYPES[element[0]])

    def _arrays(self, data: memoryview, field: str | None = None) -> list[tuple[str, Any]]:
        if not data:
            return []
        parts = self._elements(data)
        flags = int(self._integers(next(parts))[0])
        kind = flags & 0xFF
        if kind not in (_STRUCT, _SPARSE, *_NUMERIC):
            return []
        shape = tuple(self._integers(next(parts)).tolist())
        name = bytes(next(parts)[1]).decode("latin-1")
        contents.check_shape(self._source, shape)
        if kind == _STRUCT:
            return self._fields(parts) if field is None and math.prod(shape) == 1 else []
        if kind == _SPARSE:
            array = self._sparse(parts, shape, flags)
        else:
            array = self._values(parts, flags).reshape(shape, order="F")
        # The variable without a name is MATLAB's own workspace for objects.
        return [(field or name, array)] if field or name else []

    def _integers(self, element: Element) -> np.ndarray:
        return self._numbers(element).astype(np.int64, casting="same_kind")

    def _fields(self, parts: Iterator[Element]) -> list[tuple[str, Any]]:
        width, names = int(self._integers(next(parts))[0]), bytes(next(parts)[1])
        fields = (names[at : at + width].partition(b"\0")[0] for at in range(0, len(names), width))
        return [
            item
            for field, (_, data) in zip(fields, parts, strict=True)
            for item in self._arrays(data, field.decode("latin-1"))
        ]

    def _values(self, parts: Iterator[Element], flags: int) -> np.ndarray:
        if not flags & _COMPLEX:
            return self._numbers(next(parts))
        pairs = np.column_stack([self._numbers(next(parts)), self._numbers(next(parts))])
        return pairs.astype(float).view(complex)[:, 0]

    def _sparse(self, parts: Iterator[Element], shape: Any, flags: int) -> sp.coo_array:
        rows, pointers = self._integers(next(parts)), self._integers(next(parts))
        entries = int(pointers[-1])
        if len(shape) != 2 or len(pointers) != shape[1] + 1 or not 0 <= entries <= len(rows):
            raise ValueError
        values = np.ones(entries) if flags & _LOGICAL else self._values(parts, flags)[:entries]
        columns = contents.expand_pointers(self._source, pointers, entries)
        return contents.assemble(self._source, shape, rows[:entries], columns, values)
