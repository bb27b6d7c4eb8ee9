"""Reading a range of rows from an uncompressed .npz or .npy file, and nothing else of it."""

import math
import struct
import zipfile
from typing import BinaryIO

import numpy as np
import scipy.sparse as sp

from krylane.errors import InputError
from krylane.inputs.checks import as_csr, csr_from_arrays
from krylane.io.named import RHS_NAMES

_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def share(length: int, part: int, parts: int) -> slice:
    """Return one of `parts` nearly equal ranges, which cut no node of two or three unknowns."""
    step = math.gcd(length, 6)
    return slice(*(length // step * k // parts * step for k in (part, part + 1)))


def read_matrix_share(path: str, part: int, parts: int) -> tuple[sp.csr_array, int] | None:
    """Return a share of a matrix's rows and the count of all, if it is CSR in an uncompressed .npz.

    For any other file, a broken one included, it returns None: the whole reader then has its say.
    """
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as archive:

            def read(name: str, rows: slice = slice(None)) -> np.ndarray:
                member = archive.getinfo(f"{name}.npy")
                if member.compress_type != zipfile.ZIP_STORED:
                    raise ValueError("compressed")
                file.seek(member.header_offset + 26)  # the lengths of the name and the extra field
                file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
                return _read_rows(file, member.file_size, rows)

            if read("format").astype(str).tolist() != ["csr"]:
                return None
            count, width = map(int, read("shape"))
            rows = share(count, part, parts)
            indptr = read("indptr", slice(rows.start, rows.stop + 1))
            entries = slice(int(indptr[0]), int(indptr[-1]))
            arrays = (read("data", entries), read("indices", entries), indptr - indptr[0])
    except (OSError, ValueError, TypeError, LookupError, struct.error, zipfile.BadZipFile):
        return None
    try:
        return as_csr("A", csr_from_arrays(*arrays, (rows.stop - rows.start, width))), count
    except InputError as error:
        raise InputError(f"{path}, counting rows from {rows.start}: {error}") from None


def holds_rhs(path: str) -> bool:
    """Say whether this is a .npz with a right-hand side, which only the whole reader takes."""
    try:
        with zipfile.ZipFile(path) as archive:
            return any(f"{name}.npy" in archive.namelist() for name in RHS_NAMES)
    except (OSError, ValueError, zipfile.BadZipFile):
        return False


def read_vector_share(path: str, length: int, rows: slice) -> np.ndarray | None:
    """Return these rows of a valid .npy file with `length` rows, or None for any other file."""
    try:
        with open(path, "rb") as file:
            size = file.seek(0, 2)
            file.seek(0)
            values = _read_rows(file, size, rows, length)
        return values if np.isfinite(values).all() else None
    except (OSError, ValueError, TypeError, LookupError):
        return None


def _read_rows(file: BinaryIO, size: int, rows: slice, length: int | None = None) -> np.ndarray:
    shape, by_column, dtype = _HEADERS[np.lib.format.read_magic(file)](file)
    count, *others = shape or (1,)
    width = math.prod(others)
    fits = count * width * dtype.itemsize <= size and length in (None, count)
    if dtype.hasobject or (by_column and width > 1) or not fits:
        raise ValueError("not rows of numbers")
    start, stop, _ = rows.indices(count)
    file.seek(start * width * dtype.itemsize, 1)
    values = np.fromfile(file, dtype, max(stop - start, 0) * width)
    return values.reshape(max(stop - start, 0), *(others if width > 1 else ()))
