"""Progress as records of one size, so that a reader can start at any index and at its own pace."""

import os
import struct
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from krylane.result import Progress
from krylane_proto.v1.result_pb2 import Progress as ProgressMessage
from krylane_proto.v1.result_pb2 import ProgressBatch
from krylane_server.faults import Fault, data_loss

#: iteration, residual_norm, fun, whether there is one, elapsed, tolerance, iterations_left or -1,
#: column. This is part of the data folder's format.
_RECORD = struct.Struct("<qdd?ddqq")
_BATCH = 2048
#: The bytes of progress that are reserved with a job, so that later uploads cannot starve it.
ALLOWANCE = 64 * 1024
#: This much waits in memory while there is no room on the disk, before the run has to stop.
_MOST_UNWRITTEN = 4 * 2**20


def pack(progress: Progress) -> bytes:
    left = progress.iterations_left
    return _RECORD.pack(
        progress.iteration,
        progress.residual_norm,
        progress.fun or 0.0,
        progress.fun is not None,
        progress.elapsed,
        progress.tolerance,
        -1 if left is None else left,
        progress.column,
    )


def stored_history(path: Path) -> tuple[list[float], float]:
    """Return the residual norms in a log, and the seconds that they took."""
    records = path.read_bytes() if path.exists() else b""
    norms, elapsed = [], 0.0
    for record in _RECORD.iter_unpack(records[: len(records) - len(records) % _RECORD.size]):
        norms.append(record[1])
        elapsed = record[4]
    return norms, elapsed


class ProgressLog:
    """Only ever grows. Unless it is durable, it stays in memory for as long as it is short."""

    def __init__(self, path: str | Path, *, durable: bool) -> None:
        self._path, self._durable, self._tail = path, durable, b""
        # A record that a crash cut short is not counted, and the next one overwrites it.
        exists = durable and os.path.exists(path)
        self._stored = os.path.getsize(path) // _RECORD.size if exists else 0
        self._reserved = max(ALLOWANCE, self._stored * _RECORD.size) if durable else 0

    def __len__(self) -> int:
        return self._stored + len(self._tail) // _RECORD.size

    def append(self, first_index: int, records: bytes, reserve: Callable[[int], None]) -> None:
        """Add the records that are new: a run that starts again repeats the earlier ones."""
        if first_index > len(self):
            raise data_loss("log of progress")
        self._tail += records[(len(self) - first_index) * _RECORD.size :]
        if self._tail and (self._durable or len(self._tail) > _BATCH * _RECORD.size):
            try:
                self.reserve(reserve)
                self.flush()
            except (Fault, OSError):
                if len(self._tail) > _MOST_UNWRITTEN:
                    raise

    def reserve(self, reserve: Callable[[int], None]) -> None:
        """Have room reserved for all the records, or raise the Fault that refuses it."""
        if (size := len(self) * _RECORD.size) > self._reserved:
            reserve(size - self._reserved)
            self._reserved = size

    def flush(self) -> None:
        if self._tail:
            with open(os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
                file.seek(self._stored * _RECORD.size)
                file.write(self._tail)
            self._stored, self._tail = len(self), b""

    def latest(self) -> ProgressMessage:
        self.read(len(self) - 1, batch := ProgressBatch())
        return batch.entries[0]

    def read(self, first_index: int, batch: ProgressBatch) -> int:
        """Fill a batch from `first_index` on, and return the index after it."""
        if first_index >= self._stored:
            start = (first_index - self._stored) * _RECORD.size
            records = self._tail[start : start + _BATCH * _RECORD.size]
        else:
            size, records = min(_BATCH, self._stored - first_index) * _RECORD.size, b""
            with suppress(FileNotFoundError), open(self._path, "rb") as file:
                file.seek(first_index * _RECORD.size)
                records = file.read(size)
            if len(records) < size:
                raise data_loss("log of progress")
        batch.first_index = first_index
        for k, norm, fun, has_fun, elapsed, tolerance, left, column in _RECORD.iter_unpack(records):
            batch.entries.add(
                iteration=k,
                residual_norm=norm,
                fun=fun if has_fun else None,
                elapsed=elapsed,
                tolerance=tolerance,
                iterations_left=None if left < 0 else left,
                column=column,
            )
        return first_index + len(batch.entries)
