"""SolverService: the calls that last as long as their client stays."""

import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from krylane import __version__
from krylane.errors import InputError
from krylane.options import METHODS, PRECONDITIONERS
from krylane.runtime import threads
from krylane_proto.v1 import solver_service_pb2 as pb
from krylane_server.executors.local import Pool
from krylane_server.faults import Fault, over_limit, stopping
from krylane_server.front.matrix_cache import CachedMatrix, MatrixCache
from krylane_server.front.solve_call import SolveCall
from krylane_server.front.streams import Stream
from krylane_server.ipc import Done, MatrixFiles
from krylane_server.limits import Limits
from krylane_server.scheduling.admission import Estimate, HeaderScan, admit_set_up, admit_task
from krylane_server.store.folder import DataFolder
from krylane_server.store.message_files import MessageFile


class SolverService:
    DESCRIPTOR = pb.DESCRIPTOR.services_by_name["SolverService"]

    def __init__(self, pool: Pool, cached: MatrixCache, folder: DataFolder, limits: Limits) -> None:
        self._pool, self._cache, self._folder, self._limits = pool, cached, folder, limits
        #: The calls of each owner from their upload on, and those that have reached the pool.
        self._admitted: Counter[str] = Counter()
        self._calls: dict[str, SolveCall] = {}

    async def solve(self, stream: Stream) -> None:
        request = await stream.expect("task", "a task")
        if request.task.HasField("kept_system"):
            with self._cache.holding(stream.owner, request.task.kept_system.matrix_id) as matrix:
                await self._solve(stream, request, matrix)
        else:
            await self._solve(stream, request, None)

    async def _solve(self, stream: Stream, request: Any, matrix: CachedMatrix | None) -> None:
        task = request.task
        estimate = admit_task(task, self._limits, matrix.estimate if matrix else None)
        with self._queue_slot(stream.owner), self._folder.temporary_stem() as stem:
            self._folder.reserve(stream.owner, stem, task.payload_size)
            message_file = await stream.receive(stem, task)
            if matrix is None:
                await self._run(stream, estimate, message_file, None, request)
            else:
                async with matrix.lock:
                    await self._run(stream, estimate, message_file, matrix.files, request)

    async def keep_matrix(self, stream: Stream) -> None:
        request = await stream.expect("set_up", "a set_up")
        set_up = request.set_up
        estimate = admit_set_up(set_up, self._limits)
        files = MatrixFiles(uuid.uuid4().hex, MessageFile(self._folder.new_stem()))
        try:
            with self._queue_slot(stream.owner):
                files = files._replace(set_up=await self._store(stream, files.set_up, set_up))
                done = await self._run(stream, estimate, None, files, request)
        except BaseException:
            self._cache.free(files)
            raise
        self._cache.add(CachedMatrix(stream.owner, files, estimate))
        await stream.send(pb.KeepMatrixResponse(matrix=_kept(files, done)))

    async def update_matrix(self, stream: Stream) -> pb.UpdateMatrixResponse:
        header = (await stream.expect("new_values", "new_values")).new_values
        with self._cache.holding(stream.owner, header.matrix_id) as matrix:
            return await self._update(stream, header, matrix)

    async def _update(self, stream: Stream, header: Any, matrix: CachedMatrix) -> Any:
        HeaderScan(header, self._limits)
        if matrix.estimate.asks_client:
            raise InputError("a matrix with functions of the client must be uploaded again")
        unused: MessageFile | None = MessageFile(self._folder.new_stem())
        try:
            with self._queue_slot(stream.owner):
                assert unused is not None
                unused = await self._store(stream, unused, header)
                await stream.expect(None, "the end of the stream")
                async with matrix.lock:
                    files = matrix.files._replace(values=unused)
                    done = await self._run(stream, matrix.estimate, None, files)
                    unused, matrix.files = matrix.files.values, files
        finally:
            if unused:
                self._folder.discard(unused.stem)
        return pb.UpdateMatrixResponse(matrix=_kept(files, done))

    async def release_matrix(self, stream: Stream, request: Any) -> pb.ReleaseMatrixResponse:
        self._cache.release(self._cache.find(stream.owner, request.matrix_id))
        return pb.ReleaseMatrixResponse()

    async def get_server_info(self, stream: Stream, request: Any) -> pb.GetServerInfoResponse:
        return pb.GetServerInfoResponse(
            version=__version__,
            methods={call: pb.Names(names=names) for call, names in METHODS.items()},
            preconditioners={call: pb.Names(names=each) for call, each in PRECONDITIONERS.items()},
            limits=asdict(self._limits),
            workers=self._pool.slots,
            cores=threads.usable_cores(),
        )

    async def list_calls(self, stream: Stream, request: Any) -> pb.ListCallsResponse:
        owner, positions = stream.caller.scope(request.all_owners), self._pool.positions()
        calls = (call for call in self._calls.values() if owner in (None, call.owner))
        return pb.ListCallsResponse(calls=[call.describe(positions) for call in calls])

    async def cancel_call(self, stream: Stream, request: Any) -> pb.CancelCallResponse:
        call = self._calls.get(request.call_id)
        if not (call and stream.caller.sees(call.owner)):
            raise Fault("NOT_FOUND", f"there is no call {request.call_id!r:.80}; it may have ended")
        call.cancel()
        return pb.CancelCallResponse()

    @contextmanager
    def _queue_slot(self, owner: str) -> Iterator[None]:
        if self._pool.draining:
            raise stopping()
        if self._admitted[owner] >= self._pool.slots + self._limits.max_queue:
            raise over_limit("your queue of calls is full", "max-queue", self._limits.max_queue)
        self._admitted[owner] += 1
        try:
            yield
        finally:
            self._admitted[owner] -= 1

    async def _store(self, stream: Stream, message_file: MessageFile, header: Any) -> MessageFile:
        self._folder.reserve(
            stream.owner, message_file.stem, header.ByteSize() + header.payload_size
        )
        return (await stream.receive(message_file.stem, header)).store()

    async def _run(
        self,
        stream: Stream,
        estimate: Estimate,
        task: MessageFile | None,
        cached: MatrixFiles | None,
        request: Any = None,
    ) -> Done:
        call = SolveCall(stream, self._pool, self._folder, self._limits)
        self._calls[call.id] = call
        try:
            return await call.run(estimate, task, cached, request)
        finally:
            del self._calls[call.id]


def _kept(files: MatrixFiles, done: Done) -> pb.KeptMatrix:
    return pb.KeptMatrix(id=files.id, description=done.message, takes_queries=True)
