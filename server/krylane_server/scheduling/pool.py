"""Which run gets a worker when, and what happens when a run or a worker misbehaves.

Runs take the regular slots in the order in which they came, as far as their memory fits. There
is one worker more than there are slots. A small run may jump the queue to that spare worker,
but only for a moment: if it is not done by then, it goes back to its turn and starts again.
"""

import asyncio
import logging
import math
import os
import time
from bisect import insort
from dataclasses import dataclass
from typing import Any

from krylane_server import metrics
from krylane_server.faults import Fault, StartError, as_fault, over_limit, stopping
from krylane_server.ipc import (
    Done,
    EvaluationReply,
    EvaluationRequest,
    Preempt,
    ProgressUpdate,
    Ready,
    Stop,
)
from krylane_server.limits import Limits, show_size
from krylane_server.scheduling.processes import Worker
from krylane_server.scheduling.runs import Notifier, Run
from krylane_server.scheduling.set_up_cache import SetUpCache
from krylane_server.store.message_files import MessageFile

_log = logging.getLogger(__name__)
_TICK_SECONDS = 0.05
_SPECULATION_SECONDS = 2.0
#: A worker whose client has gone is killed if it has not let go by then.
_ABANDON_SECONDS = 0.6
#: Compiling a kernel on demand takes memory that is not the solve's.
_COMPILER_BYTES = 256 * 2**20
_MOST_FAILED_STARTS = 3


@dataclass(eq=False)
class _Lease:
    """A run on a worker."""

    run: Run
    worker: Worker
    speculative: bool
    began: float
    memory_before: int
    kill_at: float
    #: Set once the pool has decided how the run ends, whatever the worker says.
    forced_end: Done | None = None


