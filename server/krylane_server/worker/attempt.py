"""Running one attempt at a job away from the front, with only its folder in between."""

import socket
import time
from dataclasses import replace
from typing import Any

from krylane.options import Options
from krylane.result import Result
from krylane.runtime import memory
from krylane_server.ipc import Assignment, Began, MemoryRequest, Stop, as_json
from krylane_server.store.attempts import Attempt, Orders
from krylane_server.worker.channel import Abandoned, Channel
from krylane_server.worker.runner import Runner, Solve

#: A look at the folder may be a call to a file server.
_LOOK_SECONDS = 0.1


class FolderChannel(Channel):
    def __init__(self, attempt: Attempt, orders: Orders) -> None:
        super().__init__()
        self.begin(Stop[orders.stop] if orders.stop else None)
        self.attempt, self.orders, self._looked = attempt, orders, time.monotonic()

    def send(self, message: Any) -> None:
        try:
            self.attempt.report(as_json(message))
        except OSError:  # the front has ended the attempt, or would miss a part of its history
            self.stop = Stop.ABANDON

    def catch_up(self) -> None:
        if time.monotonic() - self._looked < _LOOK_SECONDS:
            return
        self._looked = time.monotonic()
        try:
            for name in self.attempt.stops_asked():
                self.raise_stop(Stop[name])
        except FileNotFoundError:
            self.stop = Stop.ABANDON
        except (OSError, KeyError):  # to be read again
            pass

    def raise_stop(self, stop: Stop) -> None:
        if self.stop is None or stop.value > self.stop.value:
            self.stop = stop

    def reserve(self, nbytes: int) -> bool:
        """Factors that outgrow this attempt's memory end it, and the next one gets more."""
        orders = self.orders
        if orders.memory < min(orders.estimate + nbytes, orders.most_memory):
            self.flush()
            self.send(MemoryRequest(nbytes))
            raise Abandoned
        return True


class AttemptRunner(Runner):
    _channel: FolderChannel

    def __init__(self, channel: FolderChannel) -> None:
        orders = channel.orders
        super().__init__(channel, orders.max_run_time, orders.checkpoint_interval)
        job = channel.attempt.job
        self.assignment = Assignment(
            job.task._replace(checksum=orders.input_checksum),
            channel.attempt.output.outcome.stem,
            job=job,
            report_progress=True,
            stop=channel.stop,
        )

    def run(self) -> bool:
        """Carry out an attempt that has been claimed, and say whether it gave a result."""
        channel, orders = self._channel, self._channel.orders
        channel.send(Began(socket.gethostname()))
        allowance, may_grow = (
            orders.most_memory - orders.estimate,
            orders.memory < orders.most_memory,
        )
        with memory.limited_to(allowance, channel.reserve, elsewhere=may_grow):
            done = self.carry_out(self.assignment)
        channel.send(done)
        return done.outcome is not None

    def _solve(self, solve: Solve, options: Options, assignment: Assignment) -> Result:
        if most := self._channel.orders.threads:
            options = replace(options, threads=min(options.threads or most, most))
        return super()._solve(solve, options, assignment)
