"""JobService: the calls on jobs."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from krylane.errors import InputError
from krylane.result import Status
from krylane_proto.schema import STATUS_CODES
from krylane_proto.v1 import job_service_pb2 as pb
from krylane_server.faults import Fault, stopping
from krylane_server.front.streams import Stream
from krylane_server.limits import Limits
from krylane_server.scheduling.admission import admit_task, call_of
from krylane_server.scheduling.jobs import Jobs
from krylane_server.store.folder import DataFolder
from krylane_server.store.progress import ProgressLog
from krylane_server.store.table import Row

_LONGEST_REQUEST_ID = 200
_DEFAULT_PAGE, _LARGEST_PAGE = 100, 1000


class JobService:
    DESCRIPTOR = pb.DESCRIPTOR.services_by_name["JobService"]

    def __init__(self, jobs: Jobs, folder: DataFolder, limits: Limits) -> None:
        self._jobs, self._folder, self._limits = jobs, folder, limits

    async def submit_job(self, stream: Stream) -> pb.SubmitJobResponse:
        request = await stream.expect("task", "a task")
        task, request_id = request.task, request.request_id or None
        if len(request.request_id) > _LONGEST_REQUEST_ID:
            raise InputError(f"request_id may have at most {_LONGEST_REQUEST_ID} characters")
        if request_id and (
            rows := await self._jobs.table.with_request_id(stream.owner, request_id)
        ):
            return pb.SubmitJobResponse(job=_message(rows[0]))
        if task.HasField("kept_system"):
            raise InputError("a job must bring its own matrix, since cached ones do not last")
        estimate = admit_task(task, self._limits)
        if estimate.asks_client:
            raise InputError("a job cannot call functions of the client; use Solve")
        row = await self._jobs.submit(stream, task, request_id, call_of(task), estimate)
        return pb.SubmitJobResponse(job=_message(row))

    async def get_job(self, stream: Stream, request: Any) -> pb.GetJobResponse:
        return pb.GetJobResponse(job=_message(await self._jobs.find(stream.owner, request.job_id)))

    async def list_jobs(self, stream: Stream, request: Any) -> pb.ListJobsResponse:
        if not re.fullmatch(r"[0-9]{0,18}", request.page_token):
            raise InputError("page_token is not one that this server gave out")
        size = min(request.page_size or _DEFAULT_PAGE, _LARGEST_PAGE)
        rows = await self._jobs.table.page(stream.owner, int(request.page_token or 2**62), size + 1)
        token = str(rows[size - 1].number) if len(rows) > size else ""
        return pb.ListJobsResponse(jobs=map(_message, rows[:size]), next_page_token=token)

    async def watch_job(self, stream: Stream, request: Any) -> None:
        row = await self._jobs.find(stream.owner, request.job_id)
        job = self._jobs.active.get(row.id)
        log = job.log if job else ProgressLog(self._folder.job_files(row.id).progress, durable=True)
        index = request.first_index
        while True:
            if index < len(log) and not request.omit_progress:
                response = pb.WatchJobResponse()
                with _unless_deleted():
                    index = log.read(index, response.progress)
                await stream.send(response, without_timeout=True)
            elif job and not job.inactive:
                await job.changed.wait()
            else:
                break
        await stream.send(pb.WatchJobResponse(job=await self._ended(row)), without_timeout=True)

    async def fetch_result(self, stream: Stream, request: Any) -> None:
        row = await self._jobs.find(stream.owner, request.job_id)
        if row.ended is None:
            raise Fault("FAILED_PRECONDITION", f"job {row.id} is still {row.state}")
        if row.fault:
            raise Fault(row.fault, row.message)
        with _unless_deleted():
            await stream.send_file("outcome", self._folder.job_files(row.id).outcome, stored=True)

    async def cancel_job(self, stream: Stream, request: Any) -> pb.CancelJobResponse:
        row = await self._jobs.find(stream.owner, request.job_id)
        await self._jobs.cancel(row.id)
        return pb.CancelJobResponse(job=await self._ended(row))

    async def delete_job(self, stream: Stream, request: Any) -> pb.DeleteJobResponse:
        await self._jobs.delete((await self._jobs.find(stream.owner, request.job_id)).id)
        return pb.DeleteJobResponse()

    async def _ended(self, row: Row) -> pb.Job:
        """Return a job that this server is done with. If it has not ended, the next one goes on."""
        row = await self._jobs.find(row.owner, row.id)
        if row.ended is None:
            raise stopping()
        return _message(row)


@contextmanager
def _unless_deleted() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise Fault("NOT_FOUND", "the job has been deleted") from None


def _message(row: Row) -> pb.Job:
    return pb.Job(
        id=row.id,
        state=f"JOB_STATE_{row.state.upper()}",
        call=row.call,
        submitted=row.submitted,
        ended=row.ended,
        message=row.message,
        status=STATUS_CODES[Status(row.status)] if row.status else None,
        crashes=row.crashes,
        request_id=row.request_id,
    )
