"""A message with its payload, as the front and the workers hand it to each other."""

import mmap
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple


class MessageFile(NamedTuple):
    """The payload, if there is one, is in a file. So is the header, if it is not here."""

    stem: str
    header: bytes | None = None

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
        message = message_type.FromString(self.header_bytes())
        if not message.payload_size:
            return message, b""
        with open(self.payload_path, "rb") as file:
            return message, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)

    def store(self, *, durably: bool = False) -> "MessageFile":
        """Move the header to its file."""
        assert self.header is not None
        write_file(self.header_path, [self.header])
        if durably:
            sync(self.header_path, self.payload_path, os.path.dirname(self.stem))
        return MessageFile(self.stem)

    def remove(self) -> None:
        for path in (self.header_path, self.payload_path):
            with suppress(FileNotFoundError):
                os.unlink(path)


def pack(stem: str, message: Any, parts: list[memoryview]) -> MessageFile:
    message_file = MessageFile(stem, message.SerializeToString())
    if parts:
        write_file(message_file.payload_path, parts)
    return message_file


def write_file(path: str | Path, parts: Iterable[bytes | memoryview]) -> None:
    with open(path, "wb") as file:
        file.writelines(parts)


def sync(*paths: str | Path) -> None:
    """Wait until those of the files and folders that exist are on the disk itself."""
    for path in filter(os.path.exists, paths):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
