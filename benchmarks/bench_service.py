"""What the service adds to a solve: latency, a large problem, many clients, and memory."""

import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import psutil

import krylane
from benchmarks.harness import best_time, table, workload
from krylane_client import Client
from tests.servers import Server, assert_solves, laplacian, tridiagonal

CLIENTS = 32


@contextmanager
def serving() -> Iterator[tuple[Server, Client]]:
    with (
        tempfile.TemporaryDirectory(prefix="krylane-") as folder,
        Server(folder, workers=2) as server,
        Client(server.address) as client,
    ):
        yield server, client


def with_peak_memory(server: Server, call: Callable[[], Any]) -> tuple[Any, float]:
    """Return what the call returns, and the front process's largest resident size, in MB."""
    front, peak = psutil.Process(server.process.pid), 0
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(call)
        while not (peak and running.done()):
            peak = max(peak, front.memory_info().rss)
            time.sleep(0.005)
    return running.result(), peak / 1e6


def latency(client: Client, repeats: int) -> Iterator[tuple[Any, ...]]:
    A, b = laplacian(10, 10), np.ones(100)
    jacobi: dict[str, Any] = {"method": "cg", "preconditioner": "jacobi"}
    kept = client.solver(A)
    calls = {
        "in process": lambda: krylane.solve(A, b),
        "remote": lambda: client.solve(A, b),
        "remote, Jacobi-CG": lambda: client.solve(A, b, **jacobi),
        "remote, Jacobi-CG with a callback": lambda: client.solve(A, b, callback=id, **jacobi),
        "remote, kept": lambda: kept.solve(b),
    }
    for name, call in calls.items():
        assert_solves(call(), A, b)
        milliseconds = sorted(1000 * best_time(call, 1)[0] for _ in range(repeats))
        yield name, statistics.median(milliseconds), milliseconds[int(0.99 * repeats)]


def large_problem(client: Client, scale: float) -> Iterator[tuple[Any, ...]]:
    A, b, _ = workload("poisson3d", scale)

    def compare(name: str, local: Callable[[], Any], remote: Callable[[], Any]) -> tuple[Any, ...]:
        (here, _), (there, result) = best_time(local, 4), best_time(remote, 4)
        assert_solves(result, A, b)
        return name, here, there, there / here

    yield compare("one solve", lambda: krylane.solve(A, b), lambda: client.solve(A, b))
    solver = krylane.Solver(A)
    with client.solver(A) as kept:
        yield compare("on a kept matrix", lambda: solver.solve(b), lambda: kept.solve(b))


def many_clients(server: Server, seconds: float) -> Iterator[tuple[Any, ...]]:
    """Each client mixes plain solves, streamed ones, a kept matrix and jobs, and checks each x."""
    stop, solves, errors = threading.Event(), [], []

    def work(number: int) -> None:
        A = laplacian(10 + number, 10)
        b = np.random.default_rng(number).standard_normal(A.shape[0])

        def as_a_job() -> Any:
            result = (job := client.submit(krylane.LinearSystem(A, b))).result()
            job.delete()
            return result

        with Client(server.address) as client:
            kept = client.solver(A)
            calls = [
                lambda: client.solve(A, b),
                lambda: client.solve(A, b, preconditioner="jacobi", callback=id),
                lambda: kept.solve(b),
                as_a_job,
            ]
            while not stop.is_set():
                for call in calls:
                    try:
                        assert_solves(call(), A, b)
                        solves.append(number)
                    except Exception as error:
                        errors.append(error)

    with ThreadPoolExecutor(CLIENTS) as threads:
        clients = [threads.submit(work, number) for number in range(CLIENTS)]
        try:
            for part in range(1, 7):
                time.sleep(seconds / 6)
                front = psutil.Process(server.process.pid).memory_info().rss / 1e6
                workers = sum(worker.memory_info().rss for worker in server.workers()) / 1e6
                yield seconds * part / 6, len(solves), len(errors), round(front), round(workers)
        finally:
            stop.set()
    for client in clients:
        client.result()
    if errors:
        raise errors[0]


def uploads(server: Server, client: Client, scale: float) -> Iterator[tuple[Any, ...]]:
    for megabytes in (10, 100, 1000):
        n = max(10, int(megabytes * scale * 1e6 / 48))
        A, b = tridiagonal(n) + tridiagonal(n, 0.0, 0.0), np.ones(n)
        options = {"method": "cg", "preconditioner": "none"}
        result, peak = with_peak_memory(server, partial(client.solve, A, b, **options))
        assert_solves(result, A, b)
        yield round(48 * n / 1e6), round(peak)


def run(scale: float) -> None:
    with serving() as (server, client):
        repeats = max(20, int(1000 * min(scale, 1)))
        table(["100 unknowns", "median, ms", "99th percentile, ms"], latency(client, repeats))
        header = ["poisson3d", "in process, s", "remote, s", "ratio"]
        table(header, large_problem(client, scale))
    with serving() as (server, client):
        header = [f"{CLIENTS} clients, after s", "solves", "errors", "front, MB", "workers, MB"]
        table(header, many_clients(server, max(3.0, 60 * min(scale, 1))))
        table(["upload, MB", "the front's peak memory, MB"], uploads(server, client, scale))
