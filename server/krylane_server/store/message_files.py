"""A message with its payload, as the front and the workers hand it to each other."""

import mmap
import os
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from xxhash import xxh3_128, xxh3_128_digest

from krylane.io.writing import flush_to_disk
from krylane_proto.arrays import CHUNK_BYTES
from krylane_server.faults import data_loss

#: The suffix of a file that is about to replace another.
NEW = ".new"
_DIGEST_BYTES = 16


class MessageFile(NamedTuple):
    """The payload, if there is one, is in a file. So is the header, if it is not here."""

    stem: str
    header: bytes | None = None
    #: Of the header and then the payload, as they were when they were written.
    checksum: str | None = None

    @property
    def header_path(self) -> str:
        return self.stem + ".header"

    @property
    def payload_path(self) -> str:
        return self.stem + ".payload"

    def header_bytes(self) -> bytes:
        return Path(self.header_path).read_bytes() if self.header is None else self.header

    def open(self, message_type: Any) -> tuple[Any, Any]:
        """Return the message, and its payload mapped so that no write reaches the file.

        The map shows any later change to the file, so what is made of it must be `verified` again.
        """
        loaded = self.verified("input") if self.header is None else self
        message = message_type.FromString(loaded.header_bytes())
        if not message.payload_size:
            return message, b""
        try:
            with open(self.payload_path, "rb") as file:
                return message, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        except (FileNotFoundError, ValueError):  # missing, or empty
            raise data_loss("input") from None

    def load(self, message_type: Any) -> tuple[Any, Any]:
        """Return the message and a checked copy of its payload, or raise DATA_LOSS."""
        header, payload = b"", np.empty(0, np.uint8)
        with suppress(FileNotFoundError):
            header = self.header_bytes()
            payload = np.fromfile(self.payload_path, np.uint8)
        if _checksum(header, [payload.data]) != self.checksum:
            raise data_loss("input")
        return message_type.FromString(header), payload

    def read_checksum(self) -> str:
        header = self.header_bytes()
        with suppress(FileNotFoundError), open(self.payload_path, "rb") as file:
            return _checksum(header, iter(partial(file.read, CHUNK_BYTES), b""))
        return _checksum(header, [])

    def verified(self, what: str) -> "MessageFile":
        """Return it with the very header that was checked, or raise DATA_LOSS."""
        with suppress(FileNotFoundError):
            loaded = self._replace(header=self.header_bytes())
            if loaded.read_checksum() == self.checksum:
                return loaded
        raise data_loss(what)

    def store(self, *, durably: bool = False) -> "MessageFile":
        """Move the header to its file."""
        assert self.header is not None
        write_file(self.header_path, [self.header])
        if durably:
            sync(self.header_path, self.payload_path, os.path.dirname(self.stem))
        return self._replace(header=None)

    def remove(self) -> None:
        for path in (self.header_path, self.payload_path):
            with suppress(FileNotFoundError):
                os.unlink(path)


def pack(stem: str, message: Any, parts: list[memoryview]) -> MessageFile:
    header = message.SerializeToString()
    message_file = MessageFile(stem, header, _checksum(header, parts))
    if parts:
        write_file(message_file.payload_path, parts)
    return message_file


def pack_durably(stem: str, message: Any, parts: list[memoryview]) -> MessageFile:
    MessageFile(stem).remove()  # a run that was killed may have left a payload
    return pack(stem, message, parts).store(durably=True)


def _checksum(header: bytes, parts: Iterable[bytes | memoryview]) -> str:
    digest = xxh3_128(header)
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def write_file(path: str | Path, parts: Iterable[bytes | memoryview]) -> None:
    with open(path, "wb") as file:
        file.writelines(parts)


def replace_checked(path: Path, content: bytes | memoryview, *, durably: bool) -> None:
    """Replace a file by content and its checksum, or raise OSError and leave it as it was."""
    new = path.with_suffix(NEW)
    try:
        write_file(new, [content, xxh3_128_digest(content)])
        if durably:
            sync(new)
        new.replace(path)
    finally:
        new.unlink(missing_ok=True)


def read_checked(path: Path) -> bytes:
    """Raises OSError if there is no file to be read, and ValueError if it is damaged."""
    stored = path.read_bytes()
    if xxh3_128_digest(content := stored[:-_DIGEST_BYTES]) != stored[-_DIGEST_BYTES:]:
        raise ValueError("its checksum is wrong")
    return content


def sync(*paths: str | Path) -> None:
    """Wait until those of the files and folders that exist are on the disk itself."""
    for path in filter(os.path.exists, paths):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            flush_to_disk(descriptor)
        finally:
            os.close(descriptor)
