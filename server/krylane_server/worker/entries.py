"""Where a launcher enters: as a Dask task, or as `python -m krylane_server.worker.entries FOLDER`.

The front imports this to name the task, so nothing that computes is imported until it runs.
"""

import signal
import sys
from dataclasses import replace
from pathlib import Path

from krylane_server.ipc import Stop
from krylane_server.store.attempts import Attempt


def on_dask(folder: str) -> None:
    from distributed import get_worker

    from krylane.runtime.dask_worker import whole_worker
    from krylane_server.worker.attempt import AttemptRunner, FolderChannel

    attempt = Attempt(Path(folder))
    with whole_worker() as threads:
        if (orders := attempt.orders()) and attempt.claim():
            # The orders allow for the largest worker, and this one may be smaller.
            limit = get_worker().memory_manager.memory_limit
            most = min(usable_share(limit), orders.memory) if limit else orders.memory
            orders = replace(orders, threads=threads, memory=most, most_memory=most)
            AttemptRunner(FolderChannel(attempt, orders)).run()


def usable_share(memory_limit: int) -> int:
    """By default Dask pauses a worker at four fifths of its limit."""
    return memory_limit * 4 // 5


def main(folder: str) -> None:
    from krylane_server.worker.attempt import AttemptRunner, FolderChannel

    attempt = Attempt(Path(folder))
    if (orders := attempt.orders()) is None:
        sys.exit(f"{folder} holds no orders: the attempt has ended, or the folder is not shared")
    channel = FolderChannel(attempt, orders)
    # Slurm sends this before it takes the allocation away, which leaves time to save the iterate.
    signal.signal(signal.SIGTERM, lambda *_: channel.raise_stop(Stop.SUSPEND))
    if orders.ranks > 1:
        from krylane_server.worker.ranks import run_on_ranks

        run_on_ranks(channel)
    elif attempt.claim():
        AttemptRunner(channel).run()


if __name__ == "__main__":
    main(sys.argv[1])
