"""A job's life: stored before it is acknowledged, run until it ends, and deleted when it is old.

Files are on disk before the row that speaks of them, and a row is deleted before its files. So
after a crash there may be files without a row, which are removed, but never the reverse.
"""

import asyncio
import logging
import shutil
import sqlite3
import time
import uuid
from collections.abc import Coroutine
from functools import partial
from typing import Any, TypeVar

from krylane.result import Status
from krylane_server import metrics
from krylane_server.faults import Fault, over_limit, stopping
from krylane_server.front.streams import Stream
from krylane_server.ipc import Assignment, Done, Stop
from krylane_server.limits import Limits
from krylane_server.scheduling.admission import Estimate
from krylane_server.scheduling.pool import Pool
from krylane_server.scheduling.runs import Notifier, Run, next_turn
from krylane_server.store.folder import DataFolder, JobFiles
from krylane_server.store.message_files import MessageFile, sync
from krylane_server.store.progress import ALLOWANCE, ProgressLog
from krylane_server.store.table import JobTable, Row

_log = logging.getLogger(__name__)
T = TypeVar("T")


class ActiveJob:
    """A job that has not ended."""

    def __init__(self, row: Row, files: JobFiles) -> None:
        self.row, self.files = row, files
        self.log = ProgressLog(files.progress, durable=True)
        self.changed = Notifier()
        self.run: Run | None = None
        self.stop = Stop.CANCEL if row.cancel_asked else None
        #: Whether this server is done with it: it has ended, or must wait for the next server.
        self.inactive = False

    async def until_inactive(self) -> None:
        while not self.inactive:
            await self.changed.wait()


