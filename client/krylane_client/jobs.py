"""Handles to jobs on a server."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from typing import Any

from krylane.calls import warn_unless_converged
from krylane.errors import InputError
from krylane.options import nonnegative
from krylane.result import Progress, Result, Status
from krylane_client.connection import Connection
from krylane_client.conversation import read_result
from krylane_client.errors import ServerError, ServerUnavailable
from krylane_proto.results import decode_progress
from krylane_proto.schema import STATUSES
from krylane_proto.v1 import job_service_pb2 as pb

#: How long `watch` and `result` wait for a server that has gone away.
RECONNECT_SECONDS = 60.0
_ANSWER_SECONDS = 5.0
_PAGE = 1000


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


class Job:
    """A job on a server. Get one from `Client.submit`, `Client.job` or `Client.jobs`."""

    def __init__(self, connection: Connection, message: pb.Job) -> None:
        self.id = message.id
        self._connection, self._message = connection, message

    @classmethod
    def find(cls, connection: Connection, id: str) -> "Job":
        request = pb.GetJobRequest(job_id=checked_text("the job's id", id))
        return cls(connection, connection.call(connection.jobs.GetJob, request).job)

    def __repr__(self) -> str:
        return f"Job({self.id!r})"

    def info(self, *, refresh: bool = True) -> JobInfo:
        """Ask for the job's state, or without `refresh` give the last one seen."""
        if refresh:
            self._message = self.find(self._connection, self.id)._message
        job = self._message
        return JobInfo(
            id=job.id,
            state=JobState[pb.JobState.Name(job.state).removeprefix("JOB_STATE_")],
            call=job.call,
            submitted=datetime.fromtimestamp(job.submitted, UTC),
            ended=datetime.fromtimestamp(job.ended, UTC) if job.HasField("ended") else None,
            message=job.message,
            status=STATUSES.get(job.status),
            crashes=job.crashes,
            request_id=job.request_id,
        )

    def watch(self, start: int = 0) -> Iterator[Progress]:
        """Yield the history from entry `start` until the job ends, through lost connections."""
        request = pb.WatchJobRequest(job_id=self.id, first_index=_count("start", start))
        return self._follow(request, _Patience(None))

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the job to end, or raise TimeoutError. A failed job raises its cause."""
        patience = _Patience(None if timeout is None else nonnegative("timeout", timeout))
        connection = self._connection
        for _ in self._follow(pb.WatchJobRequest(job_id=self.id, omit_progress=True), patience):
            pass
        request = pb.FetchResultRequest(job_id=self.id)
        while True:
            try:
                with connection.stream(connection.jobs.FetchResult, request) as responses:
                    return warn_unless_converged(read_result(next(responses).outcome, responses))
            except ServerUnavailable as error:
                patience.wait_after(error)

    def cancel(self) -> None:
        """Stop the job. `result` then gives the best point it reached."""
        request = pb.CancelJobRequest(job_id=self.id)
        self._message = self._connection.call(self._connection.jobs.CancelJob, request).job

    def delete(self) -> None:
        """Remove the job and its result, stopping it if need be."""
        self._connection.call(self._connection.jobs.DeleteJob, pb.DeleteJobRequest(job_id=self.id))

    def _follow(self, request: pb.WatchJobRequest, patience: "_Patience") -> Iterator[Progress]:
        connection = self._connection
        while True:
            try:
                # Asked apart, so that a job that has ended is found even with a timeout of zero.
                left, question = patience.left(), pb.GetJobRequest(job_id=self.id)
                seconds = None if left is None else left + _ANSWER_SECONDS
                self._message = connection.call(connection.jobs.GetJob, question, seconds).job
                if self._message.HasField("ended") and request.omit_progress:
                    return
                patience.reached()
                with connection.stream(connection.jobs.WatchJob, request, patience.left()) as call:
                    for response in call:
                        if response.HasField("job"):
                            self._message = response.job
                        request.first_index += len(response.progress.entries)
                        yield from decode_progress(response.progress)
                return
            except ServerUnavailable as error:
                patience.wait_after(error)
            except ServerError as error:
                if error.code == "DEADLINE_EXCEEDED":
                    raise TimeoutError(f"job {self.id} has not ended yet; it goes on") from None
                raise


class _Patience:
    """The user's timeout, and the wait for a server that has gone away."""

    def __init__(self, timeout: float | None) -> None:
        self._deadline = None if timeout is None else time.monotonic() + min(timeout, 1e8)
        self._lost: float | None = None

    def left(self) -> float | None:
        return None if self._deadline is None else max(0.0, self._deadline - time.monotonic())

    def reached(self) -> None:
        self._lost = None

    def wait_after(self, error: ServerUnavailable) -> None:
        self._lost = self._lost or time.monotonic()
        if self.left() == 0 or time.monotonic() - self._lost > RECONNECT_SECONDS:
            raise error
        time.sleep(0.1)


def list_jobs(connection: Connection, limit: int | None) -> list[Job]:
    wanted = 2**63 if limit is None else _count("limit", limit)
    jobs: list[Job] = []
    token = ""
    while len(jobs) < wanted:
        request = pb.ListJobsRequest(page_size=min(_PAGE, wanted - len(jobs)), page_token=token)
        page = connection.call(connection.jobs.ListJobs, request)
        jobs += (Job(connection, job) for job in page.jobs)
        if not (token := page.next_page_token):
            break
    return jobs


def checked_text(name: str, value: Any) -> str:
    if not (isinstance(value, str) and value.isprintable()):
        raise InputError(f"{name} must be printable text, not {value!r:.80}")
    return value


def _count(name: str, value: Any) -> int:
    if not hasattr(value, "__index__") or not 0 <= value < 2**63:
        raise InputError(f"{name} must be a whole number, zero or more, not {value!r:.80}")
    return int(value)
