"""Which run gets a worker when, and what happens when a run or a worker misbehaves.

Runs take the slots in the queue's order, as far as their memory fits. There is one worker more
than there are slots. A small run may start on that spare worker speculatively, ahead of its turn:
if it is not done in a moment, it is preempted and starts again when its turn comes. A call that
mostly waits for its client is paused: it keeps its worker, but its slot goes to an extra one.
"""

import asyncio
import logging
import math
import os
import time
from typing import Any

from krylane_server import metrics
from krylane_server.executors.leases import Lease
from krylane_server.executors.memory import MemoryGuard
from krylane_server.executors.processes import ForkServer, Worker
from krylane_server.executors.set_up_cache import SetUpCache
from krylane_server.faults import Fault, StartError, as_fault, stopping
from krylane_server.ipc import (
    Done,
    EvaluationReply,
    EvaluationRequest,
    MemoryReply,
    MemoryRequest,
    PhaseUpdate,
    Preempt,
    ProgressUpdate,
    Ready,
    Stop,
)
from krylane_server.limits import Limits
from krylane_server.scheduling.fair_queue import FairQueue, Owners
from krylane_server.scheduling.runs import Notifier, Run
from krylane_server.store.message_files import MessageFile

_log = logging.getLogger(__name__)
_TICK_SECONDS = 0.05
_SPECULATION_SECONDS = 2.0
#: A worker whose client has gone is killed if it has not let go by then.
_ABANDON_SECONDS = 0.6
_MOST_FAILED_STARTS = 3
#: Requests for workers wait in a socket's buffer while the fork server warms up.
_MOST_STARTING = 32
#: An extra worker that is not needed is retired after this long.
_RETIRE_SECONDS = 30.0