class Jobs:
    def __init__(self, pool: Pool, folder: DataFolder, limits: Limits) -> None:
        self._pool, self._folder, self._limits = pool, folder, limits
        self.table = JobTable(folder.table)
        self.active: dict[str, ActiveJob] = {}
        self._arriving = 0
        self._tasks: set[asyncio.Task[Any]] = set()

    async def recover(self) -> None:
        """Take up what the last server left."""
        rows = {row.id: row for row in await self.table.all()}
        for folder in self._folder.jobs.iterdir():
            if folder.name not in rows:
                shutil.rmtree(folder, ignore_errors=True)
        for row in rows.values():
            files = self._folder.job_files(row.id)
            if row.ended is None:
                self._activate(row, "the server died" if row.state == "running" else None)
            else:
                files.remove_input()
            self._folder.charge(row.id, files.nbytes())

    async def close(self) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=self._limits.stop_timeout)
        self.table.close()

    async def submit(
        self, stream: Stream, task: Any, request_id: str | None, call: str, estimate: Estimate
    ) -> Row:
        if self._pool.draining:
            raise stopping()
        if len(self.active) + self._arriving >= self._pool.slots + self._limits.max_queue:
            raise over_limit("the queue of jobs is full", "max-queue", self._limits.max_queue)
        files = self._folder.job_files(job_id := uuid.uuid4().hex)
        self._folder.reserve(
            job_id, task.ByteSize() + task.payload_size + estimate.result + ALLOWANCE
        )
        self._arriving += 1
        try:
            files.folder.mkdir()
            message_file = await stream.receive(files.task.stem, task)
            await stream.expect(None, "the end of the stream")
        except BaseException:
            self._arriving -= 1
            self._remove_files(job_id)
            raise
        row = Row(
            id=job_id,
            owner=stream.owner,
            request_id=request_id,
            call=call,
            memory=estimate.memory,
            submitted=time.time(),
        )
        return await self._shielded(self._commit(row, message_file))

    async def find(self, owner: str, job_id: str) -> Row:
        if not (rows := await self.table.with_id(owner, job_id)):
            raise Fault("NOT_FOUND", f"there is no job {job_id!r:.80}; it may have expired")
        return rows[0]

    async def cancel(self, job_id: str) -> None:
        if job := self.active.get(job_id):
            self._note(job, cancel_asked=True)
            self._stop(job, Stop.CANCEL)
            await job.until_inactive()

    async def delete(self, job_id: str) -> None:
        await self._shielded(self._delete(job_id))

    async def expire(self) -> None:
        for row in await self.table.delete_ended_before(time.time() - self._limits.result_lifetime):
            _log.info("job expired", extra={"job": row.id})
            self._remove_files(row.id)

    def _spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    async def _shielded(self, work: Coroutine[Any, Any, T]) -> T:
        """Do all of the work, even if the client goes away meanwhile."""
        return await asyncio.shield(self._spawn(work))

    async def _commit(self, row: Row, task: MessageFile) -> Row:
        added = []
        try:
            await asyncio.to_thread(task.store, durably=True)
            await asyncio.to_thread(sync, self._folder.jobs)
            while not (added := await self.table.insert(row)):
                if earlier := await self.table.with_request_id(row.owner, row.request_id):
                    return earlier[0]
        finally:
            self._arriving -= 1
            if not added:
                self._remove_files(row.id)
        _log.info("job submitted", extra={"job": row.id, "owner": row.owner, "call": row.call})
        self._activate(added[0], None)
        return row

    async def _delete(self, job_id: str) -> None:
        await self.table.delete(job_id)
        if job := self.active.get(job_id):
            self._stop(job, Stop.ABANDON)
            await job.until_inactive()
        self._remove_files(job_id)

    def _remove_files(self, job_id: str) -> None:
        shutil.rmtree(self._folder.job_files(job_id).folder, ignore_errors=True)
        self._folder.charge(job_id, 0)

    def _stop(self, job: ActiveJob, stop: Stop) -> None:
        if job.stop is not Stop.ABANDON:
            job.stop = stop
        if job.run:
            self._pool.stop(job.run, stop)

    def _activate(self, row: Row, crash: str | None) -> None:
        job = self.active[row.id] = ActiveJob(row, self._folder.job_files(row.id))
        self._spawn(self._run(job, crash))

    async def _run(self, job: ActiveJob, crash: str | None) -> None:
        try:
            done = await self._run_through_crashes(job, crash)
            if done.fault and done.fault.code == "UNAVAILABLE":
                self._note(job, state="queued")
            elif job.stop is not Stop.ABANDON:
                await self._end(job, done)
        finally:
            del self.active[job.row.id]
            job.inactive = True
            job.changed.notify()

    async def _run_through_crashes(self, job: ActiveJob, crash: str | None) -> Done:
        row, files, limit = job.row, job.files, self._limits.max_crashes
        assignment = Assignment(files.task, files.outcome.stem, job=files, report_progress=True)
        reserve, turn = partial(self._folder.reserve, row.id), next_turn()
        while job.stop is not Stop.ABANDON:
            if crash:
                row.crashes += 1
                _log.warning("job interrupted", extra={"job": row.id, "cause": crash})
                self._note(job, state="queued", crashes=row.crashes)
                if row.crashes >= limit:
                    cause = f"the job crashed {row.crashes} times (--max-crashes); at last {crash}"
                    return Done(fault=Fault("ABORTED", cause))
            job.run = Run(
                assignment,
                Estimate(memory=row.memory),
                lambda update: job.log.append(*update, reserve),
                job.changed,
                on_start=partial(self._note, job, state="running"),
                turn=turn,
                stop=job.stop,
            )
            self._pool.start(job.run)
            if not ((done := await job.run.finished()).crashed and done.fault):
                return done
            crash = done.fault.message
        return Done()

    def _note(self, job: ActiveJob, **changes: Any) -> None:
        """Record a change that the job can do without, if the disk is full."""

        def report(change: asyncio.Future[Any]) -> None:
            if error := change.exception():
                _log.error("job not updated", extra={"job": job.row.id, "cause": str(error)})

        self.table.update(job.row.id, **changes).add_done_callback(report)

    async def _end(self, job: ActiveJob, done: Done) -> None:
        ending: dict[str, Any]
        if done.fault:
            ending = {"state": "failed", "fault": done.fault.code, "message": done.fault.message}
        else:
            state = "cancelled" if done.status is Status.CANCELLED else "finished"
            ending = {"state": state, "status": done.status, "message": done.message}
        while True:
            try:
                await self.table.update(job.row.id, ended=time.time(), **ending)
                break
            except sqlite3.Error as error:
                _log.error("job not updated", extra={"job": job.row.id, "cause": str(error)})
                if done.fault:  # its input is of no more use, and may be what fills the disk
                    job.files.remove_input()
                await asyncio.sleep(1.0)
        job.files.remove_input()
        self._folder.charge(job.row.id, job.files.nbytes())
        metrics.JOBS.labels(ending["state"]).inc()
        details = {"state": ending["state"], "cause": ending["message"]}
        _log.info("job ended", extra={"job": job.row.id, **details})
