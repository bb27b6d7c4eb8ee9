"""Carrying out assignments, one at a time."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from krylane.errors import InputError
from krylane.inputs.checks import csr_from_arrays
from krylane.interface.engine import Hooks, execute
from krylane.interface.solver import options_for_solve
from krylane.linear.solve.system import PreparedSystem
from krylane.options import Options
from krylane.result import Progress, Result, Status
from krylane_proto.arrays import Payload
from krylane_proto.decoder import Decoder
from krylane_proto.results import encode_array, encode_determinant, encode_inertia, encode_outcome
from krylane_proto.v1.result_pb2 import Outcome
from krylane_proto.v1.solver_service_pb2 import NewValues, SetUp
from krylane_proto.v1.task_pb2 import (
    QUERY_ADJOINT,
    QUERY_ADJOINT_INVERSE_FACTOR,
    QUERY_ADJOINT_PRECONDITIONER,
    QUERY_DETERMINANT,
    QUERY_INERTIA,
    QUERY_INVERSE_FACTOR,
    QUERY_PRECONDITIONER,
    QUERY_SCHUR_COMPLEMENT,
    QUERY_SELECTED_INVERSE,
    QUERY_TRANSPOSE,
    Task,
)
from krylane_server.faults import as_fault, shortage
from krylane_server.ipc import Assignment, Done, MatrixFiles, Stop
from krylane_server.store.folder import JobFiles
from krylane_server.store.message_files import MessageFile, pack, pack_durably
from krylane_server.worker import checkpoints
from krylane_server.worker.channel import Abandoned, Channel

Solve = Callable[[Options, Hooks], Result]
#: After this long without room for its result, a job gives up its worker and will run again.
_HOLD_SECONDS, _RETRY_SECONDS = 60.0, 0.25
_TRANS = {QUERY_TRANSPOSE: "T", QUERY_ADJOINT: "H"}
_PRECONDITIONERS = {QUERY_PRECONDITIONER: "N", QUERY_ADJOINT_PRECONDITIONER: "H"}
_INVERSE_FACTORS = {QUERY_INVERSE_FACTOR: "N", QUERY_ADJOINT_INVERSE_FACTOR: "H"}


class _SetUp(NamedTuple):
    cached: MatrixFiles
    system: PreparedSystem


class Runner:
    def __init__(self, channel: Channel, max_run_time: float, checkpoint_interval: float) -> None:
        self._channel = channel
        self._max_run_time, self._checkpoint_interval = max_run_time, checkpoint_interval
        self._set_ups: dict[str, _SetUp] = {}
        channel.on_evict = lambda matrix_id: self._set_ups.pop(matrix_id, None)

    def carry_out(self, assignment: Assignment) -> Done:
        try:
            done = self._perform(assignment)
        except Abandoned:
            done = Done()
        except Exception as error:
            self._channel.catch_up()  # the files of an abandoned run vanish under it
            done = Done() if self._channel.stop is Stop.ABANDON else Done(fault=as_fault(error))
        self._channel.flush()
        held = self._set_ups.get(assignment.cached.id) if assignment.cached else None
        return done._replace(set_up_bytes=held.system.nbytes if held else None)

    def _perform(self, assignment: Assignment) -> Done:
        system = self._system(assignment.cached) if assignment.cached else None
        if assignment.task is None:
            assert system is not None
            return Done(message=system.describe())
        task, payload = assignment.task.open(Task)
        if system and (answer := self._answer_query(task, payload, system)):
            assignment.task.verified("input")
            return Done(
                outcome=pack(assignment.output, answer[0], answer[1].parts), message="answered"
            )
        try:
            result = self._solve_task(task, payload, system, assignment)
        except Exception:
            assignment.task.verified("input")
            raise
        assignment.task.verified("input")
        if self._channel.stop is Stop.SUSPEND and result.status is Status.CANCELLED:
            if assignment.job and not result.columns:
                self._save(assignment, result.x)
            return Done()
        outcome, values = encode_outcome(result)
        write = self._store_when_there_is_room if assignment.job else pack
        message_file = write(assignment.output, outcome, values.parts)
        return Done(outcome=message_file, status=result.status, message=result.message)

    def _solve_task(
        self, task: Task, payload: Any, system: PreparedSystem | None, assignment: Assignment
    ) -> Result:
        decoder = Decoder(payload, self._channel)
        if system is None:
            problem, options = decoder.task(task)
            return self._solve(partial(execute, problem), options, assignment)
        options = options_for_solve(system.options, decoder.options(task.options))
        b = decoder.array("b", task.kept_system.b)
        return self._solve(
            partial(system.solve, b, trans=_TRANS.get(task.query, "N")), options, assignment
        )

    def _save(self, assignment: Assignment, x: np.ndarray) -> None:
        """An iterate goes beside the result, which away from the front is not the job's folder."""
        checkpoints.save(JobFiles(Path(assignment.output).parent), x)

    def _answer_query(
        self, task: Task, payload: Any, system: PreparedSystem
    ) -> tuple[Outcome, Payload] | None:
        """Answer a task that asks for something other than a solve."""
        query, hooks = task.query, self._set_up_hooks()
        if query == QUERY_DETERMINANT:
            return encode_determinant(*system.slogdet(hooks)), Payload()
        if query == QUERY_INERTIA:
            return encode_inertia(*system.inertia(hooks)), Payload()
        if query == QUERY_SELECTED_INVERSE:
            entries = system.selected_inverse(hooks).tocoo()
            return encode_array(np.stack([*entries.coords, entries.data]))
        b = partial(Decoder(payload).array, "b", task.kept_system.b)
        if query in _PRECONDITIONERS:
            return encode_array(system.precondition(b(), _PRECONDITIONERS[query], hooks))
        if query in _INVERSE_FACTORS:
            return encode_array(system.inverse_factor(b(), _INVERSE_FACTORS[query], hooks))
        if query == QUERY_SCHUR_COMPLEMENT:
            return encode_array(system.schur_complement(b(), hooks))
        return None

    def _set_up_hooks(self) -> Hooks:
        """Outside a solve only abandoning stops the work, which polling does by itself."""
        return Hooks(
            cancelled=lambda: self._channel.poll() is Stop.ABANDON, phase=self._channel.report_phase
        )

    def _store_when_there_is_room(
        self, stem: str, message: Any, parts: list[memoryview]
    ) -> MessageFile:
        """Hold on to a job's result through a short spell of a full disk."""
        deadline = time.monotonic() + _HOLD_SECONDS
        while True:
            try:
                return pack_durably(stem, message, parts)
            except OSError as error:
                MessageFile(stem).remove()
                overdue = time.monotonic() > deadline
                if not shortage(error) or overdue or self._channel.poll() is Stop.SUSPEND:
                    raise
            time.sleep(_RETRY_SECONDS)

    def _solve(self, solve: Solve, options: Options, assignment: Assignment) -> Result:
        channel, job = self._channel, assignment.job
        resumed = checkpoints.resume(job) if job else None
        if resumed:
            options, channel.index = resumed.options(options), resumed.iterations
        allowed = 0.0 if assignment.stop is Stop.OUT_OF_TIME else self._max_run_time
        ours_binds = options.time_limit is None or options.time_limit > self._max_run_time
        if options.time_limit is None or options.time_limit > allowed:
            options = replace(options, time_limit=allowed)

        indices = count()

        def report(entry: Progress) -> bool:
            asked = channel.report(resumed.progress(entry) if resumed else entry)
            return asked or next(indices) == assignment.stop_at

        def save(x: np.ndarray) -> None:
            channel.flush()
            self._save(assignment, x)

        def cancelled() -> bool:
            stop = channel.poll()
            by_callback = stop is Stop.CALLBACK and assignment.report_progress
            return stop not in (None, Stop.OUT_OF_TIME) and not by_callback

        hooks = Hooks(
            callback=report if assignment.report_progress else None,
            cancelled=cancelled,
            phase=channel.report_phase,
            checkpoint=save if job else None,
            checkpoint_seconds=self._checkpoint_interval,
        )
        result = solve(options, hooks)
        if result.status is Status.TIME_LIMIT and ours_binds:
            note = f" The limit is the server's: {self._max_run_time:g} s (--max-run-time)."
            result = replace(result, message=result.message + note)
        return resumed.result(result) if resumed else result

    def _system(self, cached: MatrixFiles) -> PreparedSystem:
        """Return the set-up, brought up to date or rebuilt from the matrix's files if need be."""
        held = self._set_ups.get(cached.id)
        if held and held.cached == cached:
            return held.system
        self._set_ups.pop(cached.id, None)  # a failure below must not leave it half updated
        set_up, payload = cached.set_up.load(SetUp)
        decoder = Decoder(payload, self._channel)
        A = decoder.matrix("A", set_up.a)
        if cached.values:
            if not set_up.a.HasField("csr"):
                raise InputError("only the values of a CSR matrix can be replaced")
            message, payload = cached.values.load(NewValues)
            values = np.asarray(Decoder(payload).array("values", message.values))
            A = csr_from_arrays(values, A.indices, A.indptr, A.shape)
        if held:
            system = held.system
            system.update(A, self._set_up_hooks())
        else:
            system = PreparedSystem(A, Options.checked("solve", decoder.options(set_up.options)))
            system.set_up(self._set_up_hooks())
        self._set_ups[cached.id] = _SetUp(cached, system)
        return system
