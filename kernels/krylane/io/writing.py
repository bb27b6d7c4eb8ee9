"""Writing solutions: whole or not at all, and with every digit."""

import os
import secrets
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from krylane.errors import InputError
from krylane.inputs.checks import as_array
from krylane.io.source import FilePath


def write_vector(path: FilePath, x: Any) -> None:
    """Write a vector, or several columns, with every digit.

    An old file is replaced only once the new one is complete.

    Parameters
    ----------
    path : str or path
        Its suffix gives the format: .npy, .mtx, .csv, .txt, or .mat with the variable x.
    x : array_like, shape (n,) or (n, k)
        Real or complex.

    Raises
    ------
    InputError
        If the suffix is none of these, the folder cannot be written, or x has more axes.

    Examples
    --------
    >>> import krylane
    >>> krylane.write_vector("x.mtx", [0.1, 2.0])
    >>> krylane.read_vector("x.mtx").tolist()
    [0.1, 2.0]
    """
    check_destination(path)
    array = as_array("x", x, finite=False)
    if array.ndim not in (1, 2):
        raise InputError(f"x has shape {array.shape}, but must be a vector or several columns")
    with replacing(path) as file:
        _WRITERS[Path(path).suffix.lower()](file, array)


def check_destination(path: FilePath, suffixes: tuple[str, ...] = ()) -> None:
    """Refuse a path that cannot be written, before any work is spent on its content."""
    target, suffixes = Path(path), suffixes or tuple(_WRITERS)
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{target}: the name must end in one of {', '.join(suffixes)}")
    if os.path.isdir(target):
        raise InputError(f"{target}: this is a folder")
    if not os.path.isdir(target.parent):
        raise InputError(f"{target}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{target}: the folder {target.parent} is not writable")


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is complete and on disk."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f"{_partial_prefix(target)}-{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            if target.exists():
                partial.chmod(target.stat().st_mode)
            yield file
            file.flush()
            flush_to_disk(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def flush_to_disk(descriptor: int) -> None:
    """On macOS, fsync stops at the drive's cache. Not every file system there can do better."""
    with suppress(ImportError, AttributeError, OSError):
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # type: ignore[attr-defined, unused-ignore]
        return
    os.fsync(descriptor)


def remove_partials(folder: Path, targets: Iterable[Path]) -> None:
    """Remove what writers of `targets` left behind when they were killed."""
    prefixes = set(map(_partial_prefix, targets))
    for partial in folder.glob(".krylane-*.partial"):
        if partial.name.rpartition("-")[0] in prefixes:
            partial.unlink(missing_ok=True)


def _partial_prefix(target: Path) -> str:
    return f".krylane-{zlib.crc32(os.fsencode(target.name)):08x}"


def _columns(array: np.ndarray) -> np.ndarray:
    return array if array.ndim == 2 else array[:, None]


def _write_matrix_market(file: BinaryIO, array: np.ndarray) -> None:
    from scipy.io import mmwrite

    mmwrite(file, _columns(array), symmetry="general")


def _write_matlab(file: BinaryIO, array: np.ndarray) -> None:
    from scipy.io import savemat

    savemat(file, {"x": _columns(array)})


def _text_writer(separator: str) -> Callable[[BinaryIO, np.ndarray], None]:
    def write(file: BinaryIO, array: np.ndarray) -> None:
        for row in _columns(array):
            # repr gives the shortest digits that read back as the same number.
            file.write(f"{separator.join(repr(x).strip('()') for x in row.tolist())}\n".encode())

    return write


_WRITERS: dict[str, Callable[[BinaryIO, np.ndarray], None]] = {
    ".npy": np.save,
    ".mtx": _write_matrix_market,
    ".csv": _text_writer(","),
    ".txt": _text_writer(" "),
    ".mat": _write_matlab,
}
