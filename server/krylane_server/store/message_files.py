"""A message with its payload, as the front and the workers hand it to each other."""

import mmap
import os
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from xxhash import xxh3_128

from krylane.io.writing import flush_to_disk
from krylane_proto.arrays import CHUNK_BYTES
from krylane_server.faults import data_loss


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
        """Return the message, and its payload mapped so that no write reaches the file."""
        loaded = self.verified("input") if self.header is None else self
        message = message_type.FromString(loaded.header_bytes())
        if not message.payload_size:
            return message, b""
        with open(self.payload_path, "rb") as file:
            return message, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)

    def read_checksum(self) -> str:
        digest = xxh3_128(self.header_bytes())
        with suppress(FileNotFoundError), open(self.payload_path, "rb") as file:
            for chunk in iter(partial(file.read, CHUNK_BYTES), b""):
                digest.update(chunk)
        return digest.hexdigest()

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
    message_file = MessageFile(stem, message.SerializeToString())
    if parts:
        write_file(message_file.payload_path, parts)
    return message_file


def pack_durably(stem: str, message: Any, parts: list[memoryview]) -> MessageFile:
    MessageFile(stem).remove()  # a run that was killed may have left a payload
    message_file = pack(stem, message, parts)
    digest = xxh3_128(message_file.header_bytes())
    for part in parts:
        digest.update(part)
    return message_file._replace(checksum=digest.hexdigest()).store(durably=True)


def write_file(path: str | Path, parts: Iterable[bytes | memoryview]) -> None:
    with open(path, "wb") as file:
        file.writelines(parts)


def sync(*paths: str | Path) -> None:
    """Wait until those of the files and folders that exist are on the disk itself."""
    for path in filter(os.path.exists, paths):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            flush_to_disk(descriptor)
        finally:
            os.close(descriptor)
