"""Jobs, while the server and its workers are killed, uploads are cut and readers stall.

KRYLANE_FAULT_JOBS=200 gives the long form.
"""

import os
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
import scipy.sparse as sp

from krylane import LinearSystem
from krylane_client import Client, ServerUnavailable
from tests.servers import Server, assert_solves, is_alive, laplacian, wait_until

JOBS = int(os.environ.get("KRYLANE_FAULT_JOBS", "16"))
OPTIONS = {"method": "cg", "preconditioner": "none", "threads": 1}


class Cut(Exception):
    pass


def problem(number):
    """Every fourth is large enough to come in chunks and to be caught while it runs."""
    generator = np.random.default_rng(number)
    side = 300 if number % 4 == 0 else int(generator.integers(5, 90))
    A = sp.csr_array(laplacian(side, side) + 1e-4 * generator.random() * sp.eye_array(side**2))
    return A, generator.standard_normal(side**2)


def persistently(call):
    """Repeat a call until the server is there to take it."""

    def attempt():
        with suppress(ServerUnavailable):
            return (call(),)

    return wait_until(attempt, 600)[0]


def cut_an_upload(address, number):
    def cut(sent, total):
        if sent > total / 2:
            raise Cut

    with Client(address, on_upload=cut) as client, suppress(Cut, ServerUnavailable):
        client.submit(LinearSystem(*problem(number)), request_id=f"job {number}", **OPTIONS)
        raise AssertionError("a cut upload was acknowledged")


def see_through(client, address, number):
    """Submit a job, watch it and check it. Returns its id, and a watcher that never reads on."""
    A, b = problem(number)
    if number % 4 == 0:
        cut_an_upload(address, number)
    request = {"request_id": f"job {number}", **OPTIONS}
    job = persistently(lambda: client.submit(LinearSystem(A, b), **request))
    stalled = job.watch()
    next(stalled)
    iterations = [entry.iteration for entry in job.watch()]
    result = job.result()
    assert_solves(result, A, b)
    assert iterations == list(range(result.iterations + 1))
    return job.id, stalled


def test_no_acknowledged_job_is_lost(tmp_path):
    chance, processes, blows = random.Random(0), set(), Counter()
    flags = ("--checkpoint-interval", "0.1s", "--max-crashes", "1000")
    with (
        Server(tmp_path, *flags, workers=2) as server,
        Client(server.address) as client,
        ThreadPoolExecutor(5) as threads,
    ):
        calls = [threads.submit(see_through, client, server.address, k) for k in range(JOBS)]

        def finished():
            return sum(call.done() for call in calls)

        # Blows follow the work done, not the clock, so a slow machine still gets through.
        while (before := finished()) < JOBS:
            processes.update(workers := server.workers())
            blow = ("worker", "server")[blows.total()] if blows.total() < 2 else None
            blow = blow or chance.choice(["worker", "worker", "server"])
            wait_until(lambda: server.metric("krylane_running") or finished() == JOBS)
            if blow == "server":
                server.kill()
                server.start()
            else:
                with suppress(psutil.NoSuchProcess):
                    for worker in chance.sample(workers, min(2, len(workers))):
                        worker.kill()
            blows[blow] += 1
            wanted = min(JOBS, before + chance.randint(1, 5))
            wait_until(lambda wanted=wanted: finished() >= wanted, 600)

        ids, stalled = zip(*(call.result() for call in calls), strict=True)
        jobs = persistently(client.jobs)
        assert sorted(job.id for job in jobs) == sorted(ids) and len(set(ids)) == JOBS
        for number, (job_id, reader) in enumerate(zip(ids, stalled, strict=True)):
            assert_solves(result := client.job(job_id).result(), *problem(number))
            assert [entry.iteration for entry in reader] == list(range(1, result.iterations + 1))
        crashes = sum(job.info().crashes for job in jobs)
        print(f"{JOBS} jobs, {dict(blows)} kills, {crashes} interrupted runs")
        assert blows["server"] and blows["worker"]
        for job in jobs:
            job.delete()
        assert not server.files() and server.metric("krylane_disk_bytes") == 0
        processes.update(server.workers())
        assert server.stop() == 0
    assert not any(map(is_alive, processes)) and not server.events("internal error")
