"""Input validation: arrays and matrices are checked here, once, in linear time, and converted.

Kernels take canonical arrays: float64 or complex128, in native byte order, contiguous and finite.
An array that is already canonical is not copied, and nothing the caller owns is ever written to.
"""

from copy import copy
from numbers import Complex, Number, Real
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.errors import InputError

#: Kernels index with 32 unsigned bits, and share their index arrays with SciPy's signed ones.
LARGEST_DIMENSION = MOST_ENTRIES = 2**31 - 1
_PYDATA_CONVERSIONS = ("to_scipy_sparse", "to_coo")
_EMPTY_CSR, _EMPTY_CSC = sp.csr_array((0, 0)), sp.csc_array((0, 0))


def as_array(name: str, value: Any, *, real: bool = False, finite: bool = True) -> np.ndarray:
    """Return any array of numbers in canonical form, keeping its shape."""
    is_canonical = type(value) is np.ndarray and value.dtype == np.float64 and value.flags.carray
    array = value if is_canonical else _converted(name, value, real)
    if finite and (at := _first_not_finite(array)) is not None:
        raise InputError(
            f"{_entry(name, array, at)} is {array.flat[at]}; every entry must be finite"
        )
    return array


def as_vector(
    name: str, value: Any, length: int | None = None, *, real: bool = False, finite: bool = True
) -> np.ndarray:
    """Return a vector, given flat or as one column, in canonical form."""
    array = as_array(name, value, real=real, finite=finite)
    is_vector = array.ndim <= 1 or array.shape[1:] == (1,)
    if not is_vector or (length is not None and array.size != length):
        wanted = "a vector" if length is None else f"a vector of length {length}"
        raise InputError(f"{name} has shape {array.shape}, but must be {wanted}")
    return array.reshape(array.size)


def as_columns(name: str, value: Any, length: int) -> np.ndarray:
    """Return a vector or several columns as an array of `length` rows, in canonical form."""
    array = as_array(name, value)
    if array.ndim not in (1, 2) or len(array) != length:
        raise InputError(
            f"{name} has shape {array.shape}, but must have shape ({length},) or ({length}, k)"
        )
    return array if array.ndim == 2 else array[:, None]


def number_type(name: str, dtype: Any, *, real: bool = False) -> np.dtype:
    """Return the type in which values of `dtype` are computed with."""
    kind = np.dtype(dtype).kind
    if kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not values of type {np.dtype(dtype)}")
    if real and kind == "c":
        raise InputError(f"{name} must be real, not complex")
    return np.dtype(np.complex128 if kind == "c" else np.float64)


def is_sparse(value: Any) -> bool:
    """Say whether this is a sparse array of SciPy or of pydata/sparse."""
    return sp.issparse(value) or any(hasattr(type(value), way) for way in _PYDATA_CONVERSIONS)


def is_matrix_free(value: Any) -> bool:
    """Say whether a matrix is known by its products alone, as a `LinearOperator` is."""
    return hasattr(value, "matvec") and hasattr(value, "shape")


def as_indices(name: str, value: Any, n: int) -> np.ndarray:
    """Return a list of distinct unknowns among n."""
    array = np.asarray(value)
    is_float = array.dtype.kind == "f" and np.isfinite(array).all()
    if array.ndim != 1 or not (array.dtype.kind in "iu" or (is_float and not (array % 1).any())):
        raise InputError(f"{name} must be a flat list of whole numbers, and not a mask")
    if len(outside := array[(array < 0) | (array >= n)]):
        raise InputError(f"{name} holds {outside[0]:.0f}, but the unknowns go from 0 to {n - 1}")
    if (counts := np.bincount(array := array.astype(np.intp))).max(initial=0) > 1:
        raise InputError(f"{name} holds {counts.argmax()} twice")
    return array


