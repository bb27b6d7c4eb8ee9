"""A job's life: stored before it is acknowledged, run until it ends, and deleted when it is old.

Its files go only when its owner deletes it, when it expires, or (the input alone) when its result
is on disk. No fault removes anything: a job waits out a shortage, and one that fails keeps its
input.
"""

import asyncio
import logging
import sqlite3
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any, TypeVar

from google.protobuf.message import DecodeError

from krylane.result import Status
from krylane_proto.v1.task_pb2 import Task
from krylane_server import metrics
from krylane_server.faults import Fault, Shortage, over_limit, shortage, stopping
from krylane_server.ipc import Assignment, Done, Stop
from krylane_server.limits import Limits
from krylane_server.scheduling.admission import Estimate
from krylane_server.scheduling.runs import Executor, Notifier, Run, next_sequence
from krylane_server.store.folder import DataFolder, JobFiles
from krylane_server.store.message_files import MessageFile, sync
from krylane_server.store.progress import ALLOWANCE, ProgressLog
from krylane_server.store.records import Row, read_record, write_record
from krylane_server.store.table import JobTable

_log = logging.getLogger(__name__)
_RETRY_SECONDS = 0.5
T = TypeVar("T")


class ActiveJob:
    """A job that has not ended."""

    def __init__(self, row: Row, files: JobFiles, ranks: int) -> None:
        self.row, self.files, self.ranks = row, files, ranks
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
    def __init__(self, executor: Executor, folder: DataFolder, limits: Limits) -> None:
        self._executor, self._folder, self._limits = executor, folder, limits
        self.table = JobTable(folder)
        self.active: dict[str, ActiveJob] = {}
        #: The jobs of each owner that are active or being uploaded.
        self._unfinished: Counter[str] = Counter()
        self._tasks: set[asyncio.Task[Any]] = set()

    @property
    def draining(self) -> bool:
        return self._executor.draining

    async def recover(self) -> None:
        """Take up what the last server left."""
        listed = {row.id for row in await self.table.all()}
        for job_id in self._folder.pending_ids():
            # A table that was lost cannot say that a job was never accepted.
            in_doubt = self.table.is_new and bool(read_record(self._folder.pending_files(job_id)))
            self._folder.resolve_pending(job_id, has_row=job_id in listed or in_doubt)
        await self._mend_table()
        for row in await self.table.all():
            files = self._folder.job_files(row.id)
            if row.ended is None:
                is_lost = not self._executor.finds_again(files) and row.state == "running"
                self._activate(row, "the server died" if is_lost else None, _ranks_of(files))
            elif not row.fault:
                files.remove_input()
            self._folder.charge(row.owner, row.id, files.nbytes())

    async def close(self) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=self._limits.stop_timeout)
        self.table.close()

    async def submit(
        self, row: Row, estimate: Estimate, receive: Callable[[str], Awaitable[MessageFile]]
    ) -> Row:
        """Store and queue a job, whose task `receive` writes under the stem that it is given.

        Returns the earlier job instead, if one has taken the request id meanwhile.
        """
        if self._executor.draining:
            raise stopping()
        if self._unfinished[row.owner] >= self._executor.slots + self._limits.max_queue:
            raise over_limit("your queue of jobs is full", "max-queue", self._limits.max_queue)
        self._folder.reserve(row.owner, row.id, row.input_bytes + estimate.result + ALLOWANCE)
        self._unfinished[row.owner] += 1
        files = self._folder.pending_files(row.id)
        try:
            files.folder.mkdir()
            task = await receive(files.task.stem)
        except BaseException:
            self._unfinished[row.owner] -= 1
            self._folder.resolve_pending(row.id, has_row=False)
            raise
        row.input_checksum, row.submitted = task.checksum, time.time()
        return await self._shielded(self._commit(row, task, estimate.ranks))

    def positions(self) -> dict[str, int]:
        """Return the place in the queue of each job that waits, by id."""
        numbered = self._executor.positions().items()
        return {run.assignment.job.folder.name: at for run, at in numbered if run.assignment.job}

    async def cancel(self, job_id: str) -> None:
        if job := self.active.get(job_id):
            job.row.cancel_asked = True
            self._note(job, cancel_asked=True)
            if job.row.ended is None:
                with suppress(OSError):
                    write_record(job.files, job.row)
            self._stop(job, Stop.CANCEL)
            await job.until_inactive()

    async def delete(self, job_id: str) -> None:
        await self._shielded(self._delete(job_id))

    async def expire(self) -> None:
        rows = await self.table.ended_before(time.time() - self._limits.result_lifetime)
        for row in rows:
            _log.info("job expired", extra={"job": row.id})
        await asyncio.gather(*(self.delete(row.id) for row in rows))

    async def _mend_table(self) -> None:
        """Add what the jobs' records know and the table, being older or new, does not."""
        rows, unlisted = {row.id: row for row in await self.table.all()}, []
        for job_id in self._folder.job_ids():
            files = self._folder.job_files(job_id)
            row, record = rows.get(job_id), read_record(files)
            if row is None and record is None:
                _log.error(
                    "job folder is not in the table, and is left alone", extra={"job": job_id}
                )
            elif row is None and record:
                unlisted.append(record)
            elif row and record and record.ended and not row.ended:
                await self.table.update(job_id, **asdict(record) | {"number": row.number})
            elif row and (record is None or record.ended != row.ended):
                with suppress(OSError):
                    write_record(files, row)
            elif row and record and record.cancel_asked and not row.cancel_asked:
                await self.table.update(job_id, cancel_asked=True)
        for record in sorted(unlisted, key=lambda each: each.submitted):
            # An older table may list a job that has since been deleted, and its id used again.
            for stale in await self.table.with_request_id(record.owner, record.request_id):
                await self.table.update(stale.id, request_id=None)
            await self.table.insert(record)
            _log.warning("job restored to the table", extra={"job": record.id})

    def _spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    async def _shielded(self, work: Coroutine[Any, Any, T]) -> T:
        """Do all of the work, even if the client goes away meanwhile."""
        return await asyncio.shield(self._spawn(work))

    async def _commit(self, row: Row, task: MessageFile, ranks: int) -> Row:
        def store() -> None:
            write_record(self._folder.pending_files(row.id), row)
            task.store(durably=True)
            sync(self._folder.jobs)

        added = False
        try:
            await asyncio.to_thread(store)
            while not added:
                try:
                    await self.table.insert(row)
                    added = True
                except sqlite3.IntegrityError:
                    if earlier := await self.table.with_request_id(row.owner, row.request_id):
                        return earlier[0]
        finally:
            self._unfinished[row.owner] -= 1
            self._folder.resolve_pending(row.id, has_row=added)
        _log.info("job submitted", extra={"job": row.id, "owner": row.owner, "call": row.call})
        self._activate(row, None, ranks)
        return row

    async def _delete(self, job_id: str) -> None:
        if job := self.active.get(job_id):
            self._stop(job, Stop.ABANDON)
            await job.until_inactive()
        with suppress(FileNotFoundError):
            self._folder.job_files(job_id).folder.rename(self._folder.pending_files(job_id).folder)
        while not await self._delete_row(job_id):
            self._folder.resolve_pending(job_id, has_row=False)  # this may make the room
            await asyncio.sleep(_RETRY_SECONDS)
        self._folder.resolve_pending(job_id, has_row=False)

    async def _delete_row(self, job_id: str) -> bool:
        """Say whether the disk had room to record it."""
        try:
            await self.table.delete(job_id)
        except sqlite3.Error as error:
            if self.draining or not shortage(error):
                raise
            return False
        return True

    def _stop(self, job: ActiveJob, stop: Stop) -> None:
        if job.stop is not Stop.ABANDON:
            job.stop = stop
        if job.run:
            self._executor.stop(job.run, stop)

    def _activate(self, row: Row, crash: str | None, ranks: int) -> None:
        job = self.active[row.id] = ActiveJob(row, self._folder.job_files(row.id), ranks)
        self._unfinished[row.owner] += 1
        self._spawn(self._run(job, crash))

    async def _run(self, job: ActiveJob, crash: str | None) -> None:
        try:
            done = await self._run_with_retries(job, crash)
            if done.fault and done.fault.code == "UNAVAILABLE":
                self._note(job, state="queued")
            elif job.stop is not Stop.ABANDON:
                await self._end(job, done)
        finally:
            del self.active[job.row.id]
            self._unfinished[job.row.owner] -= 1
            job.inactive = True
            job.changed.notify()

    async def _run_with_retries(self, job: ActiveJob, crash: str | None) -> Done:
        row, files, limit = job.row, job.files, self._limits.max_crashes
        task = files.task._replace(checksum=row.input_checksum)
        assignment = Assignment(task, files.outcome.stem, job=files, report_progress=True)
        reserve, sequence = partial(self._folder.reserve, row.owner, row.id), next_sequence()
        while job.stop is not Stop.ABANDON:
            if crash:
                row.crashes += 1
                _log.warning("job interrupted", extra={"job": row.id, "cause": crash})
                self._note(job, state="queued", crashes=row.crashes)
                with suppress(OSError):
                    write_record(files, replace(row, state="queued"))
                if row.crashes >= limit:
                    cause = f"the job crashed {row.crashes} times (--max-crashes); at last {crash}"
                    return Done(fault=Fault("ABORTED", cause))
            with suppress(OSError):  # the worker numbers its iterations after those on disk
                job.log.flush()
            job.run = Run(
                assignment,
                Estimate(memory=row.memory),
                row.owner,
                lambda update: job.log.append(*update, reserve),
                job.changed,
                on_start=partial(self._note, job, state="running"),
                priority=row.priority,
                sequence=sequence,
                stop=job.stop,
                ranks=job.ranks,
                needs_more_memory=row.crashes > 0,
                is_last_attempt=0 < row.crashes == limit - 1,
            )
            self._executor.start(job.run)
            done = await job.run.finished()
            if isinstance(done.fault, Shortage):
                crash = None
                await self._wait_for_room(job, done.fault, reserve)
            elif done.crashed and done.fault:
                crash = done.fault.message
            else:
                return done
        return Done()

    async def _wait_for_room(
        self, job: ActiveJob, cause: Shortage, reserve: Callable[[int], None]
    ) -> None:
        _log.warning("job postponed", extra={"job": job.row.id, "cause": cause.message})
        self._note(job, state="queued")
        while True:
            await asyncio.sleep(_RETRY_SECONDS)
            if self._executor.draining or job.stop is Stop.ABANDON:
                return
            try:
                if job.stop is None:
                    job.log.reserve(reserve)
            except Shortage:
                continue
            except Fault:  # no wait would help, and the next run will say so
                return
            if self._folder.has_room():
                return

    def _note(self, job: ActiveJob, **changes: Any) -> None:
        """Record a change that the job can do without, if the disk is full."""

        def report(change: asyncio.Future[Any]) -> None:
            if error := change.exception():
                _log.error("job not updated", extra={"job": job.row.id, "cause": str(error)})

        self.table.update(job.row.id, **changes).add_done_callback(report)

    async def _end(self, job: ActiveJob, done: Done) -> None:
        row = job.row
        ending: dict[str, Any]
        if done.fault:
            ending = {"state": "failed", "fault": done.fault.code, "message": done.fault.message}
        else:
            assert done.outcome is not None
            ending = {
                "state": "cancelled" if done.status is Status.CANCELLED else "finished",
                "status": done.status,
                "message": done.message,
                "result_checksum": done.outcome.checksum,
            }
        while True:
            ending["ended"] = row.ended = time.time()
            try:
                with suppress(FileNotFoundError):  # somebody has removed its folder
                    job.log.flush()
                    write_record(job.files, replace(row, **ending))
                await self.table.update(row.id, **ending)
                break
            except (sqlite3.Error, OSError) as error:
                _log.error("job not updated", extra={"job": row.id, "cause": str(error)})
                if job.stop is Stop.ABANDON:
                    return
                await asyncio.sleep(_RETRY_SECONDS)
        if not done.fault:
            job.files.remove_input()
        self._folder.charge(row.owner, row.id, job.files.nbytes())
        metrics.JOBS.labels(ending["state"]).inc()
        details = {"state": ending["state"], "cause": ending["message"]}
        _log.info("job ended", extra={"job": row.id, **details})


def _ranks_of(files: JobFiles) -> int:
    """If the task is damaged, the worker will say so."""
    with suppress(OSError, DecodeError):
        return Task.FromString(files.task.header_bytes()).ranks or 1
    return 1
