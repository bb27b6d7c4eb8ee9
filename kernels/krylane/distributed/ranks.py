"""The ranks of a communicator as a Space, and their way of failing together."""

import math
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from krylane.core.space import Space
from krylane.errors import InputError
from krylane.runtime import launcher, threads


@cache
def mpi() -> Any:
    """Return mpi4py's MPI module, which starts MPI when it is first imported."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "MPI needs mpi4py, from the extra 'cluster', and an MPI library, such as the mpich "
            f"wheel ({str(error).splitlines()[0]})"
        ) from None
    if MPI.COMM_WORLD.size == 1 < launcher.size() and launcher.rank() == 0:
        warnings.warn(
            f"{launcher.size()} processes were started, but MPI did not join them, so each solves "
            "alone. Give srun --mpi=pmi2 or --mpi=pmix, or use the mpiexec of this MPI library",
            stacklevel=1,
        )
    return MPI


@cache
def _duplicate_key() -> int:
    return mpi().Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def _duplicate(comm: Any) -> Any:
    """Return a communicator whose messages cannot meet the caller's. It lives as long as theirs."""
    if comm.Get_attr(_duplicate_key()) is None:
        comm.Set_attr(_duplicate_key(), comm.Dup())
    return comm.Get_attr(_duplicate_key())


class _SharedError(InputError):
    """An InputError that every rank already knows of."""


class Ranks(Space):
    """Sums over all ranks.

    Until `end_checks` is called, each collective operation first asks whether any rank has met bad
    input, so that all raise the same error and none is left waiting.
    """

    def __init__(self, comm: Any = None) -> None:
        self._mpi = mpi()
        self.comm = _duplicate(self._mpi.COMM_WORLD if comm is None else comm)
        self.rank, self.size = self.comm.rank, self.comm.size
        self._checking = True
        #: What this rank has sent, for the model of scaling.
        self.reductions = self.messages = self.message_bytes = 0

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise one rank's InputError on all, and end all ranks on any other error."""
        self._checking = True
        try:
            try:
                yield
                self.end_checks()
            except InputError as error:
                if isinstance(error, _SharedError) or not self._checking:
                    raise
                self._share_errors(str(error))
        except _SharedError as error:
            raise InputError(str(error)) from None
        except BaseException as error:
            if self.size == 1:
                raise
            if isinstance(error, KeyboardInterrupt):  # the launcher sends it to every rank
                self.comm.Abort(128 + signal.SIGINT)
            cause = "".join(traceback.format_exception_only(error)).strip()
            print(f"krylane: rank {self.rank} failed: {cause}", file=sys.stderr, flush=True)
            self.comm.Abort(2)

    def end_checks(self) -> None:
        """Mark the end of the checks."""
        self._share_errors()
        self._checking = False

    def total(self, local: Any) -> Any:
        return self._reduce(local, self._mpi.SUM)

    def largest(self, local: Any) -> Any:
        return self._reduce(local, self._mpi.MAX)

    def counts(self, count: int) -> np.ndarray:
        """Return every rank's count."""
        return np.diff(self.starts(count))

    def allgatherv(self, local: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        counts = self.counts(len(local)) if counts is None else counts
        self._share_errors()
        whole, width = np.empty((counts.sum(), *local.shape[1:]), local.dtype), _width(local)
        self.comm.Allgatherv(np.ascontiguousarray(local), (whole, counts * width))
        self.reductions += 1
        return whole

    def alltoallv(self, local: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._share_errors()
        self.comm.Alltoall(counts.astype(np.int64), coming := np.empty(self.size, np.int64))
        received, width = np.empty((coming.sum(), *local.shape[1:]), local.dtype), _width(local)
        sent = np.ascontiguousarray(local)
        self.comm.Alltoallv((sent, counts * width), (received, coming * width))
        return received, coming

    def exchange(self, sent: dict[int, np.ndarray], received: dict[int, np.ndarray]) -> None:
        self._share_errors()
        requests = [self.comm.Irecv(array, rank) for rank, array in received.items()]
        requests += [self.comm.Isend(array, rank) for rank, array in sent.items()]
        self._mpi.Request.Waitall(requests)
        self.messages += len(sent)
        self.message_bytes += sum(array.nbytes for array in sent.values())

    def send_in_turn(
        self, sent: Iterable[tuple[int, np.ndarray]], received: Iterable[tuple[int, np.ndarray]]
    ) -> None:
        """As `exchange`, but each array is made only when the one before has gone."""
        self._share_errors()
        requests = [self.comm.Irecv(array, rank) for rank, array in received]
        for rank, array in sent:
            self.comm.Send(array, rank)
        self._mpi.Request.Waitall(requests)

    def from_rank_0(self, value: Any = None) -> Any:
        """Return rank 0's value."""
        self._share_errors()
        return self.comm.bcast(value)

    def gatherv(self, local: np.ndarray) -> np.ndarray:
        """Return all ranks' rows on rank 0, and no rows on the others."""
        counts = self.counts(len(local))
        whole = np.empty((0 if self.rank else counts.sum(), *local.shape[1:]), local.dtype)
        target = None if self.rank else (whole, counts * _width(local))
        self.comm.Gatherv(np.ascontiguousarray(local), target)
        return whole

    def fair_threads(self) -> int:
        """Share this rank's cores with the ranks on its machine that may run on them too."""
        first = min(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
        return max(1, threads.usable_cores() // self.count_on_this_machine(first))

    def count_on_this_machine(self, mark: int = 0) -> int:
        """Count the ranks on this rank's machine that give the same mark."""
        self._share_errors()
        machine = self.comm.Split_type(self._mpi.COMM_TYPE_SHARED)
        machine.Allgather(np.array([mark], np.int64), marks := np.empty(machine.size, np.int64))
        machine.Free()
        return int((marks == mark).sum())

    def _reduce(self, local: Any, operation: Any) -> Any:
        self._share_errors()
        values = np.array(local, complex if np.iscomplexobj(local) else float)
        self.comm.Allreduce(self._mpi.IN_PLACE, values, operation)
        self.reductions += 1
        return values if values.ndim else values.item()

    def _share_errors(self, complaint: str | None = None) -> None:
        if not self._checking:
            return
        text = np.frombuffer((complaint or "").encode(errors="replace"), np.uint8).copy()
        self.comm.Allgather(np.array([len(text)], np.int64), sizes := np.empty(self.size, np.int64))
        if sizes.any():
            first = int(sizes.nonzero()[0][0])
            text = text if first == self.rank else np.empty(sizes[first], np.uint8)
            self.comm.Bcast(text, first)
            where = "" if (sizes == len(text)).all() else f"on rank {first}: "
            raise _SharedError(where + text.tobytes().decode())


def _width(array: np.ndarray) -> int:
    return math.prod(array.shape[1:])
