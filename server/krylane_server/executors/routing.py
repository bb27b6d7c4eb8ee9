"""Which executor a job goes to. Calls always run on the local workers."""

import asyncio
from dataclasses import replace
from pathlib import Path
from typing import Any

from krylane_server.executors.cluster import Cluster
from krylane_server.executors.launchers import Launcher
from krylane_server.executors.local import Pool
from krylane_server.executors.mpi import MpiLauncher, check_installed
from krylane_server.executors.slurm import SlurmLauncher
from krylane_server.faults import over_limit, stopping
from krylane_server.ipc import Done, Stop
from krylane_server.limits import Limits
from krylane_server.scheduling.admission import Estimate, Room, admit_job
from krylane_server.scheduling.fair_queue import Owners
from krylane_server.scheduling.runs import Run
from krylane_server.store.attempts import Attempt
from krylane_server.store.folder import JobFiles


class Executors:
    """The one executor that the jobs see."""

    def __init__(
        self, pool: Pool, launcher: Launcher | None, limits: Limits, owners: Owners
    ) -> None:
        self._pool, self._limits = pool, limits
        self._main = Cluster(launcher, limits, owners, self.start) if launcher else None
        if self._main and isinstance(launcher, SlurmLauncher):
            self._across_ranks = self._main
        else:
            self._across_ranks = Cluster(MpiLauncher(limits), limits, owners, self.start)
        self._clusters = {
            each.launcher.name: each for each in (self._main, self._across_ranks) if each
        }
        #: The attempts that the last server left running, by their job's folder.
        self._found: dict[Path, tuple[Cluster, Attempt]] = {}

    @property
    def slots(self) -> int:
        return self._main.launcher.slots if self._main else self._pool.slots

    @property
    def draining(self) -> bool:
        return self._pool.draining

    def admit(self, task: Any) -> Estimate:
        """Refuse a job that cannot run here, or say what each of its processes will take."""
        local = Room(self._limits.max_memory, "--max-memory")
        alone = self._main.launcher.room if self._main else local
        estimate = admit_job(task, self._limits, alone, self._across_ranks.launcher.room)
        if estimate.ranks > 1 and self._across_ranks is not self._main:
            check_installed()
        return estimate

    def finds_again(self, job: JobFiles) -> bool:
        if (attempt := Attempt.left_by_last_server(job)) is None:
            return False
        if (orders := attempt.orders()) and (cluster := self._clusters.get(orders.launcher)):
            self._found[job.folder] = cluster, attempt
            return True
        attempt.end()
        return False

    def start(self, run: Run) -> None:
        limits, job = self._limits, run.assignment.job
        cluster = self._across_ranks if run.ranks > 1 else self._main
        memory = run.estimate.memory * run.ranks
        if self.draining:
            run.finish(Done(fault=stopping()))
        elif job and job.folder in self._found:
            cluster, attempt = self._found.pop(job.folder)
            cluster.start(run, attempt)
        elif run.ranks > limits.max_ranks:  # it was accepted under another limit
            asks = f"the job asks for {run.ranks} ranks"
            run.finish(Done(fault=over_limit(asks, "max-ranks", limits.max_ranks)))
        # A job that only has to give its best point need not wait for a cluster, if it fits here.
        elif cluster and not (run.stop and memory <= limits.max_memory):
            cluster.start(run)
        else:
            # A job that takes the whole server down is a crash to all that run beside it. So the
            # last attempt claims all the memory, to run alone.
            memory = limits.max_memory if run.is_last_attempt else memory
            run.estimate = replace(run.estimate, memory=memory)
            self._pool.start(run)

    def stop(self, run: Run, stop: Stop) -> None:
        holders = (cluster for cluster in self._clusters.values() if run in cluster)
        (next(holders, None) or self._pool).stop(run, stop)

    def positions(self) -> dict[Run, int]:
        """Each executor has a queue of its own."""
        positions = self._pool.positions()
        for cluster in self._clusters.values():
            positions |= cluster.positions()
        return positions

    async def supervise(self) -> None:
        launchers = (each.launcher.supervise(each.dispatch) for each in self._clusters.values())
        await asyncio.gather(self._pool.supervise(), *launchers)

    async def drain(self) -> None:
        await asyncio.gather(
            self._pool.drain(), *(each.drain() for each in self._clusters.values())
        )
