"""NumPy's .npy, and .npz from `numpy.savez` or `scipy.sparse.save_npz`. No pickle is loaded."""

import math
import warnings
from collections.abc import Mapping
from io import BytesIO
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from krylane.inputs.checks import as_csr, csr_from_arrays
from krylane.io import contents, named
from krylane.io.source import Source


def recognises(source: Source) -> bool:
    return source.data[:6] == npy.MAGIC_PREFIX


def read_array(source: Source) -> np.ndarray:
    """Return a view of the file's bytes, having checked that they are as many as it claims."""
    header = BytesIO(source.data[: 1 << 16])
    try:
        with warnings.catch_warnings(action="ignore"):
            old = npy.read_magic(header) == (1, 0)
            read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, fortran, dtype = read_header(header)
    except Exception as error:  # NumPy's header parser raises many kinds
        raise source.error(f"the .npy header is damaged ({error!s:.80})") from None
    if dtype.hasobject:
        raise source.error("it holds pickled Python objects, which are never loaded")
    contents.check_shape(source, (*shape, 0))
    count, present = math.prod(shape), len(source.data) - header.tell()
    if count * dtype.itemsize != present:
        cause = f"the header promises {count * dtype.itemsize} bytes, but there are {present}"
        raise source.error(cause)
    try:
        array = np.frombuffer(source.data, dtype, count, header.tell())
        return array.reshape(shape, order="F" if fortran else "C")
    except ValueError:
        raise source.error(f"it holds no array of numbers (type {dtype}, shape {shape})") from None


def read_archive(source: Source, members: Mapping[str, Source]) -> contents.Contents:
    arrays = {name.removesuffix(".npy"): read_array(member) for name, member in members.items()}
    if not {"data", "shape"} <= arrays.keys():
        return named.choose(source, {n: a for n, a in arrays.items() if a.dtype.kind in "biufc"})
    try:
        return contents.Contents(_sparse(source, arrays), named.right_hand_side(arrays))
    except KeyError as missing:
        raise source.error(f"the sparse matrix lacks its array {missing}") from None
    except (ValueError, TypeError, IndexError, OverflowError) as error:
        cause = str(error).removeprefix(f"{source.name}: ")
        raise source.error(f"the sparse matrix is damaged: {cause}") from None


def _sparse(source: Source, arrays: dict[str, np.ndarray]) -> Any:
    layout = arrays["format"].astype(str).item()
    shape: Any = tuple(_whole(arrays["shape"]).tolist())
    values = contents.as_doubles(source, arrays["data"])
    contents.check_shape(source, shape)
    if len(shape) != 2:
        raise ValueError(f"its shape is {shape}")
    contents.check_claimed_size(source, shape[0], values.size + arrays.get("indptr", values).size)
    if layout == "coo":
        rows, columns = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
        return contents.assemble(source, shape, _whole(rows), _whole(columns), values)
    if layout == "dia":
        offsets = np.clip(_whole(arrays["offsets"]), -shape[0], shape[1])
        return sp.dia_array((values, offsets), shape=shape).tocsr()
    indices, indptr = (np.require(_whole(arrays[n]), None, "W") for n in ("indices", "indptr"))
    parts = values, indices, indptr
    if layout == "csr":
        return as_csr("A", csr_from_arrays(*parts, shape))
    if layout not in ("csc", "bsr") or 0 in values.shape[1:]:
        raise ValueError(f"its format {layout!r:.20} or its block size is unknown")
    return as_csr("A", (sp.csc_array if layout == "csc" else sp.bsr_array)(parts, shape=shape))


def _whole(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "iu" or array.ndim != 1:
        raise ValueError("its indices and its shape must be flat arrays of integers")
    return array
