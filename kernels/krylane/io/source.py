"""A file's bytes, unpacked, with its name for messages."""

import bz2
import gzip
import inspect
import lzma
import mmap
import os
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from io import BytesIO
from pathlib import Path
from typing import Any

from krylane.errors import InputError
from krylane.runtime import memory

FilePath = str | os.PathLike[str]

#: Files are read and parsed in pieces of this many bytes.
PIECE = 1 << 22
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}


class Listener:
    """Receives a reader's progress and warnings. This one warns at the user's own line."""

    def opening(self, name: str) -> None:
        """Called before a file is read."""

    def progress(self, fraction: float) -> None:
        """Called with the share of the current pass over the file that is done."""

    def doubt(self, message: str) -> None:
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").startswith("krylane."):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, UserWarning, stacklevel=level)


class _Mapped(mmap.mmap):
    def seekable(self) -> Any:  # zipfile asks, and mmap answers only from Python 3.13
        return True


@dataclass(frozen=True)
class Source:
    name: str
    data: bytes | mmap.mmap
    listener: Listener

    def stream(self) -> Any:
        """Return the content as a file at its start, without copying it."""
        if isinstance(self.data, bytes):
            return BytesIO(self.data)
        self.data.seek(0)
        return self.data

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.name}{'' if line is None else f', line {line}'}: {cause}")

    def warn(self, doubt: str) -> None:
        self.listener.doubt(f"{self.name}: {doubt}")

    def report(self, fraction: float) -> None:
        self.listener.progress(fraction)


def open_source(path: FilePath, listener: Listener) -> Source:
    """Return the content of a plain or compressed file, or of a pipe."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {path!r:.80}")
    name = os.fspath(path)
    listener.opening(name)
    try:
        with open(name, "rb") as file:
            if os.fstat(file.fileno()).st_size > 4 * PIECE:
                data: bytes | mmap.mmap = _Mapped(file.fileno(), 0, access=mmap.ACCESS_READ)
            else:
                data = read_bounded(name, file)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{name}: no such file{_nearest_file(Path(name))}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: {getattr(error, 'strerror', None) or error}") from None
    return decompressed(Source(name, data, listener))


def decompressed(source: Source) -> Source:
    opener = next((o for m, o in _DECOMPRESSORS.items() if source.data[: len(m)] == m), None)
    if opener is None:
        return source
    packed, size = source.stream(), len(source.data)
    try:
        with opener(packed) as file:
            data = read_bounded(source.name, file, lambda: source.report(packed.tell() / size))
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise source.error(f"the compressed data is damaged or cut short ({error})") from None
    return replace(source, data=data)


def read_bounded(name: str, file: Any, on_piece: Callable[[], None] = lambda: None) -> bytes:
    """Read a stream to its end, unless it would exhaust the memory."""
    content, limit = BytesIO(), most_bytes()
    while piece := file.read(PIECE):
        content.write(piece)
        on_piece()
        if content.tell() > limit:
            raise InputError(f"{name}: unpacks to over {limit} bytes, half the usable memory")
    return content.getvalue()


def most_bytes() -> int:
    """Return the size to which a file may unpack."""
    return memory.total() // 2


def _nearest_file(path: Path) -> str:
    try:
        nearest = get_close_matches(path.name, os.listdir(path.parent), n=1, cutoff=0.75)
    except OSError:
        return ""
    return f". Did you mean {path.with_name(nearest[0])}?" if nearest else ""
