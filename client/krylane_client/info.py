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
    """What a server offers. Methods and preconditioners are by call, limits by flag."""

    version: str
    methods: dict[str, tuple[str, ...]]
    preconditioners: dict[str, tuple[str, ...]]
    #: In bytes and seconds, and infinite where there is none.
    limits: dict[str, float]
    workers: int
    cores: int


class JobState(StrEnum):
    """Where a job is. A finished one has a Result, which says whether it converged."""

    QUEUED = "queued"
    RUNNING = "running"
    FINISHED = "finished"
    CANCELLED = "cancelled"
    FAILED = "failed"


@dataclass(frozen=True, kw_only=True)
class JobInfo:
    """A job at one moment."""

    id: str
    state: JobState
    call: str
    submitted: datetime
    ended: datetime | None
    #: The Result's message, or why the job failed.
    message: str
    status: Status | None
    crashes: int
    request_id: str
    name: str = ""
    priority: int = 0
    owner: str = ""
    unknowns: int = 0
    input_bytes: int = 0
    #: 1 if it is the next to get a worker. None unless it waits for one.
    queue_position: int | None = None
    #: The latest entry of its history, until it has ended.
    progress: Progress | None = None
    #: The name of a long set-up's phase and its share done, while it is in one.
    phase: tuple[str, float] | None = None


@dataclass(frozen=True, kw_only=True)
class CallInfo:
    """A solve or a set-up whose client is connected, at one moment."""

    id: str
    owner: str
    began: datetime
    unknowns: int
    queue_position: int | None
    #: Whether the server is waiting for the value of one of the client's functions.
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
