"""SolverService: the calls that last as long as their client stays."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from krylane import __version__, threads
from krylane.errors import InputError
from krylane.options import METHODS, PRECONDITIONERS
from krylane_proto.v1 import solver_service_pb2 as pb
from krylane_server.admission import Demand, Survey, admit_set_up, admit_task
from krylane_server.conversation import Conversation
from krylane_server.faults import over_limit, stopping
from krylane_server.folder import DataFolder
from krylane_server.kept import KeptMatrices, KeptMatrix
from krylane_server.limits import Limits
from krylane_server.link import Done, Kept
from krylane_server.parcels import Parcel
from krylane_server.pool import Pool
from krylane_server.streams import Stream


class SolverService:
    DESCRIPTOR = pb.DESCRIPTOR.services_by_name["SolverService"]

    def __init__(self, pool: Pool, kept: KeptMatrices, folder: DataFolder, limits: Limits) -> None:
        self._pool, self._kept, self._folder, self._limits = pool, kept, folder, limits
        self._calls = 0

    async def solve(self, stream: Stream) -> None:
        request = await stream.expect("task", "a task")
        task = request.task
        matrix = None
        if task.HasField("kept_system"):
            matrix = self._kept.find(stream.owner, task.kept_system.matrix_id)
        demand = admit_task(task, self._limits, matrix.demand if matrix else None)
        with self._place(), self._folder.temporary_stem() as stem:
            self._folder.reserve(stem, task.payload_size)
            parcel = await stream.receive(stem, task)
            if matrix is None:
                await self._run(stream, demand, parcel, None, request)
            else:
                async with self._kept.using(matrix):
                    await self._run(stream, demand, parcel, matrix.files, request)

    async def keep_matrix(self, stream: Stream) -> None:
        set_up = (await stream.expect("set_up", "a set_up")).set_up
        demand = admit_set_up(set_up, self._limits)
        files = Kept(uuid.uuid4().hex, Parcel(self._folder.new_stem()))
        try:
            with self._place():
                await self._store(stream, files.set_up, set_up)
                done = await self._run(stream, demand, None, files)
        except BaseException:
            self._kept.free(files)
            raise
        self._kept.add(KeptMatrix(stream.owner, files, demand))
        matrix = pb.KeptMatrix(id=files.id, description=done.message)
        await stream.send(pb.KeepMatrixResponse(matrix=matrix))

    async def update_matrix(self, stream: Stream) -> pb.UpdateMatrixResponse:
        header = (await stream.expect("new_values", "new_values")).new_values
        matrix = self._kept.find(stream.owner, header.matrix_id)
        Survey(header, self._limits)
        if matrix.demand.asks_client:
            raise InputError("a matrix kept with functions of the client must be kept anew")
        unused: Parcel | None = Parcel(self._folder.new_stem())
        try:
            with self._place():
                assert unused is not None
                await self._store(stream, unused, header)
                await stream.expect(None, "the end of the stream")
                async with self._kept.using(matrix):
                    files = matrix.files._replace(values=unused)
                    done = await self._run(stream, matrix.demand, None, files)
                    unused, matrix.files = matrix.files.values, files
        finally:
            if unused:
                self._folder.discard(unused.stem)
        return pb.UpdateMatrixResponse(matrix=pb.KeptMatrix(id=files.id, description=done.message))

    async def release_matrix(self, stream: Stream, request: Any) -> pb.ReleaseMatrixResponse:
        self._kept.release(self._kept.find(stream.owner, request.matrix_id))
        return pb.ReleaseMatrixResponse()

    async def get_server_info(self, stream: Stream, request: Any) -> pb.GetServerInfoResponse:
        return pb.GetServerInfoResponse(
            version=__version__,
            methods={call: pb.Names(names=names) for call, names in METHODS.items()},
            preconditioners={call: pb.Names(names=each) for call, each in PRECONDITIONERS.items()},
            limits=asdict(self._limits),
            workers=self._pool.places,
            cores=threads.usable_cores(),
        )

    @contextmanager
    def _place(self) -> Iterator[None]:
        if self._pool.draining:
            raise stopping()
        if self._calls >= self._pool.places + self._limits.max_queue:
            raise over_limit("the queue of calls is full", "max-queue", self._limits.max_queue)
        self._calls += 1
        try:
            yield
        finally:
            self._calls -= 1

    async def _store(self, stream: Stream, parcel: Parcel, header: Any) -> None:
        self._folder.reserve(parcel.stem, header.ByteSize() + header.payload_size)
        (await stream.receive(parcel.stem, header)).store()

    async def _run(
        self,
        stream: Stream,
        demand: Demand,
        task: Parcel | None,
        kept: Kept | None,
        request: Any = None,
    ) -> Done:
        conversation = Conversation(stream, self._pool, self._folder, self._limits)
        return await conversation.hold(demand, task, kept, request)