class Pool:
    def __init__(
        self, slots: int, limits: Limits, worker_settings: dict[str, Any], owners: Owners
    ) -> None:
        self.slots, self._limits, self._settings = slots, limits, worker_settings
        self.set_ups = SetUpCache(limits.max_kept_memory)
        self.draining = False
        self._fork_server: ForkServer | None = None
        self._workers: list[Worker] = []
        self._leases: dict[Worker, Lease] = {}
        self._queue, self._owners = FairQueue(), owners
        owners.join(self._running, self._dispatch)
        self._memory = MemoryGuard(limits.max_memory, self._leases.values())
        self._all_needed_at = 0.0
        self._changed = Notifier()
        self._failed_starts, self._last_failure, self._next_start = 0, "", 0.0
        metrics.READY.set_function(self._count_ready)
        metrics.RUNNING.set_function(lambda: len(self._leases))
        metrics.WAITING.set_function(self._count_waiting)

    async def supervise(self) -> None:
        """Keep the workers alive and within the limits, until cancelled."""
        while True:
            now = time.monotonic()
            wanted = self.slots + 1 + self._update_paused(now)
            most = min(wanted, self._count_ready() + _MOST_STARTING)
            while len(self._workers) < most and now >= self._next_start and not self.draining:
                await self._start_worker()
            self._retire_beyond(wanted, now)
            for lease in list(self._leases.values()):
                self._check_time(lease, now)
            if excess := self._memory.excess(self._workers):
                self._kill(excess.lease, Done(fault=excess.fault))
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
            self._queue.add(run)
            self._dispatch()

    def stop(self, run: Run, stop: Stop) -> None:
        """Ask a run to end. Unless it is abandoned, even one that still waits gets a result."""
        if not run.note_stop(stop):
            return
        if lease := self._lease_of(run):
            # As in the library, a callback's stop waits for the iteration, however long that is.
            graces = {Stop.ABANDON: _ABANDON_SECONDS, Stop.CALLBACK: math.inf}
            self._interrupt(lease, stop, graces.get(stop, self._limits.stop_timeout))
            return
        if stop is Stop.ABANDON:
            self._queue.discard(run)
            run.finish(Done())
        self._dispatch()

    def answer(self, run: Run, reply: MessageFile) -> None:
        if lease := self._lease_of(run):
            if lease.asked_at is not None:
                lease.waited += time.monotonic() - lease.asked_at
            lease.asked_at = None
            lease.worker.send(EvaluationReply(reply))

    def positions(self) -> dict[Run, int]:
        """Number the runs that wait for a slot, from 1."""
        waiting = self._queue.in_order(self._owners.workers())
        return {run: position for position, run in enumerate(waiting, 1)}

    async def drain(self) -> None:
        """Start nothing new, give running solves their time, then have jobs save their iterates."""
        self.draining = True
        for run in self.positions():
            self._queue.discard(run)
            if not self._lease_of(run):
                run.finish(Done(fault=stopping()))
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
        if self._fork_server and not self._fork_server.killed:
            self._fork_server.kill()
        while self._workers:
            await self._changed.wait()

    async def _idle(self) -> None:
        while self._leases:
            await self._changed.wait()

    def _count_ready(self) -> int:
        return sum(worker.ready for worker in self._workers)

    def _count_waiting(self) -> int:
        speculative = sum(lease.speculative for lease in list(self._leases.values()))
        return max(0, len(self._queue) - speculative)

    def _idle_workers(self) -> list[Worker]:
        ready = (worker for worker in self._workers if worker.ready and not worker.is_lost)
        return [worker for worker in ready if worker not in self._leases]

    def _running(self) -> list[Run]:
        return [lease.run for lease in self._leases.values() if not lease.speculative]

    def _update_paused(self, now: float) -> int:
        """Mark the calls that wait on their clients, and return how many are marked."""
        paused, slot_freed = 0, False
        for lease in self._leases.values():
            pause = paused < self._limits.max_paused_calls and lease.waits_on_client(now)
            slot_freed |= pause and not lease.paused
            lease.paused = pause
            paused += pause
        if slot_freed:
            self._dispatch()
        return paused

    def _retire_beyond(self, wanted: int, now: float) -> None:
        if self._count_ready() <= wanted:
            self._all_needed_at = now
        elif now - self._all_needed_at >= _RETIRE_SECONDS and (idle := self._idle_workers()):
            max(idle, key=lambda worker: self.set_ups.preference(worker, None)).kill()

    async def _start_worker(self) -> None:
        try:
            if self._fork_server is None or self._fork_server.killed:
                self._fork_server = ForkServer(self._settings)
                await asyncio.shield(self._fork_server.connect())
            worker = self._fork_server.fork(self._on_message, self._on_exit)
        except OSError as error:
            self._start_failed(str(error))
            return
        self._workers.append(worker)
        await asyncio.shield(worker.connect())

    def _start_failed(self, cause: str) -> None:
        _log.error("worker did not start", extra={"cause": cause})
        # The workers that one fork server owed fail together, and count once.
        self._failed_starts += time.monotonic() >= self._next_start
        self._last_failure = cause
        self._next_start = time.monotonic() + min(5.0, 0.2 * self._failed_starts)
        self._changed.notify()

    def _lease_of(self, run: Run) -> Lease | None:
        return next((lease for lease in self._leases.values() if lease.run is run), None)

    def _dispatch(self) -> None:
        while self._queue and (run := self._next_in_turn()) and self._fits(run):
            lease = self._lease_of(run)
            if lease and not run.preempted:
                lease.speculative = False
            elif lease or not self._assign(run, speculative=False):
                break
            self._queue.serve(run)
            if run.on_start:
                run.on_start()
        is_spare = not any(lease.speculative for lease in self._leases.values())
        if self._queue and is_spare and self._idle_workers():
            candidates = (
                run
                for run in self._queue.in_order(self._owners.workers())
                if run.stop or (run.estimate.may_be_short and not run.preempted)
            )
            # A job can wait better than a caller, unless somebody waits for it to stop.
            if run := min(
                candidates, key=lambda r: bool(r.assignment.job and not r.stop), default=None
            ):
                self._assign(run, speculative=True)

    def _next_in_turn(self) -> Run | None:
        workers = self._owners.workers()
        # Calls that may come to wait on their clients must leave a slot to the other runs.
        asking = sum(lease.run.estimate.asks_client for lease in self._leases.values())
        may_ask = asking < self._limits.max_paused_calls + self.slots - 1
        runs = self._queue.in_order(workers)
        run = next((run for run in runs if may_ask or not run.estimate.asks_client), None)
        return run if run and workers[run.owner] < self._limits.max_owner_workers else None

    def _fits(self, run: Run) -> bool:
        leases = [lease for lease in self._leases.values() if not lease.speculative]
        has_slot = sum(not lease.paused for lease in leases) < self.slots
        return not leases or (has_slot and self._memory.admits(run))

    def _assign(self, run: Run, *, speculative: bool) -> bool:
        """Start a run if a worker is idle. A speculative one keeps its place in the queue."""
        if not (idle := self._idle_workers()):
            return False
        matrix_id = run.assignment.cached.id if run.assignment.cached else None
        worker = max(idle, key=lambda each: self.set_ups.preference(each, matrix_id))
        allowance = self._limits.max_memory - run.estimate.memory
        worker.send(run.assignment._replace(stop=run.stop, allowance=allowance))
        now, memory = time.monotonic(), worker.memory()  # read while the worker wakes
        kill_at = now + self._limits.max_run_time + self._limits.stop_timeout
        self._leases[worker] = Lease(run, worker, speculative, now, memory, kill_at)
        run.location = f"the server's worker {worker.pid}"
        metrics.WAIT_SECONDS.observe(now - run.queued_at)
        return True

    def _interrupt(self, lease: Lease, stop: Stop | Preempt, grace: float) -> None:
        lease.worker.send(stop)
        lease.kill_at = min(lease.kill_at, time.monotonic() + grace)

    def _check_time(self, lease: Lease, now: float) -> None:
        run = lease.run
        if now >= lease.kill_at and not lease.worker.killed:
            self._kill(lease, run.overdue(now - lease.began, self._limits.max_run_time))
        elif (
            lease.speculative
            and now - lease.began >= _SPECULATION_SECONDS
            and not (run.preempted or run.stop)
        ):
            run.preempted = True
            self._interrupt(lease, Preempt(), self._limits.stop_timeout)

    def _kill(self, lease: Lease, forced_end: Done) -> None:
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
            run.question, lease.asked_at = message.question, time.monotonic()
            run.changed.notify()
        elif isinstance(message, MemoryRequest):
            worker.send(MemoryReply(self._memory.reserve(lease, message.nbytes)))
        elif isinstance(message, PhaseUpdate):
            run.phase = message
            run.changed.notify()
        elif run.stop is not Stop.ABANDON and lease.forced_end is None:
            run.phase = None
            self._record(lease, message)

    def _record(self, lease: Lease, update: ProgressUpdate) -> None:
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
            self._end(lease, lease.forced_end or (Done() if worker.never_began else crash))
        self._changed.notify()

    def _end(self, lease: Lease, done: Done) -> None:
        run = lease.run
        del self._leases[lease.worker]
        run.location = ""
        if lease.speculative:
            self._queue.discard(run)
        if done.status:
            metrics.SOLVES.labels(done.status).inc()
        if not run.assignment.job and (done.outcome is None or run.stop is Stop.ABANDON):
            MessageFile(run.assignment.output).remove()
        if done.cut_short and run.stop is not Stop.ABANDON:
            run.question, run.phase, run.queued_at = None, None, time.monotonic()
            self.start(run)
        else:
            run.finish(done)
        self._changed.notify()
        self._owners.released()
