"""Jobs on their way to a launcher: the queue in front of it, and an attempt for each in turn."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any

from krylane_server import metrics
from krylane_server.executors.following import Follower
from krylane_server.executors.launchers import Launcher
from krylane_server.faults import as_fault, stopping
from krylane_server.ipc import Done, Stop
from krylane_server.limits import Limits
from krylane_server.scheduling.fair_queue import FairQueue, Owners
from krylane_server.scheduling.runs import Run
from krylane_server.store.attempts import Attempt, Orders


class Cluster:
    def __init__(
        self, launcher: Launcher, limits: Limits, owners: Owners, restart: Callable[[Run], None]
    ) -> None:
        """`restart` gets a run that was cut short, whose next attempt may be made elsewhere."""
        self.launcher, self._limits, self._owners, self._restart = launcher, limits, owners, restart
        self._queue, self._leave = FairQueue(), asyncio.Event()
        self._running: dict[Run, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        owners.join(self._running.keys, self.dispatch)
        metrics.CLUSTER_JOBS.labels(launcher.name, "waiting").set_function(self._queue.__len__)
        metrics.CLUSTER_JOBS.labels(launcher.name, "launched").set_function(self._running.__len__)

    def __contains__(self, run: Run) -> bool:
        return run in self._running or run in self._queue

    def start(self, run: Run, found: Attempt | None = None) -> None:
        """Queue a run. One that is running already, or that only has to stop, does not wait."""
        if found or run.stop:
            self._launch(run, found)
        else:
            self._queue.add(run)
            self.dispatch()

    def stop(self, run: Run, stop: Stop) -> None:
        """A run that has been launched is stopped by its follower."""
        if run.note_stop(stop) and run not in self._running:
            self._queue.discard(run)
            self._finish(run, Done())

    def positions(self) -> dict[Run, int]:
        waiting = self._queue.in_order(self._owners.workers())
        return {run: position for position, run in enumerate(waiting, 1)}

    def dispatch(self) -> None:
        while self._queue and len(self._running) < self.launcher.slots:
            run = next(self._queue.in_order(workers := self._owners.workers()))
            if workers[run.owner] >= self._limits.max_owner_workers:
                return
            self._queue.serve(run)
            metrics.WAIT_SECONDS.observe(time.monotonic() - run.queued_at)
            self._launch(run, None)

    async def drain(self) -> None:
        """Leave the attempts to run on if they can, and otherwise have them save their iterates."""
        for run in self.positions():
            self._queue.discard(run)
            run.finish(Done(fault=stopping()))
        if self.launcher.outlasts_server:
            self._leave.set()
        elif self._running:
            await asyncio.wait(self._running.values(), timeout=self._limits.drain_timeout)
            for run in self._running:
                run.note_stop(Stop.SUSPEND)
        while self._tasks:
            await asyncio.wait(self._tasks)

    def _launch(self, run: Run, found: Attempt | None) -> None:
        self._running[run] = self._spawn(self._carry_out(run, found))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    async def _carry_out(self, run: Run, found: Attempt | None) -> None:
        try:
            done = await self._attempt(run, found)
        except Exception as error:
            done = Done(fault=as_fault(error))
        del self._running[run]
        if done.status:
            metrics.SOLVES.labels(done.status).inc()
        self._finish(run, done)
        self._owners.released()

    async def _attempt(self, run: Run, found: Attempt | None) -> Done:
        job = run.assignment.job
        assert job is not None
        orders = (found and found.orders()) or self._orders(run)
        attempt = found or await asyncio.to_thread(Attempt.create, job, orders)
        follower = Follower(run, attempt, orders, self._limits)
        launched = self.launcher.run(attempt, orders, found is None, follower.on_place)
        process = asyncio.create_task(launched)
        try:
            done = await follower.follow(process, self._leave)
        except Exception as error:
            done = Done(fault=as_fault(error))
        if done is None:
            process.cancel()
            return Done(fault=stopping())
        try:
            await asyncio.to_thread(attempt.end, keep_result=done.outcome is not None)
        finally:
            grace = self._limits.stop_timeout if follower.has_reported else 0
            self._spawn(self._dismiss(attempt, process, grace))
        return done._replace(outcome=done.outcome and done.outcome._replace(stem=job.outcome.stem))

    async def _dismiss(self, attempt: Attempt, process: asyncio.Task[str], grace: float) -> None:
        """Give the process of an attempt that has ended some time to exit, and then end it."""
        leaving = asyncio.create_task(self._leave.wait())
        await asyncio.wait([process, leaving], timeout=grace, return_when=asyncio.FIRST_COMPLETED)
        leaving.cancel()
        if process.cancel():
            await self.launcher.kill(attempt)
        else:
            process.exception()  # the follower has seen it, or no longer cares

    def _orders(self, run: Run) -> Orders:
        assert run.assignment.task is not None
        return Orders(
            launcher=self.launcher.name,
            input_checksum=run.assignment.task.checksum,
            stop=run.stop.name if run.stop else None,
            ranks=run.ranks,
            threads=self.launcher.threads,
            estimate=run.estimate.memory,
            memory=self.launcher.memory_for(run),
            most_memory=self.launcher.room.nbytes,
            max_run_time=self._limits.max_run_time,
            checkpoint_interval=self._limits.checkpoint_interval,
        )

    def _finish(self, run: Run, done: Done) -> None:
        run.location, run.phase, run.queued_at = "", None, time.monotonic()
        if done.cut_short and run.stop is not Stop.ABANDON:
            self._restart(run)
        else:
            run.finish(done)
