"""Running rows on Dask: a local cluster, a running one, or one that Slurm starts."""

import logging
import os
import signal
import warnings
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

try:
    import dask
    import distributed
except ImportError:
    raise ImportError("batches need Dask: pip install 'krylane[cluster]'") from None

from krylane import ConvergenceWarning, InputError
from krylane.runtime.dask_worker import whole_worker
from krylane.runtime.threads import usable_cores
from krylane_client.batch.folder import Folder, Outcome
from krylane_client.batch.runner import Runner
from krylane_client.batch.slurm import Slurm, slurm_cluster
from krylane_client.batch.table import Row

# A set-up that holds the GIL silences a worker for a while, which is no reason to kill it.
_CONFIGURATION = {"distributed.scheduler.worker-ttl": None, "distributed.admin.tick.limit": "1d"}

# Each worker process has its own.
_runner = Runner()


def run_on_dask(
    rows: list[Row], folder: Folder, workers: int | None, scheduler: str | None, slurm: Slurm | None
) -> Generator[tuple[Row, Outcome], None, None]:
    with _connected(len(rows), workers, scheduler, slurm) as (client, threads):
        suspects = []
        for row, outcome in _submitted(client, rows, folder, threads):
            if outcome is None:
                suspects.append(row)
            else:
                yield row, outcome
        # Dask blames every row that a dying worker held. Alone, only the guilty one fails again.
        for row in suspects:
            ((_, outcome),) = _submitted(client, [row], folder, threads)
            cause = "its worker died each time that it ran, perhaps for lack of memory"
            yield row, outcome or folder.store_failure(row, cause)


def _submitted(
    client: Any, rows: list[Row], folder: Folder, threads: int | None
) -> Iterator[tuple[Row, Outcome | None]]:
    """Yield each row as it ends, with None if Dask gave up on it for the workers that died."""
    futures = {
        client.submit(solve_row, row, folder, threads, priority=-place, pure=False): row
        for place, row in enumerate(rows)
    }
    for future in distributed.as_completed(futures, loop=client.loop):
        row = futures.pop(future)
        try:
            outcome = future.result()
        except distributed.KilledWorker:
            outcome = None
        except distributed.CancelledError as error:
            raise ConnectionError(f"the Dask scheduler dropped the batch: {error}") from None
        # Else Dask would run a finished row again when the worker that did it dies.
        future.release()
        yield row, outcome


def solve_row(row: Row, folder: Folder, threads: int | None) -> Outcome:
    quiet = warnings.catch_warnings(action="ignore", category=ConvergenceWarning)
    with whole_worker() as its_threads, quiet:
        allocation = threads or its_threads
        return _runner.run(row, folder, min(allocation, row.settings.get("threads", allocation)))


def release_matrix() -> None:
    with whole_worker():
        _runner.release()


@contextmanager
def _connected(
    rows: int, workers: int | None, scheduler: str | None, slurm: Slurm | None
) -> Iterator[tuple[Any, int | None]]:
    """Yield a client, and the threads of a worker where we chose them."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_CONFIGURATION))
        if scheduler is not None:
            client = stack.enter_context(_join(scheduler))
            yield client, None
            with suppress(OSError):
                client.run(release_matrix, on_error="ignore")
            return
        if slurm is not None:
            cluster = stack.enter_context(slurm_cluster(slurm, min(workers or 1, rows)))
            threads = slurm.cores
        else:
            count = min(workers or usable_cores(), rows)
            stack.enter_context(_environment_restored())
            cluster = stack.enter_context(_local_cluster(count))
            threads = max(1, usable_cores() // count)
        yield stack.enter_context(distributed.Client(cluster, set_as_default=False)), threads


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask limits its workers' threads by setting variables in this process, and leaves them."""
    names = dask.config.get("distributed.nanny.pre-spawn-environ", {})
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


def _join(scheduler: str) -> Any:
    try:
        return distributed.Client(scheduler, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    except ValueError as error:
        raise InputError(f"{scheduler!r} is not a scheduler's address: {error}") from None


class _DeafToInterrupts(distributed.WorkerPlugin):
    """Ctrl-C reaches every process of the terminal. The command then stops its workers in order."""

    def setup(self, worker: Any) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def _local_cluster(workers: int) -> Any:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        # Other users of this machine could otherwise run code through the scheduler.
        security=True,
        memory_limit=0,
        plugins=[_DeafToInterrupts()],
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
