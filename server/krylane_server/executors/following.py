"""Following one attempt through its folder, until it ends or the front ends it."""

import asyncio
import logging
import math
import time

from krylane_server.faults import Fault
from krylane_server.ipc import (
    Began,
    Done,
    Event,
    MemoryRequest,
    PhaseUpdate,
    ProgressUpdate,
    Stop,
    from_json,
)
from krylane_server.limits import Limits
from krylane_server.scheduling.runs import Run
from krylane_server.store.attempts import Attempt, Orders

_log = logging.getLogger(__name__)
#: The folder is read again after this share of the attempt's age, within these seconds. So a short
#: job is hardly delayed, and a long one costs the file server little.
_PAUSE_SHARE, _SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 0.005, 0.25


class Follower:
    def __init__(self, run: Run, attempt: Attempt, orders: Orders, limits: Limits) -> None:
        self._run, self._attempt, self._limits = run, attempt, limits
        self._told = Stop[orders.stop] if orders.stop else None
        self._place, self._host = "", ""
        self._began = self._kill_at = math.inf
        #: Whether the worker has said its last word, and so will exit by itself.
        self.has_reported = False

    def on_place(self, place: str) -> None:
        self._place = place
        self._run.location = f"{place} on {self._host}" if self._host else f"{place}, not begun"

    async def follow(self, process: asyncio.Task[str], leave: asyncio.Event) -> Done | None:
        """Return how the attempt ended, or None if the front is to leave it running."""
        run, since = self._run, time.monotonic()
        while True:
            is_gone = process.done()  # asked first, so that no last word is missed
            for content in await asyncio.to_thread(self._attempt.new_events):
                if done := await self._take(content):
                    return done
            if run.stop is Stop.ABANDON:
                return Done()
            if is_gone:
                unseen = "" if self._host else " before it began; see the server's log"
                return self._crash(process.result() + unseen)
            if run.stop and run.stop is not self._told and await self._pass_on(run.stop):
                return Done()
            if (now := time.monotonic()) >= self._kill_at:
                return run.overdue(now - self._began, self._limits.max_run_time)
            if leave.is_set():
                return None
            pause = min(max(_PAUSE_SHARE * (now - since), _SHORTEST_PAUSE), _LONGEST_PAUSE)
            await asyncio.wait([process], timeout=pause)

    async def _pass_on(self, stop: Stop) -> bool:
        """Ask the worker to stop. Says whether there is none yet, and now never will be."""
        self._told = stop
        self._kill_at = min(self._kill_at, time.monotonic() + self._limits.stop_timeout)
        try:
            await asyncio.to_thread(self._attempt.ask_to_stop, stop.name)
            return await asyncio.to_thread(self._attempt.claim)
        except OSError:
            return True

    async def _take(self, content: dict[str, object]) -> Done | None:
        run, limits = self._run, self._limits
        try:
            event: Event = from_json(content, self._attempt.output.outcome)
        except (ValueError, TypeError, LookupError, AttributeError):
            return self._crash("its reports were damaged")
        match event:
            case Began():
                self._host, self._began = event.host, time.monotonic()
                allowed = limits.max_run_time + limits.stop_timeout
                self._kill_at = min(self._kill_at, self._began + allowed)
                self.on_place(self._place)
                if run.on_start:
                    run.on_start()
            case ProgressUpdate():
                run.phase = None
                try:
                    run.on_progress(event)
                except Fault as fault:
                    if fault.code != "DATA_LOSS":
                        raise
                    return self._crash("the server lost the history that it went on from")
            case PhaseUpdate():
                run.phase = event
            case MemoryRequest():
                run.needs_more_memory = True
                return Done()
            case Done():
                self.has_reported = True
                return await asyncio.to_thread(self._checked, event)
        run.changed.notify()
        return None

    def _checked(self, done: Done) -> Done:
        """Blame a node that reads or writes the shared folder wrongly, and not the job."""
        if done.cut_short and self._told is None:
            return self._crash("it was told to end, as at a time limit or a pre-emption")
        if done.outcome:
            try:
                done.outcome.verified("result")
            except (Fault, OSError):
                return self._crash("its result was damaged on the way")
        elif done.fault and done.fault.code == "DATA_LOSS":
            assert self._run.assignment.task is not None
            self._run.assignment.task.verified("input")
            return self._crash("its worker could not read the shared folder")
        return done

    def _crash(self, cause: str) -> Done:
        details = {"cause": cause, "where": self._run.location, "log": self._attempt.log_tail()}
        _log.error("attempt lost", extra={"job": self._attempt.job.folder.name, **details})
        return Done(fault=Fault("ABORTED", cause), crashed=True)
