"""What a server says of itself, its jobs and its calls."""

from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from typing import Any

from krylane.result import Progress, Status
from krylane_proto.results import decode_progress
from krylane_proto.schema import STATUSES
from krylane_proto.v1 import job_service_pb2
from krylane_proto.v1.result_pb2 import ProgressBatch


@dataclass(frozen=True, kw_only=True)
class ServerInfo:
    """What a server offers, from `Client.info`.

    Attributes
    ----------
    version : str
        Its version of Krylane.
    methods, preconditioners : dict
        The names that each call takes, by call.
    limits : dict
        Its limits in bytes and seconds, by flag. One that is not set is infinite.
    workers, cores : int
        The solves that its own machine runs at a time, and the cores that they share.

    Examples
    --------
    >>> client.info().limits["max_nesting"]
    16.0
    """

    version: str
    methods: dict[str, tuple[str, ...]]
    preconditioners: dict[str, tuple[str, ...]]
    limits: dict[str, float]
    workers: int
    cores: int


class JobState(StrEnum):
    """Where a job is in its life. Each member equals its name in lower case.

    Attributes
    ----------
    QUEUED, RUNNING
        It has not ended.
    FINISHED
        It has a result, which says whether it converged.
    CANCELLED
        It has a result, with the best point that it reached.
    FAILED
        It has no result.

    Examples
    --------
    >>> from krylane_client import JobState
    >>> JobState.FINISHED == "finished"
    True
    """

    QUEUED = "queued"
    RUNNING = "running"
    FINISHED = "finished"
    CANCELLED = "cancelled"
    FAILED = "failed"


@dataclass(frozen=True, kw_only=True)
class JobInfo:
    """A job at one moment, from `Job.info`.

    Attributes
    ----------
    id, name, request_id, owner : str
        What identifies it.
    state : JobState
        Whether it waits, runs or has ended.
    call : str
        'solve', 'lstsq' or 'minimize'.
    submitted, ended : datetime
        In UTC. `ended` is None until then.
    status : Status or None
        That of its result.
    message : str
        That of its result, or why it failed.
    crashes : int
        How often the process that ran it was lost.
    location : str
        Where it runs, or the scheduler that it waits for. It is empty at other times.
    priority, unknowns, input_bytes : int
        Its priority and its size.
    queue_position : int or None
        1 if it is the next to get a worker, and None unless it waits for one.
    progress : Progress or None
        The latest entry of its history, until it has ended.
    phase : tuple or None
        During a long set-up, the name of the phase and its share done.

    Examples
    --------
    >>> info = client.submit(krylane.LeastSquares(A, b), priority=3).info()
    >>> info.call, info.priority
    ('lstsq', 3)
    """

    id: str
    state: JobState
    call: str
    submitted: datetime
    ended: datetime | None
    message: str
    status: Status | None
    crashes: int
    request_id: str
    name: str = ""
    priority: int = 0
    owner: str = ""
    unknowns: int = 0
    input_bytes: int = 0
    queue_position: int | None = None
    progress: Progress | None = None
    phase: tuple[str, float] | None = None
    location: str = ""


@dataclass(frozen=True, kw_only=True)
class CallInfo:
    """A solve or a set-up whose client is connected, at one moment, from `Client.calls`.

    Attributes
    ----------
    id, owner : str
        What identifies it.
    began : datetime
        In UTC.
    unknowns : int
        Its size.
    waits_on_client : bool
        Whether the server is waiting for the value of one of the client's functions.
    queue_position : int or None
        1 if it is the next to get a worker, and None unless it waits for one.
    progress : Progress or None
        The latest entry of its history, until it has ended.
    phase : tuple or None
        During a long set-up, the name of the phase and its share done.

    Examples
    --------
    >>> seen = []
    >>> def fun(x):
    ...     seen.extend(client.calls())
    ...     return x - 1
    >>> client.root(fun, [0.0]).converged
    True
    >>> seen[0].waits_on_client
    True
    """

    id: str
    owner: str
    began: datetime
    unknowns: int
    queue_position: int | None
    waits_on_client: bool
    progress: Progress | None
    phase: tuple[str, float] | None


def server_info(message: Any) -> ServerInfo:
    return ServerInfo(
        version=message.version,
        methods={call: tuple(each.names) for call, each in sorted(message.methods.items())},
        preconditioners={
            call: tuple(each.names) for call, each in sorted(message.preconditioners.items())
        },
        limits=dict(sorted(message.limits.items())),
        workers=message.workers,
        cores=message.cores,
    )


def job_info(job: job_service_pb2.Job) -> JobInfo:
    return JobInfo(
        state=JobState[job_service_pb2.JobState.Name(job.state).removeprefix("JOB_STATE_")],
        call=job.call,
        submitted=datetime.fromtimestamp(job.submitted, UTC),
        ended=datetime.fromtimestamp(job.ended, UTC) if job.HasField("ended") else None,
        message=job.message,
        status=STATUSES.get(job.status),
        crashes=job.crashes,
        request_id=job.request_id,
        name=job.name,
        priority=job.priority,
        input_bytes=job.input_bytes,
        location=job.location,
        **_shared_fields(job),
    )


def call_info(call: Any) -> CallInfo:
    began = datetime.fromtimestamp(call.began, UTC)
    return CallInfo(began=began, waits_on_client=call.waits_on_client, **_shared_fields(call))


def _shared_fields(message: Any) -> dict[str, Any]:
    (progress,) = decode_progress(ProgressBatch(entries=[message.progress]))
    return {
        "id": message.id,
        "owner": message.owner,
        "unknowns": message.unknowns,
        "queue_position": message.queue_position or None,
        "progress": progress if message.HasField("progress") else None,
        "phase": (message.phase.name, message.phase.share) if message.HasField("phase") else None,
    }
