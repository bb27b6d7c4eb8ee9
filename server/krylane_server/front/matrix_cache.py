"""Cached matrices: their files, from which any worker can set them up again."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from krylane_server import metrics
from krylane_server.executors.set_up_cache import SetUpCache
from krylane_server.faults import Fault
from krylane_server.ipc import MatrixFiles
from krylane_server.limits import Limits
from krylane_server.scheduling.admission import Estimate
from krylane_server.store.folder import DataFolder


@dataclass(eq=False)
class CachedMatrix:
    owner: str
    files: MatrixFiles
    estimate: Estimate
    #: Calls on one matrix take turns.
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    #: The calls that have asked for it and have not ended.
    calls: int = 0


class MatrixCache:
    def __init__(self, folder: DataFolder, set_ups: SetUpCache, limits: Limits) -> None:
        self._folder, self._set_ups, self._limits = folder, set_ups, limits
        #: With the time of their last use, the least recent first.
        self._matrices: dict[str, tuple[CachedMatrix, float]] = {}
        metrics.CACHED_MATRICES.set_function(lambda: len(self._matrices))

    def add(self, matrix: CachedMatrix) -> None:
        if len(self._matrices) >= self._limits.max_kept_matrices:
            held = [each for each, _ in self._matrices.values()]
            counts = Counter(each.owner for each in held)
            # The least recently used one of the owner who has most, and an idle one if possible.
            self.release(max(held, key=lambda each: (counts[each.owner], not each.calls)))
        self._matrices[matrix.files.id] = (matrix, time.monotonic())

    def find(self, owner: str, matrix_id: str) -> CachedMatrix:
        matrix, _ = self._matrices.get(matrix_id, (None, 0))
        if matrix is None or matrix.owner != owner:
            raise Fault("NOT_FOUND", f"there is no cached matrix {matrix_id!r:.80}")
        return matrix

    @contextmanager
    def holding(self, owner: str, matrix_id: str) -> Iterator[CachedMatrix]:
        """Keep a matrix's files for a call, even if it is released before the call's turn."""
        matrix = self.find(owner, matrix_id)
        matrix.calls += 1
        self._touch(matrix)
        try:
            yield matrix
        finally:
            matrix.calls -= 1
            if matrix_id in self._matrices:
                self._touch(matrix)
            elif not matrix.calls:
                self.free(matrix.files)

    def release(self, matrix: CachedMatrix) -> None:
        del self._matrices[matrix.files.id]
        if not matrix.calls:
            self.free(matrix.files)

    def free(self, files: MatrixFiles) -> None:
        self._set_ups.forget_matrix(files.id)
        for message_file in filter(None, (files.set_up, files.values)):
            self._folder.discard(message_file.stem)

    def expire(self) -> None:
        oldest = time.monotonic() - self._limits.matrix_lifetime
        for matrix, used in list(self._matrices.values()):
            if used < oldest and not matrix.calls:
                self.release(matrix)

    def _touch(self, matrix: CachedMatrix) -> None:
        del self._matrices[matrix.files.id]
        self._matrices[matrix.files.id] = (matrix, time.monotonic())
