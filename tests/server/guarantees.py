"""What holds for a job wherever it runs, for the tests of each executor to check."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

from krylane import ConvergenceWarning, LinearSystem, Status
from tests.servers import endless, wait_until

FLAGS = ("--checkpoint-interval=0.05s", "--drain-timeout=0s")


def submit_endless(client, **keywords):
    A, b, options = endless()
    return client.submit(LinearSystem(A, b), **options | keywords)


def cancelled_result(job):
    job.cancel()
    with pytest.warns(ConvergenceWarning):
        result = job.result()
    A, b, _ = endless()
    assert result.status is Status.CANCELLED and job.info().location == ""
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
    return result


def attempt_of(server, job):
    """Wait for the job to have an attempt that has saved an iterate, and return its folder."""
    pattern = f"jobs/{job.id}/attempt-????????/checkpoint.npy"
    return wait_until(lambda: next(server.data.glob(pattern), None)).parent


@contextmanager
def unbroken_history(server, job, crashes):
    """Yield a function that waits for the job to get further, and at the end check all of it."""
    seen = []

    def gets_further():
        attempt_of(server, job)
        count = len(seen)
        wait_until(lambda: len(seen) > count + 100 or watcher.done())

    with ThreadPoolExecutor(1) as thread:
        watcher = thread.submit(lambda: [seen.append(entry) for entry in job.watch()])
        try:
            gets_further()
            yield gets_further
            gets_further()
        except BaseException:
            job.delete()
            raise
        result = cancelled_result(job)
        watcher.result()
    assert job.info().crashes == crashes and "saved iterate" in result.message
    assert [entry.iteration for entry in seen] == list(range(result.iterations + 1))
    assert [entry.residual_norm for entry in seen[:-1]] == list(result.history[:-1])
    assert max(result.history[100:]) < result.history[20], "it never started from zero again"
    assert not list(server.data.glob(f"jobs/{job.id}/attempt-*"))
