"""JobService: the calls on jobs."""

import asyncio
import re
import time
import uuid
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from krylane.errors import InputError
from krylane.result import Status
from krylane_proto.schema import STATUS_CODES
from krylane_proto.v1 import job_service_pb2 as pb
from krylane_server.executors.routing import Executors
from krylane_server.faults import Fault, stopping
from krylane_server.front.security import Security
from krylane_server.front.streams import Stream
from krylane_server.scheduling.admission import call_of
from krylane_server.scheduling.jobs import Jobs
from krylane_server.store.folder import DataFolder
from krylane_server.store.message_files import MessageFile
from krylane_server.store.progress import ProgressLog
from krylane_server.store.records import Row

_LONGEST_TEXT, _SHORTEST_PREFIX = 200, 4
_DEFAULT_PAGE, _LARGEST_PAGE = 100, 1000
_STATES = {code: name.removeprefix("JOB_STATE_").lower() for name, code in pb.JobState.items()}


class JobService:
    DESCRIPTOR = pb.DESCRIPTOR.services_by_name["JobService"]

    def __init__(
        self, jobs: Jobs, folder: DataFolder, executors: Executors, security: Security
    ) -> None:
        self._jobs, self._folder, self._executors = jobs, folder, executors
        self._security = security

    async def submit_job(self, stream: Stream) -> pb.SubmitJobResponse:
        request = await stream.expect("task", "a task")
        task, request_id = request.task, request.request_id or None
        for field in ("request_id", "name"):
            if len(getattr(request, field)) > _LONGEST_TEXT:
                raise InputError(f"{field} may have at most {_LONGEST_TEXT} characters")
        estimate = self._executors.admit(task)
        asked = Row(
            id=uuid.uuid4().hex,
            owner=stream.owner,
            request_id=request_id,
            call=call_of(task),
            memory=estimate.memory,
            submitted=time.time(),
            name=request.name,
            priority=request.priority,
            unknowns=estimate.unknowns,
            input_bytes=task.ByteSize() + task.payload_size,
        )

        async def receive(stem: str) -> MessageFile:
            message_file = await stream.receive(stem, task)
            await stream.expect(None, "the end of the stream")
            return message_file

        if request_id and (
            rows := await self._jobs.table.with_request_id(stream.owner, request_id)
        ):
            row, asked.input_checksum = rows[0], await stream.checksum(task)
        else:
            row = await self._jobs.submit(asked, estimate, receive)
        if row.call != asked.call or row.input_checksum not in (None, asked.input_checksum):
            raise Fault(
                "ALREADY_EXISTS",
                f"job {row.id} has the request_id {request_id!r}, with another problem or other "
                "options; use a new request_id, or delete that job",
            )
        return pb.SubmitJobResponse(job=_message(row))

    async def get_job(self, stream: Stream, request: Any) -> pb.GetJobResponse:
        rows = []
        if _SHORTEST_PREFIX <= len(request.job_id) < 32:
            owner = None if stream.caller.is_operator else stream.owner
            rows = await self._jobs.table.newest(2, owner=owner, id_prefix=request.job_id)
        if len(rows) > 1:
            raise InputError(f"several jobs have an id that starts with {request.job_id}")
        (job,) = self._with_progress(rows or [await self._find(stream, request.job_id)])
        return pb.GetJobResponse(job=job)

    async def list_jobs(self, stream: Stream, request: Any) -> pb.ListJobsResponse:
        if not re.fullmatch(r"[0-9]{0,18}", request.page_token):
            raise InputError("page_token is not one that this server gave out")
        size = min(request.page_size or _DEFAULT_PAGE, _LARGEST_PAGE)
        rows = await self._jobs.table.newest(
            size + 1,
            owner=stream.caller.scope(request.all_owners),
            before=int(request.page_token) if request.page_token else None,
            states=list({_STATES.get(code, "") for code in request.states}),
            name=request.name,
            id_prefix=request.id_prefix,
        )
        token = str(rows[size - 1].number) if len(rows) > size else ""
        return pb.ListJobsResponse(jobs=self._with_progress(rows[:size]), next_page_token=token)

    async def watch_job(self, stream: Stream, request: Any) -> None:
        row = await self._find(stream, request.job_id)
        job = self._jobs.active.get(row.id)
        log = job.log if job else ProgressLog(self._folder.job_files(row.id).progress, durable=True)
        index = request.first_index
        async with self._unless_deleted(stream, row):
            while True:
                if index < len(log) and not request.omit_progress:
                    response = pb.WatchJobResponse()
                    index = log.read(index, response.progress)
                    await stream.send(response, without_timeout=True)
                elif job and not job.inactive:
                    await job.changed.wait()
                else:
                    break
        ended = await self._ended(stream, row)
        await stream.send(pb.WatchJobResponse(job=ended), without_timeout=True)

    async def fetch_result(self, stream: Stream, request: Any) -> None:
        if (row := await self._find(stream, request.job_id)).owner != stream.owner:
            raise Fault("PERMISSION_DENIED", f"only its owner can fetch job {row.id}")
        if row.ended is None:
            raise Fault("FAILED_PRECONDITION", f"job {row.id} is still {row.state}")
        if row.fault:
            raise Fault(row.fault, row.message)
        outcome = self._folder.job_files(row.id).outcome._replace(checksum=row.result_checksum)
        async with self._unless_deleted(stream, row):
            outcome = await asyncio.to_thread(outcome.verified, f"result of job {row.id}")
            await stream.send_file("outcome", outcome, stored=True)

    async def cancel_job(self, stream: Stream, request: Any) -> pb.CancelJobResponse:
        row = await self._find(stream, request.job_id)
        await self._jobs.cancel(row.id)
        return pb.CancelJobResponse(job=await self._ended(stream, row))

    async def delete_job(self, stream: Stream, request: Any) -> pb.DeleteJobResponse:
        row = await self._find(stream, request.job_id)
        if row.owner != stream.owner and self._security.has_token(row.owner):
            cause = f"only its owner can delete job {row.id}, for as long as the owner has a token"
            raise Fault("PERMISSION_DENIED", cause)
        await self._jobs.delete(row.id)
        return pb.DeleteJobResponse()

    async def _find(self, stream: Stream, job_id: str) -> Row:
        rows = await self._jobs.table.with_id(job_id)
        if not (rows and stream.caller.sees(rows[0].owner)):
            raise Fault("NOT_FOUND", f"there is no job {job_id!r:.80}; it may have expired")
        return rows[0]

    async def _ended(self, stream: Stream, row: Row) -> pb.Job:
        """Return a job that this server is done with. If it has not ended, the next one goes on."""
        row = await self._find(stream, row.id)
        if row.ended is None:
            raise stopping() if self._jobs.draining else Fault("NOT_FOUND", "the job was deleted")
        return _message(row)

    @asynccontextmanager
    async def _unless_deleted(self, stream: Stream, row: Row) -> AsyncIterator[None]:
        """Files that vanish under a reader are no loss if their job has just been deleted."""
        try:
            yield
        except (Fault, FileNotFoundError):
            await self._find(stream, row.id)
            raise

    def _with_progress(self, rows: Sequence[Row]) -> list[pb.Job]:
        positions = self._jobs.positions() if any(row.state == "queued" for row in rows) else {}
        messages = list(map(_message, rows))
        for message in messages:
            message.queue_position = positions.get(message.id, 0)
            if (job := self._jobs.active.get(message.id)) and len(job.log):
                with suppress(Fault):  # one damaged log must not hide the other jobs
                    message.progress.CopyFrom(job.log.latest())
            if job and job.run and not job.run.done:
                message.location = job.run.location
                if job.run.phase:
                    message.phase.name, message.phase.share = job.run.phase
        return messages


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
        name=row.name,
        priority=row.priority,
        owner=row.owner,
        unknowns=row.unknowns,
        input_bytes=row.input_bytes,
    )
