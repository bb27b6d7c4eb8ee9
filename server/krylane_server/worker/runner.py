"""Carrying out orders, one at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from krylane.checks import csr_from_arrays
from krylane.engine import Hooks, execute
from krylane.errors import InputError
from krylane.linear.system import PreparedSystem
from krylane.options import Options
from krylane.result import Progress, Result, Status
from krylane.solver import options_for_solve
from krylane_proto.decoder import Decoder
from krylane_proto.results import encode_outcome
from krylane_proto.v1.solver_service_pb2 import NewValues, SetUp
from krylane_proto.v1.task_pb2 import Task
from krylane_server.faults import as_fault
from krylane_server.link import Done, Kept, Order, Ready, Stop
from krylane_server.parcels import pack
from krylane_server.worker import checkpoints
from krylane_server.worker.front import Abandoned, Front

Solve = Callable[[Options, Hooks], Result]


class _SetUp(NamedTuple):
    kept: Kept
    system: PreparedSystem


class Runner:
    def __init__(self, front: Front, max_run_time: float, checkpoint_interval: float) -> None:
        self._front = front
        self._max_run_time, self._checkpoint_interval = max_run_time, checkpoint_interval
        self._set_ups: dict[str, _SetUp] = {}
        front.on_forget = lambda matrix_id: self._set_ups.pop(matrix_id, None)

    def serve(self) -> None:
        self._front.send(Ready())
        while True:
            order = self._front.next_order()
            try:
                done = self._perform(order)
            except Abandoned:
                done = Done()
            except Exception as error:
                self._front.catch_up()  # the files of an abandoned run vanish under it
                done = Done() if self._front.stop is Stop.ABANDON else Done(fault=as_fault(error))
            self._front.flush()
            held = self._set_ups.get(order.kept.id) if order.kept else None
            self._front.send(done._replace(kept_bytes=held.system.nbytes if held else None))
            del held  # or a set-up that is forgotten meanwhile would not be freed

    def _perform(self, order: Order) -> Done:
        system = self._system(order.kept) if order.kept else None
        if order.task is None:
            assert system is not None
            return Done(message=system.describe())
        task, payload = order.task.open(Task)
        decoder = Decoder(payload, self._front)
        if system is None:
            problem, options = decoder.task(task)
            result = self._solve(partial(execute, problem), options, order)
        else:
            options = options_for_solve(system.options, decoder.options(task.options))
            b = decoder.array("b", task.kept_system.b)
            result = self._solve(partial(system.solve, b), options, order)
        if self._front.stop is Stop.SUSPEND and result.status is Status.CANCELLED:
            if order.job and not result.columns:
                checkpoints.save(order.job, result.x)
            return Done()
        outcome, values = encode_outcome(result)
        parcel = pack(order.output, outcome, values.parts)
        parcel = parcel.store(durably=True) if order.job else parcel
        return Done(outcome=parcel, status=result.status, message=result.message)

    def _solve(self, solve: Solve, options: Options, order: Order) -> Result:
        front, job = self._front, order.job
        resumed = checkpoints.Resumption(job) if job and job.checkpoint.exists() else None
        if resumed:
            options, front.index = resumed.options(options), resumed.iterations
        allowed = 0.0 if order.stop is Stop.OUT_OF_TIME else self._max_run_time
        ours_binds = options.time_limit is None or options.time_limit > self._max_run_time
        if options.time_limit is None or options.time_limit > allowed:
            options = replace(options, time_limit=allowed)

        indices = count()

        def report(entry: Progress) -> bool:
            asked = front.report(resumed.progress(entry) if resumed else entry)
            return asked or next(indices) == order.stop_at

        def save(x: np.ndarray) -> None:
            assert job is not None
            front.flush()
            checkpoints.save(job, x)

        def cancelled() -> bool:
            stop = front.poll()
            by_callback = stop is Stop.CALLBACK and order.report_progress
            return stop not in (None, Stop.OUT_OF_TIME) and not by_callback

        hooks = Hooks(
            callback=report if order.report_progress else None,
            cancelled=cancelled,
            checkpoint=save if job else None,
            checkpoint_seconds=self._checkpoint_interval,
        )
        result = solve(options, hooks)
        if result.status is Status.TIME_LIMIT and ours_binds:
            note = f" The limit is the server's: {self._max_run_time:g} s (--max-run-time)."
            result = replace(result, message=result.message + note)
        return resumed.result(result) if resumed else result

    def _system(self, kept: Kept) -> PreparedSystem:
        """Return the set-up, brought up to date or rebuilt from the matrix's files if need be."""
        held = self._set_ups.get(kept.id)
        if held and held.kept == kept:
            return held.system
        self._set_ups.pop(kept.id, None)  # a failure below must not leave it half updated
        set_up, payload = kept.set_up.open(SetUp)
        decoder = Decoder(payload, self._front)
        A = decoder.matrix("A", set_up.a)
        if kept.values:
            if not set_up.a.HasField("csr"):
                raise InputError("only the values of a CSR matrix can be replaced")
            message, payload = kept.values.open(NewValues)
            values = np.asarray(Decoder(payload).array("values", message.values))
            A = csr_from_arrays(values, A.indices, A.indptr, A.shape)
        if held:
            system = held.system
            system.update(A)
        else:
            system = PreparedSystem(A, Options.checked("solve", decoder.options(set_up.options)))
            system.set_up()
        self._set_ups[kept.id] = _SetUp(kept, system)
        return system
