"""Which worker holds which cached matrix's set-up, and which set-up goes when memory is short."""

from krylane_server import metrics
from krylane_server.executors.processes import Worker
from krylane_server.ipc import Evict


class SetUpCache:
    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        #: Sizes, the least recently used first.
        self._held: dict[tuple[Worker, str], int] = {}
        metrics.SET_UP_BYTES.set_function(lambda: sum(list(self._held.values())))

    def preference(self, worker: Worker, matrix_id: str | None) -> tuple[bool, bool]:
        """Rank a worker for a run: best if it holds the matrix, worst if it only holds others."""
        held = [each for holder, each in self._held if holder is worker]
        return matrix_id in held, not held

    def used(self, worker: Worker, matrix_id: str, nbytes: int | None) -> None:
        """Note what a worker holds after a run, and evict what no longer fits."""
        known = self._held.pop((worker, matrix_id), None) is not None
        if nbytes is None:
            return
        metrics.SET_UPS.labels("reused" if known else "built").inc()
        self._held[worker, matrix_id] = nbytes
        if nbytes > self._max_bytes:  # evicting the others would not help
            self._evict(worker, matrix_id)
        while sum(self._held.values()) > self._max_bytes:
            self._evict(*next(iter(self._held)))

    def forget_matrix(self, matrix_id: str) -> None:
        for worker, each in [key for key in self._held if key[1] == matrix_id]:
            self._free(worker, each)

    def forget_worker(self, worker: Worker) -> None:
        self._held = {key: size for key, size in self._held.items() if key[0] is not worker}

    def _evict(self, worker: Worker, matrix_id: str) -> None:
        metrics.SET_UPS.labels("evicted").inc()
        self._free(worker, matrix_id)

    def _free(self, worker: Worker, matrix_id: str) -> None:
        del self._held[worker, matrix_id]
        worker.send(Evict(matrix_id))