def as_csr(name: str, value: Any) -> sp.csr_array:
    """Return a sparse or dense matrix as valid CSR with int32 indices and canonical values.

    Columns may still be unsorted or repeated. The result may share memory with the caller's
    matrix, so never tidy it in place.
    """
    if not is_sparse(value):
        value = as_array(name, value)
    if value.ndim != 2:
        raise InputError(f"{name} has shape {value.shape}, but must be a matrix")
    if is_sparse(value) and not sp.issparse(value):
        value = _from_pydata(name, value)
    check_size(name, value.shape, value.nnz if _is_format(value, "coo") else 0)
    if isinstance(value, np.ndarray):
        return _from_dense(name, value)
    dtype = number_type(name, value.dtype)
    # SciPy's conversions trust the indices, so these are checked first.
    if _is_format(value, "csr", "csc", "bsr"):
        _check_compressed(name, value)
    elif _is_format(value, "coo"):
        _check_coordinates(name, value)
    elif _is_format(value, "lil") and list(map(len, value.rows)) != list(map(len, value.data)):
        raise InputError(f"{name}.rows and {name}.data have lists of different lengths")
    if not _is_format(value, "csr"):
        # Convert the values first: repeated entries are summed, which small integers overflow.
        was_checked = _is_format(value, "csc", "bsr", "coo")
        value = sp.csr_array(value if value.dtype == dtype else _with_values_as(value, dtype))
        if not was_checked:
            _check_compressed(name, value)
    entries = int(value.indptr[-1])
    check_size(name, value.shape, entries)
    matrix = csr_from_arrays(
        as_array(name, value.data[:entries], finite=False),
        _writeable_view(np.require(value.indices[:entries], np.int32, ["C", "A"])),
        _writeable_view(np.require(value.indptr, np.int32, ["C", "A"])),
        value.shape,
    )
    if (at := _first_not_finite(matrix.data)) is not None:
        place = f"{_row_of(matrix.indptr, at)}, {matrix.indices[at]}"
        raise InputError(f"{name}[{place}] is {matrix.data[at]}; every entry must be finite")
    return matrix


def _from_dense(name: str, array: np.ndarray) -> sp.csr_array:
    """An array without zeros is its own list of values, so only its indices are made."""
    is_entry = array != 0
    lengths = np.count_nonzero(is_entry, axis=1)
    check_size(name, array.shape, entries := int(lengths.sum()))
    indptr = np.append(0, np.cumsum(lengths)).astype(np.int32)
    columns = np.broadcast_to(np.arange(array.shape[1], dtype=np.int32), array.shape)
    if entries == array.size:
        return csr_from_arrays(array.reshape(-1), columns.flatten(), indptr, array.shape)
    return csr_from_arrays(array[is_entry], columns[is_entry], indptr, array.shape)


def csr_from_arrays(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, shape: tuple[int, int]
) -> sp.csr_array:
    """Put arrays into SciPy's container as they are: no copy, and no check until `as_csr`."""
    return _filled(_EMPTY_CSR, shape, data, indices, indptr)


def transpose_of_csr(matrix: sp.csr_array) -> sp.csc_array:
    """Return `matrix.T` for what `as_csr` returned, without SciPy's checks of it."""
    return _filled(_EMPTY_CSC, matrix.shape[::-1], matrix.data, matrix.indices, matrix.indptr)


def copy_of_csr(matrix: sp.csr_array) -> sp.csr_array:
    """Copy what `as_csr` returned, without SciPy's checks of it."""
    return csr_from_arrays(
        matrix.data.copy(), matrix.indices.copy(), matrix.indptr.copy(), matrix.shape
    )


def same_pattern(A: Any, B: Any) -> bool:
    """Say whether both are matrices from `as_csr` that differ in their values alone."""
    if not (sp.issparse(A) and sp.issparse(B) and A.dtype == B.dtype):
        return False
    return all(
        ours is theirs or np.array_equal(ours, theirs)
        for ours, theirs in ((A.indptr, B.indptr), (A.indices, B.indices))
    )


def asks_to_stop(answer: Any) -> bool:
    """Only True stops a solve: a callback may well return what a print or a write gave it."""
    return answer is True or answer is np.True_


def check_size(name: str, shape: tuple[int, ...], entries: int = 0) -> None:
    """Refuse a matrix that the kernels cannot index."""
    if max(shape) > LARGEST_DIMENSION or entries > MOST_ENTRIES:
        raise InputError(
            f"{name} has shape {shape} and {entries} entries; one process takes at most "
            f"{LARGEST_DIMENSION} rows, columns and entries"
        )


def _filled(empty: Any, shape: tuple[int, int], *arrays: np.ndarray) -> Any:
    matrix = copy(empty)  # SciPy's constructor takes as long as a small solve's iterations
    matrix._shape = (int(shape[0]), int(shape[1]))
    matrix.data, matrix.indices, matrix.indptr = arrays
    return matrix


