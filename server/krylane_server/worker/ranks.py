"""One attempt across MPI ranks. Each reads its own rows, and rank 0 alone speaks to the front."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from krylane.distributed import shares
from krylane.distributed.calls import execute
from krylane.distributed.ranks import Ranks
from krylane.errors import InputError
from krylane.inputs.checks import csr_from_arrays
from krylane.interface.engine import Hooks
from krylane.io.rows import share
from krylane.options import Options
from krylane.problems import LinearSystem, Minimization
from krylane.result import Result
from krylane.runtime import memory
from krylane_proto.arrays import unpack
from krylane_proto.decoder import Decoder
from krylane_proto.v1.task_pb2 import Task
from krylane_server.faults import Fault
from krylane_server.ipc import Assignment, Done
from krylane_server.limits import show_size
from krylane_server.worker.attempt import AttemptRunner, FolderChannel


def run_on_ranks(channel: FolderChannel) -> None:
    ranks = Ranks()
    if not ranks.from_rank_0(ranks.rank == 0 and channel.attempt.claim()):
        return
    if fault := _unfit_launch(ranks, channel):
        if ranks.rank == 0:
            channel.send(Done(fault=fault))
    elif ranks.rank:
        _RankRunner(_Silent(channel.attempt, channel.orders), ranks).follow()
    elif not _RankRunner(channel, ranks).run():
        ranks.comm.Abort()  # the others may be waiting for this one


def _unfit_launch(ranks: Ranks, channel: FolderChannel) -> Fault | None:
    orders = channel.orders
    if ranks.size != orders.ranks:
        cause = (
            "MPI did not join the processes that the server started; its operator must see to it"
        )
        return Fault("FAILED_PRECONDITION", cause)
    # Slurm fits the ranks to its nodes, perhaps each in a cgroup of its own. mpiexec does not.
    needed = orders.estimate * (1 if orders.threads else ranks.count_on_this_machine())
    if most := ranks.largest(needed if needed > memory.total() else 0):
        cause = f"the ranks on one machine need about {show_size(most)}, which is more than it has"
        return Fault("RESOURCE_EXHAUSTED", cause)
    return None


class _Silent(FolderChannel):
    def send(self, message: Any) -> None:
        pass

    def catch_up(self) -> None:
        pass


class _RankRunner(AttemptRunner):
    def __init__(self, channel: FolderChannel, ranks: Ranks) -> None:
        super().__init__(channel)
        self._ranks = ranks

    def follow(self) -> None:
        """Take part as a rank other than 0, which checks the input's checksum for all."""
        stored = self.assignment.task
        assert stored is not None
        self._ranks.comm.Barrier()
        task, payload = stored._replace(header=stored.header_bytes()).open(Task)
        with suppress(InputError):  # rank 0 has it too
            self._solve_own_rows(task, payload)

    def _solve_task(self, task: Task, payload: Any, system: Any, assignment: Assignment) -> Result:
        self._ranks.comm.Barrier()
        return self._solve_own_rows(task, payload)

    def _solve_own_rows(self, task: Task, payload: Any) -> Result:
        with self._ranks.together():
            problem, options = _RowDecoder(payload).task(task)
            return self._solve(partial(self._execute, problem), options, self.assignment)

    def _execute(self, whole: Any, options: Options, hooks: Hooks) -> Result:
        ranks, given, save = self._ranks, options.given(), hooks.checkpoint
        problem, rows, count = _own_part(whole, ranks)
        if not isinstance(problem, LinearSystem):  # every rank holds all of x
            return execute(problem, given, ranks, hooks.callback, hooks)
        assert save is not None
        hooks = replace(hooks, checkpoint=lambda x: save(ranks.gatherv(x)))
        given = shares.own_options(given, rows, count)
        return shares.gathered(execute(problem, given, ranks, hooks.callback, hooks), ranks)

    def _save(self, assignment: Assignment, x: np.ndarray) -> None:
        if self._ranks.rank == 0:
            super()._save(assignment, x)


def _own_part(whole: Any, ranks: Ranks) -> tuple[Any, slice, int]:
    """Return this rank's part of a problem, its rows, and the count of all rows."""
    is_model = isinstance(whole, Minimization)
    record, names = (whole.fun, ("X", "y")) if is_model else (whole, ("A", "b"))
    count = getattr(record, names[0]).shape[0]
    rows = share(count, ranks.rank, ranks.size)
    fields = shares.own_arguments(vars(record), rows, count)
    fields |= {name: shares.own_rows(name, fields[name], rows, count) for name in names}
    part = replace(record, **fields)
    return replace(whole, fun=part) if is_model else part, rows, count


class _RowDecoder(Decoder):
    """The payload is mapped, so only the pages of the rows that are asked for are read."""

    def matrix(self, name: str, message: Any) -> Any:
        if message.HasField("csr"):
            return _StoredRows(name, message.csr, self.payload)
        if len(message.dense.shape) != 2:
            raise InputError(f"across MPI ranks, {name} must be a sparse or dense matrix")
        return super().matrix(name, message)


class _StoredRows:
    def __init__(self, name: str, message: Any, payload: Any) -> None:
        self.shape, self._name = (message.rows, message.columns), name
        self._values, self._indices, self._indptr = (
            unpack(f"{name}.{field}", getattr(message, field), payload)
            for field in ("values", "indices", "indptr")
        )
        indptr = self._indptr
        is_sound = indptr.shape == (message.rows + 1,) and indptr.dtype.kind == "i"
        if not (
            is_sound
            and indptr[0] == 0
            and self._values.shape == self._indices.shape == (indptr[-1],)
        ):
            raise InputError(f"the indptr, indices and values of {name} do not fit together")

    def __getitem__(self, rows: slice) -> Any:
        indptr = self._indptr[rows.start : rows.stop + 1]
        if not 0 <= indptr[0] <= indptr[-1] <= len(self._values):
            raise InputError(f"the indptr of {self._name} must not fall")
        entries = slice(indptr[0], indptr[-1])
        arrays = (self._values[entries], self._indices[entries], indptr - indptr[0])
        return csr_from_arrays(*arrays, (len(indptr) - 1, self.shape[1]))
