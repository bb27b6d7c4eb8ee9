"""One call's messages, with the payloads that follow them."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any

from google.protobuf.message import DecodeError
from xxhash import xxh3_128

from krylane.errors import InputError
from krylane_proto.arrays import CHUNK_BYTES
from krylane_server import metrics
from krylane_server.faults import Fault, data_loss
from krylane_server.front.security import Caller
from krylane_server.store.message_files import MessageFile


def parse(message_type: Any, content: bytes) -> Any:
    metrics.UPLOADED.inc(len(content))
    try:
        return message_type.FromString(content)
    except DecodeError as error:
        raise InputError(f"a message is not a valid {message_type.__name__}: {error}") from None


class Stream:
    """The front holds one chunk of a payload at a time, whatever its size."""

    def __init__(
        self, context: Any, types: tuple[Any, Any], caller: Caller, client_timeout: float
    ) -> None:
        self._context, self.client_timeout = context, client_timeout
        self.request_type, self.response_type = types
        self.caller, self.owner = caller, caller.owner

    def timed_out(self, waited_for: str) -> Fault:
        cause = f"the client kept the server waiting {self.client_timeout:g} s for {waited_for}"
        return Fault("DEADLINE_EXCEEDED", f"{cause} (--client-timeout)")

    async def next(self) -> Any:
        """Return the next request whenever it comes, or None if the client has closed its side."""
        content = await self._context.read()
        return parse(self.request_type, content) if isinstance(content, bytes) else None

    async def expect(self, kind: str | None, what: str) -> Any:
        """Return the next request, which must hold `kind`. With None, the stream must end."""
        try:
            async with asyncio.timeout(self.client_timeout):
                request = await self.next()
        except TimeoutError:
            raise self.timed_out(what) from None
        if not (request is None if kind is None else request and request.HasField(kind)):
            raise InputError(f"expected {what}, but {describe(request)}")
        return request

    async def receive(self, stem: str, header: Any) -> MessageFile:
        """Write the header's payload to its file as it arrives."""
        message_file = MessageFile(stem, header.SerializeToString())
        digest = xxh3_128(message_file.header_bytes())

        def write(chunk: bytes) -> None:
            digest.update(chunk)
            file.write(chunk)

        if header.payload_size:
            with open(message_file.payload_path, "wb") as file:
                async for chunk in self._chunks(header.payload_size):
                    await asyncio.to_thread(write, chunk)
        return message_file._replace(checksum=digest.hexdigest())

    async def checksum(self, header: Any) -> str:
        """Read the header's payload only for the checksum that `receive` would give."""
        digest = xxh3_128(header.SerializeToString())
        async for chunk in self._chunks(header.payload_size):
            digest.update(chunk)
        return digest.hexdigest()

    async def _chunks(self, size: int) -> AsyncIterator[bytes]:
        received = 0
        while received < size:
            wanted = f"a chunk after {received} of the payload's {size} bytes"
            chunk = (await self.expect("chunk", wanted)).chunk
            if not 0 < len(chunk) <= size - received:
                raise InputError(f"expected {wanted}, but it has {len(chunk)} bytes")
            received += len(chunk)
            yield chunk

    async def send(self, response: Any, *, without_timeout: bool = False) -> None:
        """Send a response. A call that holds nothing scarce can wait for its reader for ever."""
        try:
            async with asyncio.timeout(None if without_timeout else self.client_timeout):
                await self._context.write(response.SerializeToString())
        except TimeoutError:
            raise self.timed_out("it to read") from None

    async def send_file(
        self, kind: str, message_file: MessageFile, *, stored: bool = False
    ) -> None:
        """Send a header as the field `kind`, and its payload. Unless stored, that is used up."""
        response, content = self.response_type(), message_file.header_bytes()
        header = getattr(response, kind)
        header.ParseFromString(content)
        if not (left := header.payload_size):
            await self.send(response, without_timeout=stored)
            return
        digest = xxh3_128(content)
        with open(message_file.payload_path, "rb") as file:
            if not stored:
                message_file.remove()
            await self.send(response, without_timeout=stored)
            while left:
                chunk = await asyncio.to_thread(file.read, min(left, CHUNK_BYTES))
                left -= len(chunk)
                digest.update(chunk)
                # A file may change while it is sent. Without its last chunk, it is no answer.
                if not chunk or (not left and digest.hexdigest() != message_file.checksum):
                    raise data_loss("result")
                await self.send(self.response_type(chunk=chunk), without_timeout=stored)


def describe(request: Any) -> str:
    if request is None:
        return "the stream ended"
    return f"got {request.WhichOneof('kind') or 'an empty message'}"