def _converted(name: str, value: Any, real: bool) -> np.ndarray:
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill or remove them")
    try:
        array = np.asarray(value.todense() if is_sparse(value) else value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype == object:
        array = _from_objects(name, array)
    dtype = number_type(name, array.dtype, real=real)
    with np.errstate(over="ignore"):
        return _writeable_view(np.require(array, dtype, ["C", "A"]))


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    """Convert Python numbers, as NumPy holds a pandas frame with columns of several types."""
    kinds = set(map(type, array.flat))
    if others := {kind for kind in kinds if not issubclass(kind, Number | np.bool_)}:
        at, item = next((at, item) for at, item in enumerate(array.flat) if type(item) in others)
        cause = f"{name} must hold numbers, but {_entry(name, array, at)} is {item!r:.80}"
        if callable(item) or hasattr(item, "solve"):
            cause += (
                ". To use a function, or the solve of a factorisation, as a matrix or a "
                "preconditioner, wrap it: scipy.sparse.linalg.LinearOperator(shape, function)"
            )
        raise InputError(cause)
    is_complex = any(issubclass(kind, Complex) and not issubclass(kind, Real) for kind in kinds)
    try:
        return array.astype(complex if is_complex else float)
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{name} does not fit in double precision: {error}") from None


def _from_pydata(name: str, matrix: Any) -> Any:
    if (fill := getattr(matrix, "fill_value", 0)) != 0:
        raise InputError(f"{name} has the fill value {fill}; a sparse matrix must have 0")
    return (matrix if hasattr(matrix, "to_scipy_sparse") else matrix.to_coo()).to_scipy_sparse()


def _entry(name: str, array: np.ndarray, at: int) -> str:
    place = ", ".join(str(index) for index in np.unravel_index(at, array.shape))
    return f"{name}[{place}]" if place else name


def _is_format(value: Any, *formats: str) -> bool:
    return sp.issparse(value) and value.format in formats


def _with_values_as(matrix: Any, dtype: np.dtype) -> Any:
    if _is_format(matrix, "coo"):
        return sp.coo_array((matrix.data.astype(dtype), matrix.coords), shape=matrix.shape)
    converted = matrix.copy()
    if _is_format(matrix, "csc", "bsr"):
        converted.data = converted.data.astype(dtype)
    return converted


def _check_compressed(name: str, matrix: Any) -> None:
    block = matrix.blocksize if matrix.format == "bsr" else (1, 1)
    lines, width = (size // step for size, step in zip(matrix.shape, block, strict=True))
    line, across = "row", "column"
    if matrix.format == "csc":
        lines, width, line, across = width, lines, across, line
    indptr, indices = np.asarray(matrix.indptr), np.asarray(matrix.indices)
    for label, array in (("indptr", indptr), ("indices", indices)):
        if array.ndim != 1 or array.dtype.kind not in "iu":
            raise InputError(f"{name}.{label} must be a flat array of integers")
    if len(indptr) != lines + 1 or indptr[0] != 0:
        raise InputError(f"{name}.indptr must start at 0 and have {lines + 1} entries")
    if (falls := indptr[1:] < indptr[:-1]).any():
        raise InputError(f"{name}.indptr falls at {line} {falls.argmax()}; it must never decrease")
    if np.ndim(matrix.data) != (3 if matrix.format == "bsr" else 1):
        raise InputError(f"{name}.data has shape {np.shape(matrix.data)}, unlike its indices")
    if len(indices) != len(matrix.data) or indptr[-1] > len(indices):
        raise InputError(
            f"{name}.indptr counts {indptr[-1]} entries, but {name} has {len(indices)} indices "
            f"and {len(matrix.data)} values"
        )
    if (at := _first_outside(indices[: indptr[-1]], width)) is not None:
        raise InputError(
            f"{name} has {across} index {indices[at]} in {line} {_row_of(indptr, at)}; "
            f"indices run from 0 to {width - 1}"
        )


def _check_coordinates(name: str, matrix: Any) -> None:
    for label, indices, size in zip(("row", "column"), matrix.coords, matrix.shape, strict=True):
        if (at := _first_outside(indices, size)) is not None:
            raise InputError(
                f"{name} has {label} index {indices[at]} at entry {at}; "
                f"indices run from 0 to {size - 1}"
            )


def _first_outside(indices: np.ndarray, size: int) -> int | None:
    # Seen as unsigned, a negative index is a huge one, so one pass tests both ends.
    wide = indices if indices.itemsize >= 4 else indices.astype(np.int32)
    unsigned = wide.view(wide.dtype.str.replace("i", "u"))
    if unsigned.size == 0 or unsigned.max() < size:
        return None
    return int((unsigned >= size).argmax())


def _first_not_finite(array: np.ndarray) -> int | None:
    # A sum is finite only if every term is, and needs no array of flags.
    with np.errstate(all="ignore"):
        if np.isfinite(np.einsum("i->", array.reshape(-1))):
            return None
    bad = ~np.isfinite(array)
    return int(bad.argmax()) if bad.any() else None


def _row_of(indptr: np.ndarray, entry: int) -> int:
    return int(np.searchsorted(indptr, entry, side="right")) - 1


def _writeable_view(array: np.ndarray) -> np.ndarray:
    """Return a view that is not marked read-only, though it is never written to.

    To Numba a read-only array is a type of its own, for which each kernel would be compiled again.
    """
    if array.flags.writeable:
        return array
    interface = dict(array.__array_interface__, data=(array.ctypes.data, False))
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