class Pool:
    def __init__(self, slots: int, limits: Limits, worker_settings: dict[str, Any]) -> None:
        self.slots, self._limits, self._settings = slots, limits, worker_settings
        self.set_ups = SetUpCache(limits.max_kept_memory)
        self.draining = False
        self._workers: list[Worker] = []
        self._leases: dict[Worker, _Lease] = {}
        self._waiting: list[Run] = []
        self._changed = Notifier()
        self._failed_starts, self._last_failure, self._next_start = 0, "", 0.0
        metrics.READY.set_function(self._count_ready)
        metrics.RUNNING.set_function(lambda: len(self._leases))
        metrics.WAITING.set_function(lambda: len(self._waiting))

    async def supervise(self) -> None:
        """Keep the workers alive and within the limits, until cancelled."""
        while True:
            now = time.monotonic()
            while (
                len(self._workers) <= self.slots and now >= self._next_start and not self.draining
            ):
                await self._start_worker()
            for lease in list(self._leases.values()):
                self._check_time(lease, now)
            self._check_memory()
            await asyncio.sleep(_TICK_SECONDS)

    async def warmed_up(self) -> None:
        while self._count_ready() <= self.slots:
            if self._failed_starts >= _MOST_FAILED_STARTS:
                raise StartError(f"the workers do not start ({self._last_failure}); see the log")
            await self._changed.wait()

    def start(self, run: Run) -> None:
        if self.draining:
            run.finish(Done(fault=stopping()))
        else:
            insort(self._waiting, run, key=lambda each: each.turn)
            self._dispatch()

    def stop(self, run: Run, stop: Stop) -> None:
        """Ask a run to end. Unless it is abandoned, even one that still waits gets a result."""
        if run.done or (run.stop and run.stop.value >= stop.value):
            return
        run.stop = stop
        if lease := self._lease_of(run):
            # As in the library, a callback's stop waits for the iteration, however long that is.
            graces = {Stop.ABANDON: _ABANDON_SECONDS, Stop.CALLBACK: math.inf}
            self._interrupt(lease, stop, graces.get(stop, self._limits.stop_timeout))
            return
        if stop is Stop.ABANDON:
            self._waiting.remove(run)
            run.finish(Done())
        self._dispatch()

    def answer(self, run: Run, reply: MessageFile) -> None:
        if lease := self._lease_of(run):
            lease.worker.send(EvaluationReply(reply))

    async def drain(self) -> None:
        """Start nothing new, give running solves their time, then have jobs save their iterates."""
        self.draining = True
        while self._waiting:
            self._waiting.pop().finish(Done(fault=stopping()))
        try:
            await asyncio.wait_for(self._idle(), self._limits.drain_timeout)
        except TimeoutError:
            for lease in self._leases.values():
                stop = Stop.SUSPEND if lease.run.assignment.job else Stop.ABANDON
                self._interrupt(lease, stop, self._limits.stop_timeout)
            await self._idle()

    async def close(self) -> None:
        self.draining = True
        for worker in self._workers:
            worker.kill()
        while self._workers:
            await self._changed.wait()

    async def _idle(self) -> None:
        while self._leases:
            await self._changed.wait()

    def _count_ready(self) -> int:
        return sum(worker.ready for worker in self._workers)

    async def _start_worker(self) -> None:
        try:
            worker = Worker(self._settings, self._on_message, self._on_exit)
        except OSError as error:
            self._start_failed(str(error))
            return
        self._workers.append(worker)
        await asyncio.shield(worker.connect())

    def _start_failed(self, cause: str) -> None:
        _log.error("worker did not start", extra={"cause": cause})
        self._failed_starts, self._last_failure = self._failed_starts + 1, cause
        self._next_start = time.monotonic() + min(5.0, 0.2 * self._failed_starts)
        self._changed.notify()

    def _lease_of(self, run: Run) -> _Lease | None:
        return next((lease for lease in self._leases.values() if lease.run is run), None)

    def _dispatch(self) -> None:
        trial = next((lease for lease in self._leases.values() if lease.speculative), None)
        next_turn = self._waiting[0].turn if self._waiting else math.inf
        if (
            trial
            and trial.run.turn < next_turn
            and not trial.run.preempted
            and self._fits(trial.run)
        ):
            trial.speculative = False
            self._announce(trial.run)
            trial = None
        idle = [worker for worker in self._workers if worker.ready and worker not in self._leases]
        while idle and self._waiting and self._fits(self._waiting[0]):
            self._assign(idle, self._waiting[0], speculative=False)
        if idle and self._waiting and not trial:
            candidates = (
                r for r in self._waiting if r.stop or (r.estimate.may_be_short and not r.preempted)
            )
            # A job can wait better than a caller, unless somebody waits for it to stop.
            if run := min(
                candidates, key=lambda r: bool(r.assignment.job and not r.stop), default=None
            ):
                self._assign(idle, run, speculative=True)

    def _fits(self, run: Run) -> bool:
        taken = [
            lease.run.estimate.memory for lease in self._leases.values() if not lease.speculative
        ]
        memory = sum(taken) + run.estimate.memory
        return not taken or (len(taken) < self.slots and memory <= self._limits.max_memory)

    def _assign(self, idle: list[Worker], run: Run, *, speculative: bool) -> None:
        matrix_id = run.assignment.cached.id if run.assignment.cached else None
        worker = max(idle, key=lambda each: self.set_ups.preference(each, matrix_id))
        idle.remove(worker)
        self._waiting.remove(run)
        now, memory = time.monotonic(), worker.memory()
        worker.send(run.assignment._replace(stop=run.stop))
        kill_at = now + self._limits.max_run_time + self._limits.stop_timeout
        self._leases[worker] = _Lease(run, worker, speculative, now, memory, kill_at)
        metrics.WAIT_SECONDS.observe(now - run.queued_at)
        if not speculative:
            self._announce(run)

    @staticmethod
    def _announce(run: Run) -> None:
        if run.on_start:
            run.on_start()

    def _interrupt(self, lease: _Lease, stop: Stop | Preempt, grace: float) -> None:
        lease.worker.send(stop)
        lease.kill_at = min(lease.kill_at, time.monotonic() + grace)

    def _check_time(self, lease: _Lease, now: float) -> None:
        run = lease.run
        if now >= lease.kill_at and not lease.worker.killed:
            self._kill(lease, self._overdue(run, now - lease.began))
        elif (
            lease.speculative
            and now - lease.began >= _SPECULATION_SECONDS
            and not (run.preempted or run.stop)
        ):
            run.preempted = True
            self._interrupt(lease, Preempt(), self._limits.stop_timeout)

    def _overdue(self, run: Run, seconds: float) -> Done:
        """Decide on a run that is stuck, as in a factorisation.

        One that is cut short runs again with its stop known from the start, to get a result.
        """
        limit = self._limits.max_run_time
        if seconds >= limit and run.stop is None and not run.estimate.asks_client:
            run.stop = Stop.OUT_OF_TIME
        elif seconds >= limit:
            return Done(fault=over_limit("the solve ran too long", "max-run-time", f"{limit:g} s"))
        return Done()

    def _check_memory(self) -> None:
        leases = [lease for lease in self._leases.values() if not lease.worker.killed]
        taken = {lease: max(0, lease.worker.memory() - lease.memory_before) for lease in leases}
        if sum(taken.values()) > (limit := self._limits.max_memory) + _COMPILER_BYTES:
            lease = max(taken, key=taken.__getitem__)
            cause = f"the solve was ended when it had taken {show_size(taken[lease])} of memory"
            self._kill(lease, Done(fault=over_limit(cause, "max-memory", show_size(limit))))

    def _kill(self, lease: _Lease, forced_end: Done) -> None:
        cause = forced_end.fault.message if forced_end.fault else "it did not stop in time"
        _log.warning("killing worker", extra={"pid": lease.worker.pid, "cause": cause})
        lease.forced_end = lease.forced_end or forced_end
        lease.worker.kill()

    def _on_message(self, worker: Worker, message: Any) -> None:
        if isinstance(message, Ready):
            _log.info("worker ready", extra={"pid": worker.pid})
            worker.ready, self._failed_starts = True, 0
            self._changed.notify()
            self._dispatch()
            return
        lease = self._leases[worker]
        run = lease.run
        if isinstance(message, Done):
            if cached := run.assignment.cached:
                self.set_ups.used(worker, cached.id, message.set_up_bytes)
                if run.stop is Stop.ABANDON and not os.path.exists(cached.set_up.header_path):
                    self.set_ups.forget_matrix(cached.id)  # it was released meanwhile
            self._end(lease, lease.forced_end or message)
        elif isinstance(message, EvaluationRequest):
            run.question = message.question
            run.changed.notify()
        elif run.stop is not Stop.ABANDON and lease.forced_end is None:
            self._record(lease, message)

    def _record(self, lease: _Lease, update: ProgressUpdate) -> None:
        try:
            lease.run.on_progress(update)
        except (Fault, OSError) as error:
            lease.forced_end = Done(fault=as_fault(error))
            self._interrupt(lease, Stop.ABANDON, _ABANDON_SECONDS)
        lease.run.changed.notify()

    def _on_exit(self, worker: Worker, cause: str) -> None:
        self._workers.remove(worker)
        self.set_ups.forget_worker(worker)
        metrics.WORKER_EXITS.labels("killed" if worker.killed else "crashed").inc()
        if worker.ready:
            _log.error("worker died", extra={"pid": worker.pid, "cause": cause})
        elif not worker.killed:
            self._start_failed(cause)
        if lease := self._leases.get(worker):
            crash = Done(fault=Fault("ABORTED", f"the worker died with {cause}"), crashed=True)
            self._end(lease, lease.forced_end or crash)
        self._changed.notify()

    def _end(self, lease: _Lease, done: Done) -> None:
        run = lease.run
        del self._leases[lease.worker]
        if done.status:
            metrics.SOLVES.labels(done.status).inc()
        if done.outcome is None or run.stop is Stop.ABANDON:
            MessageFile(run.assignment.output).remove()
        if done.cut_short and run.stop is not Stop.ABANDON:
            run.question, run.queued_at = None, time.monotonic()
            self.start(run)
        else:
            run.finish(done)
        self._changed.notify()
        self._dispatch()
