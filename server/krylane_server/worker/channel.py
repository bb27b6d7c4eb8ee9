"""A worker's channel to the front: assignments in, progress and questions out."""

import pickle
import select
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from krylane.errors import InputError
from krylane.inputs.checks import as_array
from krylane.result import Progress
from krylane_proto.arrays import Payload
from krylane_proto.decoder import Decoder
from krylane_proto.v1.evaluation_pb2 import Question, Reply
from krylane_server.ipc import (
    LENGTH,
    Assignment,
    EvaluationReply,
    EvaluationRequest,
    Evict,
    MemoryReply,
    MemoryRequest,
    PhaseUpdate,
    Preempt,
    ProgressUpdate,
    Stop,
    frame,
)
from krylane_server.store import progress
from krylane_server.store.message_files import pack

_BATCH_SECONDS = 0.03
_POLL_SECONDS = 0.002
#: A run that has iterated for this long is not short. Compiling shows as a few long gaps between
#: iterations, so a gap counts for no more than the second figure.
_SHORT_SECONDS, _LONGEST_GAP = 1.0, 0.05


class Abandoned(BaseException):
    """Nobody wants this run's result. No handler in a solver should take it for a failure."""


class _NoSuchFunction(InputError, NotImplementedError):
    """Says that an operator has no adjoint. Of any other function, it is the client's fault."""


class Channel(ABC):
    """What a run tells the front, and hears from it."""

    def __init__(self) -> None:
        self.on_evict: Callable[[str], Any] = lambda matrix_id: None
        self.begin(None)

    def begin(self, stop: Stop | None) -> None:
        self.stop = stop
        #: The index of the next entry of the history to be sent.
        self.index = 0
        self._records: list[bytes] = []
        self._flushed, self._polled = 0.0, time.monotonic()
        self._iterated, self._preempted = 0.0, False

    @abstractmethod
    def send(self, message: Any) -> None: ...

    @abstractmethod
    def catch_up(self) -> None:
        """Take note of all that the front has said."""

    @abstractmethod
    def reserve(self, nbytes: int) -> bool:
        """Ask for the memory of factors, as `krylane.runtime.memory.reserve` describes."""

    def ask(self, function: int, arguments: tuple[Any, ...]) -> Any:
        raise InputError("a job cannot call functions of the client")

    def report(self, entry: Progress) -> bool:
        """Queue an entry of the history, and say whether the client's callback asked to stop."""
        self._records.append(progress.pack(entry))
        if time.monotonic() - self._flushed >= _BATCH_SECONDS:
            self.flush()
        return self.stop is Stop.CALLBACK

    def report_phase(self, name: str, share: float) -> None:
        self.flush()
        self.send(PhaseUpdate(name, share))

    def flush(self) -> None:
        if self._records:
            self.send(ProgressUpdate(self.index, b"".join(self._records)))
            self.index += len(self._records)
            self._records, self._flushed = [], time.monotonic()

    def poll(self) -> Stop | None:
        """Return the stop that has been asked for. Cheap enough for every iteration."""
        if (now := time.monotonic()) - self._polled >= _POLL_SECONDS:
            self._iterated += min(now - self._polled, _LONGEST_GAP)
            self._polled = now
            self.catch_up()
        too_long = self._preempted and self._iterated >= _SHORT_SECONDS and self.stop is None
        if too_long or self.stop is Stop.ABANDON:
            raise Abandoned
        return self.stop


class SocketChannel(Channel):
    """That of a local worker."""

    def __init__(self, connection: socket.socket) -> None:
        super().__init__()
        self._socket = connection
        self._poll = select.poll()
        self._poll.register(connection, select.POLLIN)
        self._released: list[int] = []
        self._output = ""

    def send(self, message: Any) -> None:
        self._socket.sendall(frame(message))

    def next_assignment(self) -> Assignment:
        """Wait for an assignment. What comes before it was meant for the run that has ended."""
        while not isinstance(assignment := self._receive(), Assignment):
            pass
        self.begin(assignment.stop)
        self._output, self._released = assignment.output, []
        return assignment

    def catch_up(self) -> None:
        while self._poll.poll(0):
            self._receive()

    def reserve(self, nbytes: int) -> bool:
        self.send(MemoryRequest(nbytes))
        while not isinstance(reply := self._receive(), MemoryReply):
            pass
        return reply.granted

    def ask(self, function: int, arguments: tuple[Any, ...]) -> Any:
        """Have the client call one of its functions."""
        question, payload = Question(), Payload()
        question.function.id = function
        for argument in arguments:
            payload.pack(as_array("argument", argument, finite=False), question.arguments.add())
        question.payload_size = payload.size
        while self._released:
            question.released.append(self._released.pop())
        self.flush()
        self.send(EvaluationRequest(pack(self._output, question, payload.parts)))
        while not isinstance(answer := self._receive(), EvaluationReply):
            if self.stop is Stop.ABANDON:
                raise Abandoned
        reply, values = answer.reply.load(Reply)
        if reply.not_implemented:
            raise _NoSuchFunction("the client has no such function")
        return Decoder(values, self, self._released).value("the reply", reply.value)

    def _receive(self) -> Any:
        (length,) = LENGTH.unpack(self._read(LENGTH.size))
        message = pickle.loads(self._read(length))
        if isinstance(message, Stop):
            self.stop = message
        elif isinstance(message, Preempt):
            self._preempted = True
        elif isinstance(message, Evict):
            self.on_evict(message.matrix_id)
        return message

    def _read(self, length: int) -> bytearray:
        buffer = bytearray(length)
        rest = memoryview(buffer)
        while rest:
            if not (received := self._socket.recv_into(rest)):
                raise SystemExit
            rest = rest[received:]
        return buffer
