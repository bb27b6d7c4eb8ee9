"""What a job costs on a Dask worker, what a second one gains, and how many a front can feed."""

import statistics
import tempfile
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import psutil

from benchmarks.harness import table, verified
from krylane import LinearSystem
from krylane_client import Client
from tests.clusters import DaskCluster
from tests.servers import Server, endless, laplacian, wait_until

OPTIONS = {"method": "cg", "preconditioner": "jacobi", "threads": 1}
#: The seconds of the jobs that the model is worked out for.
MODEL_SECONDS = (1, 10, 600)


def run(scale):
    tiny, side = _system(10, 10), max(10, round(100 * scale ** (1 / 3)))
    large, repeats, count = _system(side, side, side), max(3, round(40 * scale)), 12
    latency, batch = {}, {}
    for workers in (0, 1, 2):
        with _serving(workers) as (server, client):
            _solve_all(client, large, 2 * max(workers, 1))  # warms every worker
            times = [_solve_all(client, tiny, 1) for _ in range(repeats)]
            calls = [_call(client, *tiny) for _ in range(repeats)]
            latency[workers] = statistics.median(times), statistics.median(calls)
            if workers:
                batch[workers] = _solve_all(client, large, count)
            if workers == 2:
                front = _costs_of_the_front(server, client, tiny, large, repeats)

    table(
        ["A tiny job runs on", "Job, ms", "More than local, ms", "A call beside it, ms"],
        (
            (name, 1e3 * latency[k][0], 1e3 * (latency[k][0] - latency[0][0]), 1e3 * latency[k][1])
            for k, name in enumerate(["a local worker", "a warm Dask worker"])
        ),
    )
    table(
        ["One-thread workers", f"{count} jobs of {side}³ unknowns, s", "Speed-up"],
        ((workers, batch[workers], batch[1] / batch[workers]) for workers in batch),
    )
    print("\nThe client, the front and the scheduler share this machine with the workers.")
    _print_model(*front)


def _system(*sides):
    A = laplacian(*sides)
    return A, np.ones(A.shape[0])


@contextmanager
def _serving(workers):
    with ExitStack() as stack:
        folder, flags = stack.enter_context(tempfile.TemporaryDirectory()), ()
        if workers:
            dask = stack.enter_context(DaskCluster(folder, workers))
            logs = [dask.folder / f"{name}.log" for name in dask.workers]
            wait_until(lambda: all("Registered to" in log.read_text() for log in logs))
            flags = dask.flags()
        server = stack.enter_context(Server(folder, *flags))
        yield server, stack.enter_context(Client(server.address))


def _solve_all(client, system, count):
    """Return the seconds from the first submission to the last result."""
    start = time.perf_counter()
    jobs = [client.submit(LinearSystem(*system), **OPTIONS) for _ in range(count)]
    results = [job.result() for job in jobs]
    seconds = time.perf_counter() - start
    assert all(verified(*system, result.x) for result in results)
    for job in jobs:
        job.delete()
    return seconds


def _call(client, A, b):
    start = time.perf_counter()
    result = client.solve(A, b, **OPTIONS)
    seconds = time.perf_counter() - start
    assert verified(A, b, result.x)
    return seconds


def _costs_of_the_front(server, client, tiny, large, repeats):
    """Return its processor's seconds for a job, for a byte of input, and for a second of a run."""
    process = psutil.Process(server.process.pid)

    def spent(work):
        before = sum(process.cpu_times()[:2])
        work()
        return sum(process.cpu_times()[:2]) - before

    a_job = spent(lambda: _solve_all(client, tiny, 5 * repeats)) / (5 * repeats)
    nbytes = sum(
        each.nbytes for each in (large[0].data, large[0].indices, large[0].indptr, large[1])
    )
    a_large_job = spent(lambda: _solve_all(client, large, 2)) / 2
    seconds = 4.0
    idle = spent(lambda: time.sleep(seconds))
    A, b, options = endless()
    job = client.submit(LinearSystem(A, b), **options)
    time.sleep(seconds)
    a_second = max(spent(lambda: time.sleep(seconds)) - idle, 0) / seconds
    job.delete()
    return a_job, max(a_large_job - a_job, 0) / nbytes, a_second


def _print_model(a_job, a_byte, a_second):
    print(
        f"\n**A model, not a measurement.** The front spent {1e3 * a_job:.2g} ms on a job, "
        f"{1e9 * a_byte:.2g} s on a GB of input, and {1e3 * a_second:.2g} ms on each second that a "
        "job ran. If it has one core, and the network and the shared disk keep up, it can feed:"
    )
    table(
        ["Seconds a job", "Nodes, with 1 MB a job", "With 100 MB", "With 1 GB"],
        (
            (t, *(round(t / (a_job + a_byte * size + a_second * t)) for size in (1e6, 1e8, 1e9)))
            for t in MODEL_SECONDS
        ),
    )
