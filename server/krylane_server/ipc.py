"""What the front and a worker say to each other, over a socket pair that nobody else holds.

The records below are pickled. What a client sent lies in them only as the bytes of a header.
A worker on another machine writes the few that a job needs to a file instead, as JSON.
"""

import base64
import math
import pickle
import signal
import struct
from enum import Enum, auto
from typing import Any, NamedTuple

from krylane.result import Status
from krylane_server.faults import Fault, Shortage
from krylane_server.store.folder import JobFiles
from krylane_server.store.message_files import MessageFile

LENGTH = struct.Struct("<Q")


class Stop(Enum):
    """To the worker: end the run at its next iteration. A later member overrides an earlier one."""

    CALLBACK = auto()
    OUT_OF_TIME = auto()
    CANCEL = auto()
    #: Save the iterate, and give no result.
    SUSPEND = auto()
    #: Give no result.
    ABANDON = auto()


class MatrixFiles(NamedTuple):
    """All that a worker needs to set up a cached matrix, if it has not done so."""

    id: str
    set_up: MessageFile
    values: MessageFile | None = None


class Assignment(NamedTuple):
    """To the worker: solve a task, or without one only set up the cached matrix."""

    task: MessageFile | None
    #: Where the payloads of questions and of the outcome go.
    output: str
    cached: MatrixFiles | None = None
    job: JobFiles | None = None
    report_progress: bool = False
    #: A stop that was asked for before the run began.
    stop: Stop | None = None
    #: The index of the entry of the history at which the client's callback stops the run.
    stop_at: int | None = None
    #: The bytes that factors may take, beyond the run's estimate.
    allowance: float = math.inf


class EvaluationReply(NamedTuple):
    """To the worker: the client's reply."""

    reply: MessageFile


class Preempt(NamedTuple):
    """To the worker: give no result, unless the run is slow only because it has had to compile."""


class Evict(NamedTuple):
    """To the worker: free a set-up."""

    matrix_id: str


class MemoryReply(NamedTuple):
    """To the worker: whether it may take the memory now, or must ask again."""

    granted: bool


class Ready(NamedTuple):
    """From the worker: it has warmed up."""

    pid: int


class Began(NamedTuple):
    """From a worker away from the front: it has claimed its attempt."""

    host: str


class Exited(NamedTuple):
    """From the fork server: how a worker ended. Workers are numbered as they were asked for."""

    number: int
    cause: str

    @staticmethod
    def cause_of(code: int) -> str:
        names = {-number: number.name for number in signal.Signals}
        return f"signal {names[code]}" if code in names else f"exit status {code}"


class ProgressUpdate(NamedTuple):
    """From the worker: progress."""

    first_index: int
    records: bytes


class PhaseUpdate(NamedTuple):
    """From the worker: how far a long set-up has come."""

    name: str
    share: float


class MemoryRequest(NamedTuple):
    """From the worker: the exact bytes of the factors that it is about to make."""

    nbytes: int


class EvaluationRequest(NamedTuple):
    """From the worker: a question for the client."""

    question: MessageFile


class Done(NamedTuple):
    """The end of a run: with a fault, with what was assigned, or else cut short."""

    fault: Fault | None = None
    outcome: MessageFile | None = None
    status: Status | None = None
    #: The Result's message, or the description of a set-up.
    message: str = ""
    #: The memory of the cached matrix's set-up, if the worker holds it now.
    set_up_bytes: int | None = None
    #: Whether the fault was the worker's unforeseen death.
    crashed: bool = False

    @property
    def cut_short(self) -> bool:
        return self.fault is None and not self.message


def frame(message: Any) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body


Event = Began | ProgressUpdate | PhaseUpdate | MemoryRequest | Done


def as_json(event: Event) -> dict[str, Any]:
    fields = event._asdict()
    if isinstance(event, ProgressUpdate):
        fields["records"] = base64.b64encode(event.records).decode()
    elif isinstance(event, Done):
        fault, outcome = event.fault, event.outcome
        fields["fault"] = fault and [fault.code, fault.message, isinstance(fault, Shortage)]
        fields["outcome"] = outcome and outcome.checksum
    return {type(event).__name__: fields}


def from_json(content: dict[str, Any], outcome: MessageFile) -> Event:
    """`outcome` is where the reader expects a result. No path is taken from the content."""
    ((name, fields),) = content.items()
    event = {kind.__name__: kind for kind in Event.__args__}[name](**fields)
    if isinstance(event, ProgressUpdate):
        return event._replace(records=base64.b64decode(event.records))
    if not isinstance(event, Done):
        return event
    if fault := fields["fault"]:
        code, message, is_shortage = fault
        event = event._replace(fault=Shortage(message) if is_shortage else Fault(code, message))
    if checksum := fields["outcome"]:
        stored = outcome._replace(checksum=checksum)
        event = event._replace(outcome=stored, status=Status(fields["status"]))
    return event
