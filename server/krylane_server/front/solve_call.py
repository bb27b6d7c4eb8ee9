"""A run whose client stays connected: progress, evaluation requests and the result."""

import asyncio
import time
import uuid
from functools import partial
from typing import Any

from krylane.errors import InputError
from krylane_proto.arrays import CHUNK_BYTES
from krylane_proto.v1.solver_service_pb2 import Call
from krylane_server.executors.local import Pool
from krylane_server.faults import Fault
from krylane_server.front.streams import Stream, describe
from krylane_server.ipc import Assignment, Done, MatrixFiles, Stop
from krylane_server.limits import Limits
from krylane_server.scheduling.admission import Estimate, HeaderScan
from krylane_server.scheduling.runs import Run
from krylane_server.store.folder import DataFolder
from krylane_server.store.message_files import MessageFile
from krylane_server.store.progress import ProgressLog


class SolveCall:
    """The worker never waits for the client to read: progress and the outcome wait here."""

    def __init__(self, stream: Stream, pool: Pool, folder: DataFolder, limits: Limits) -> None:
        self._stream, self._pool, self._folder, self._limits = stream, pool, folder, limits
        self._output, self._replies, self._spill = (folder.new_stem() for _ in range(3))
        self._log = ProgressLog(MessageFile(self._spill).payload_path, durable=False)
        self._reply_due = self._cancelled = False
        self.owner, self.id, self._began = stream.owner, uuid.uuid4().hex, time.time()

    def cancel(self) -> None:
        self._cancelled = True
        self._pool.stop(self._run, Stop.ABANDON)

    def describe(self, positions: dict[Run, int]) -> Call:
        return Call(
            id=self.id,
            owner=self.owner,
            began=self._began,
            unknowns=self._run.estimate.unknowns,
            queue_position=positions.get(self._run, 0),
            waits_on_client=self._reply_due,
            progress=self._log.latest() if len(self._log) else None,
            phase=self._run.phase._asdict() if self._run.phase else None,
        )

    async def run(
        self,
        estimate: Estimate,
        task: MessageFile | None,
        cached: MatrixFiles | None,
        request: Any = None,
    ) -> Done:
        """Run the task, or only the set-up, and send the client all there is to send."""
        reserve = partial(self._folder.reserve, self.owner, self._spill)
        assignment = Assignment(task, self._output, cached)
        self._report_phases = request is not None and request.report_phases
        if task is not None and not request.omit_progress:
            stop_at = request.stop_at if request.HasField("stop_at") else None
            assignment = assignment._replace(report_progress=True, stop_at=stop_at)
        run = self._run = Run(
            assignment, estimate, self.owner, lambda update: self._log.append(*update, reserve)
        )
        if estimate.result > CHUNK_BYTES:
            self._folder.reserve(self.owner, self._output, estimate.result)
        self._pool.start(run)
        listener = asyncio.create_task(self._listen(run))
        listener.add_done_callback(lambda _: run.changed.notify())
        try:
            done = await self._respond(run, listener)
            if done.fault:
                raise done.fault
            if done.outcome:
                await self._stream.send_file("outcome", done.outcome)
            return done
        except BaseException:
            self._pool.stop(run, Stop.ABANDON)
            MessageFile(self._output).remove()
            raise
        finally:
            if not listener.cancel() and not listener.cancelled():
                listener.exception()  # seen, or too late to matter
            for stem in (self._output, self._replies, self._spill):
                self._folder.discard(stem)

    async def _respond(self, run: Run, listener: asyncio.Task[None]) -> Done:
        sent, shown = 0, None
        while True:
            if self._cancelled:
                raise Fault("ABORTED", "the call was cancelled by its owner or an operator")
            if listener.done():
                listener.result()
            if sent < len(self._log):
                response = self._stream.response_type()
                sent = self._log.read(sent, response.progress)
                await self._stream.send(response)
            elif run.done:
                return run.done
            elif self._report_phases and (phase := run.phase) and phase is not shown:
                shown = phase
                await self._stream.send(self._stream.response_type(phase=phase._asdict()))
            elif run.question:
                question, run.question, self._reply_due = run.question, None, True
                await self._stream.send_file("question", question)
            elif self._reply_due and listener.done():
                raise InputError("expected a reply to the question, but the stream ended")
            else:
                await self._wait(run)

    async def _wait(self, run: Run) -> None:
        try:
            async with asyncio.timeout(self._stream.client_timeout if self._reply_due else None):
                await run.changed.wait()
        except TimeoutError:
            if self._reply_due:
                raise self._stream.timed_out("the value of its function") from None

    async def _listen(self, run: Run) -> None:
        while request := await self._stream.next():
            kind = request.WhichOneof("kind")
            if kind == "stop" and request.stop:
                self._pool.stop(run, Stop.CALLBACK)
            elif kind == "reply" and self._reply_due:
                self._reply_due = False
                self._pool.answer(run, await self._receive(request.reply))
            else:
                wanted = "a reply" if self._reply_due else "nothing more"
                raise InputError(f"expected {wanted}, but {describe(request)}")

    async def _receive(self, reply: Any) -> MessageFile:
        HeaderScan(reply, self._limits)
        self._folder.discard(self._replies)
        self._folder.reserve(self.owner, self._replies, reply.payload_size)
        return await self._stream.receive(self._replies, reply)
