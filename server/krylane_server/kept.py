"""Kept matrices: their files, from which any worker can set them up again."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from krylane_server import metrics
from krylane_server.admission import Demand
from krylane_server.faults import Fault
from krylane_server.folder import DataFolder
from krylane_server.limits import Limits
from krylane_server.link import Kept
from krylane_server.set_ups import SetUps


@dataclass(eq=False)
class KeptMatrix:
    owner: str
    files: Kept
    demand: Demand
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class KeptMatrices:
    def __init__(self, folder: DataFolder, set_ups: SetUps, limits: Limits) -> None:
        self._folder, self._set_ups, self._limits = folder, set_ups, limits
        #: With the time of their last use, the least recent first.
        self._matrices: dict[str, tuple[KeptMatrix, float]] = {}
        metrics.KEPT.set_function(lambda: len(self._matrices))

    def add(self, matrix: KeptMatrix) -> None:
        if len(self._matrices) >= self._limits.max_kept_matrices:
            self.release(next(iter(self._matrices.values()))[0])
        self._matrices[matrix.files.id] = (matrix, time.monotonic())

    def find(self, owner: str, matrix_id: str) -> KeptMatrix:
        matrix, _ = self._matrices.get(matrix_id, (None, 0))
        if matrix is None or matrix.owner != owner:
            raise Fault("NOT_FOUND", f"no matrix is kept as {matrix_id!r:.80}")
        return matrix

    @asynccontextmanager
    async def using(self, matrix: KeptMatrix) -> AsyncIterator[None]:
        """Calls on one matrix take turns. Its files stay until the current one has ended."""
        async with matrix.turn:
            self.find(matrix.owner, matrix.files.id)
            self._touch(matrix)
            try:
                yield
            finally:
                if matrix.files.id in self._matrices:
                    self._touch(matrix)
                else:
                    self.free(matrix.files)

    def release(self, matrix: KeptMatrix) -> None:
        del self._matrices[matrix.files.id]
        if not matrix.turn.locked():
            self.free(matrix.files)

    def free(self, files: Kept) -> None:
        self._set_ups.forget_matrix(files.id)
        for parcel in filter(None, (files.set_up, files.values)):
            self._folder.discard(parcel.stem)

    def expire(self) -> None:
        oldest = time.monotonic() - self._limits.matrix_lifetime
        for matrix, used in list(self._matrices.values()):
            if used < oldest and not matrix.turn.locked():
                self.release(matrix)

    def _touch(self, matrix: KeptMatrix) -> None:
        del self._matrices[matrix.files.id]
        self._matrices[matrix.files.id] = (matrix, time.monotonic())
