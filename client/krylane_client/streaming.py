"""One streaming call: the upload, then the server's progress and questions, then its answer."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from krylane.inputs.checks import asks_to_stop
from krylane.interface.calls import Callback
from krylane.result import Progress
from krylane.runtime.phases import LOGGER, log_phase
from krylane_client.connection import Connection, Read
from krylane_client.errors import ServerError, ServerUnavailable
from krylane_proto.arrays import Payload, unpack
from krylane_proto.encoder import Encoder, Functions
from krylane_proto.results import decode_answer, decode_progress
from krylane_proto.v1.evaluation_pb2 import Question
from krylane_proto.v1.solver_service_pb2 import SolveRequest

#: A solve is cheap to repeat up to these seconds of iterations and bytes of upload.
_CHEAP_SECONDS, _CHEAP_BYTES = 2.0, 64 * 2**20


class Upload:
    """The requests of one call. gRPC draws them from a thread or task of its own."""

    def __init__(self, connection: Connection, first: Any, payload: Payload) -> None:
        self.request_type = type(first)
        self._first, self._payload, self._on_upload = first, payload, connection.on_upload
        self._later = connection.new_queue()
        self.requests = connection.requests(self._opening_requests(), self._later)
        self._failure: Exception | None = None

    def __enter__(self) -> "Upload":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._failure:
            raise self._failure from None

    def _opening_requests(self) -> Iterator[Any]:
        size = self._payload.size
        sent = self._first.ByteSize() if self._on_upload else 0
        total = sent + size
        # A report comes before its message, so that one that raises leaves no job behind.
        if not self._report(sent, total):
            return
        yield self._first
        for chunk in self._payload.chunks():
            sent += len(chunk)
            if not self._report(sent, total):
                return
            yield self.request_type(chunk=chunk)

    def send(self, request: Any, payload: Payload) -> None:
        chunks = (self.request_type(chunk=chunk) for chunk in payload.chunks())
        self._later.put_nowait(chain([request], chunks))

    def close(self) -> None:
        self._later.put_nowait(None)

    def _report(self, sent: int, total: int) -> bool:
        try:
            if self._on_upload:
                self._on_upload(sent, total)
        except Exception as error:
            self._failure = error
            self.close()
        return self._failure is None


async def send(connection: Connection, method: Any, first: Any, payload: Payload) -> Any:
    """Upload a message with its payload, and return the one response."""
    with Upload(connection, first, payload) as upload:
        upload.close()
        return await connection.call(method, upload.requests)


class _CallbackRelay:
    """Feeds a callback. The server does not wait for it, and so hears late of a wish to stop."""

    def __init__(self, callback: Callable[[Progress], Any], repeatable: bool) -> None:
        self._callback, self._repeatable = callback, repeatable
        self._entries, self._began, self._stopping = 0, 0.0, False
        #: The entry at which the callback stopped a solve that is cheap to repeat.
        self.stop_at: int | None = None

    @property
    def overshot(self) -> bool:
        return self.stop_at is not None and self._entries > self.stop_at + 1

    async def deliver(self, connection: Connection, progress: Progress, upload: Upload) -> None:
        index, self._entries = self._entries, self._entries + 1
        if index <= 1:  # the first iteration may have had to compile
            self._began = progress.elapsed
        answer = await connection.invoke(self._callback, progress) if self.stop_at is None else None
        if asks_to_stop(answer) and not self._stopping:
            self._stopping = True
            upload.send(SolveRequest(stop=True), Payload())
            if self._repeatable and progress.elapsed - self._began <= _CHEAP_SECONDS:
                self.stop_at = index


async def exchange(
    connection: Connection, method: Any, first: Any, encoder: Encoder, callback: Callback = None
) -> Any:
    """Return the Result or the cached matrix. The user's functions run in the caller."""
    repeatable = not encoder.functions and encoder.payload.size <= _CHEAP_BYTES
    relay = _CallbackRelay(callback, repeatable) if callback else None
    first.report_phases = LOGGER.isEnabledFor(logging.INFO)
    answer = await _exchange_once(connection, method, first, encoder, relay)
    if relay and relay.overshot:
        # The same call gives the same bits, so this is the Result that the library would give.
        first.stop_at = relay.stop_at
        with suppress(ServerError, ServerUnavailable):  # a late Result is better than none
            return await _exchange_once(connection, method, first, encoder, None)
    return answer


async def _exchange_once(
    connection: Connection, method: Any, first: Any, encoder: Encoder, relay: _CallbackRelay | None
) -> Any:
    # A reply may bring functions of its own, which last no longer than this call.
    functions = Functions(encoder.functions)
    with Upload(connection, first, encoder.payload) as upload:
        if not (functions or relay):
            upload.close()
        with connection.stream(method, upload.requests) as read:
            while (response := await read()) is not None:
                match response.WhichOneof("kind"):
                    case "progress" if relay:
                        for progress in decode_progress(response.progress):
                            await relay.deliver(connection, progress, upload)
                    case "phase":
                        log_phase(response.phase.name, response.phase.share)
                    case "question":
                        await _answer(connection, response.question, read, functions, upload)
                    case "outcome":
                        return await read_result(response.outcome, read)
                    case "matrix":
                        return response.matrix
    raise ServerError("the server ended the call without an answer", "INTERNAL")


async def read_result(outcome: Any, read: Read) -> Any:
    result = decode_answer(outcome, await _read_payload(outcome.payload_size, read))
    await read()  # the call ends as a success, not as one that was cancelled
    return result


async def _answer(
    connection: Connection, question: Question, read: Read, functions: Functions, upload: Upload
) -> None:
    payload = await _read_payload(question.payload_size, read)
    arrays = (unpack("argument", array, payload) for array in question.arguments)
    arguments = [array if array.ndim else array.item() for array in arrays]
    for number in question.released:
        functions.pop(number, None)
    request, encoder = upload.request_type(), Encoder(functions)
    name, function = functions[question.function.id]
    try:
        value = await connection.invoke(function, *arguments)
    except NotImplementedError:
        if not name.endswith((".rmatvec", ".rmatmat")):  # how an operator says that it has none
            raise
        request.reply.not_implemented = True
    else:
        encoder.value(f"the value of {name}", value, request.reply.value)
        request.reply.payload_size = encoder.payload.size
    upload.send(request, encoder.payload)


async def _read_payload(size: int, read: Read) -> np.ndarray:
    payload, filled = np.empty(size, np.uint8), 0
    while filled < size:
        chunk = getattr(await read(), "chunk", b"")
        if not 0 < len(chunk) <= size - filled:
            raise ServerError(f"the server sent {filled} of {size} bytes", "DATA_LOSS")
        payload.data[filled : filled + len(chunk)] = chunk
        filled += len(chunk)
    return payload
