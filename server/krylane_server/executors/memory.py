"""Keeping the local workers within --max-memory: by estimates first, and then by measuring."""

from collections.abc import Collection
from typing import NamedTuple

from krylane.runtime import memory
from krylane_server.executors.leases import Lease
from krylane_server.executors.processes import Worker
from krylane_server.faults import Fault, over_limit
from krylane_server.limits import show_size
from krylane_server.scheduling.runs import Run

#: Compiling a kernel on demand takes memory that is not the solve's.
_COMPILER_BYTES = 256 * 2**20
#: At this share of the machine's or the cgroup's memory, we end a solve before the kernel ends
#: one process or, as Kubernetes has it do, all of them.
_CEILING = 0.9


class Excess(NamedTuple):
    """A run that must be ended, and what its client is told."""

    lease: Lease
    fault: Fault


class MemoryGuard:
    def __init__(self, limit: int, leases: Collection[Lease]) -> None:
        """`leases` is a view, which follows the pool's."""
        self._limit, self._leases = limit, leases
        self._ceiling = _CEILING * memory.total()

    def admits(self, run: Run) -> bool:
        taken = sum(lease.memory for lease in self._leases if not lease.speculative)
        return taken + run.estimate.memory <= self._limit

    def reserve(self, lease: Lease, nbytes: int) -> bool:
        """Grant memory for factors if it fits, or if no other run would ever give any back."""
        others = [other for other in self._leases if other is not lease]
        total = sum(other.memory for other in others) + lease.run.estimate.memory + nbytes
        will_end = any(not (other.waits_for_memory or other.paused) for other in others)
        lease.waits_for_memory = total > self._limit and will_end
        if not lease.waits_for_memory:
            lease.factor_bytes = nbytes
        return not lease.waits_for_memory

    def excess(self, workers: list[Worker]) -> Excess | None:
        """If the workers hold too much, name the run that is furthest past its estimate."""
        if not (leases := [lease for lease in self._leases if not lease.worker.killed]):
            return None
        resident = {worker: worker.memory() for worker in workers if not worker.killed}
        taken = {lease: max(0, resident[lease.worker] - lease.memory_before) for lease in leases}
        greediest = max(taken, key=lambda lease: taken[lease] - lease.memory)
        shared = max(worker.inherited for worker in resident)
        own = sum(max(0, nbytes - worker.inherited) for worker, nbytes in resident.items())
        cause = f"the solve was ended when it had taken {show_size(taken[greediest])} of memory"
        if sum(taken.values()) > self._limit + _COMPILER_BYTES:
            return Excess(greediest, over_limit(cause, "max-memory", show_size(self._limit)))
        if shared + own > self._ceiling:
            cause += ", since the server's machine or container had almost none left"
            return Excess(greediest, Fault("RESOURCE_EXHAUSTED", cause))
        return None
