import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice

import numpy as np
import psutil
import pytest

from krylane import InputError, LeastSquares, LinearModel, LinearSystem, Status, operators
from krylane_client import ServerError, ServerUnavailable
from krylane_client import jobs as client_jobs
from tests.servers import assert_solves, command_after, endless, stuck, tridiagonal, wait_until

A, B = tridiagonal(100), np.ones(100)
SMALL = LinearSystem(A, B)
WITHOUT_FILTERS = """
from krylane_server.store.table import JobTable
newest = JobTable.newest
JobTable.newest = lambda self, n, before, **_: newest(self, n, owner=None, before=before)
"""
reads_memory_maps = pytest.mark.skipif(not psutil.LINUX, reason="reads the workers' memory maps")


@pytest.fixture(autouse=True)
def no_jobs_left(request):
    client = request.getfixturevalue("client") if "client" in request.fixturenames else None
    yield
    for job in client.jobs() if client else ():
        job.delete()


def submit_endless(client, **changes):
    matrix, b, options = endless()
    return client.submit(LinearSystem(matrix, b), **options | changes)


def workers_of(job, server):
    """Yield the workers that have the job's upload mapped."""
    for worker in server.workers():
        with suppress(psutil.NoSuchProcess):
            if any(job.id in mapped.path for mapped in worker.memory_maps()):
                yield worker


def assert_is_a_gain(result):
    matrix, b, _ = endless()
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - matrix @ result.x))
    assert result.residual_norm < np.linalg.norm(b)


def test_a_job_from_submission_to_deletion(server, client):
    job = client.submit(SMALL, method="cg", preconditioner="none", rtol=1e-10)
    watched = list(job.watch())
    result = client.job(job.id).result(timeout=0)
    assert_solves(result, A, B, 1e-10)
    assert [entry.iteration for entry in watched] == list(range(result.iterations + 1))
    assert list(job.watch(start=7)) == watched[7:]
    job.cancel()
    info = job.info()
    assert (info.state, info.status, info.call) == ("finished", Status.CONVERGED, "solve")
    assert info.submitted <= info.ended and info.message == result.message
    job.delete()
    for call in (job.result, job.cancel, job.delete, lambda: client.job("../jobs.sqlite")):
        with pytest.raises(ServerError, match="no job") as caught:
            call()
        assert caught.value.code == "NOT_FOUND"
    assert not server.files()


def test_every_problem_that_is_data_can_be_a_job(client):
    stencil = operators.Stencil([-1.0, 2.0, -1.0], (100,))
    assert_solves(client.submit(LinearSystem(stencil, B)).result(), A, B)
    X = A[:, :10]
    ridge = np.linalg.solve((X.T @ X).toarray() + 4 * np.eye(10), X.T @ B)
    for problem in (LeastSquares(X, B, damp=2.0), LinearModel(X, B, "squared", l2=4.0)):
        np.testing.assert_allclose(client.submit(problem).result().x, ridge, atol=1e-7)


def test_bad_input_fails_the_job_with_its_cause(client):
    job = client.submit(LinearSystem(A, np.nan * B))
    with pytest.raises(InputError, match="b"):
        job.result()
    assert job.info().state == "failed" and list(job.watch()) == []


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (LinearSystem(A, B[1:]), {}, r"b has shape \(99,\)"),
        (LinearSystem(A, B.reshape(50, 2)), {}, r"b has shape \(50, 2\)"),
        (LinearSystem(A, B), {"x0": np.ones((100, 3))}, "x0 has 3 columns"),
        (LinearSystem(A[:, :9], B), {}, "not square"),
        (LinearSystem(operators.LowRank(B), B), {"x0": B[:5]}, "x0 has shape"),
        (LeastSquares(A[:, :9], B, weights=B[:9]), {}, "weights has shape"),
        (LinearModel(A[:9], B, "squared"), {}, "y has shape"),
        (LinearModel(A, B, "squared", intercept=True), {"x0": B}, "must have 101 rows"),
    ],
)
def test_shapes_are_checked_at_once(client, problem, options, cause):
    with pytest.raises(InputError, match=cause):
        client.submit(problem, **options)
    assert client.jobs() == []


@pytest.mark.parametrize("n", [100, 300_000], ids=["in the header", "in the payload"])
def test_a_request_id_stands_for_one_problem(client, n):
    matrix, b = operators.Diagonal(np.full(n, 2.0)), np.ones(n)
    job = client.submit(LinearSystem(matrix, b), request_id="once")
    assert_solves(job.result(), matrix, b)
    for other, options in ((np.append(b[1:], 2.0), {}), (b, {"rtol": 0.5})):
        with pytest.raises(ServerError, match=job.id, check=lambda e: e.code == "ALREADY_EXISTS"):
            client.submit(LinearSystem(matrix, other), request_id="once", **options)
    assert client.submit(LinearSystem(matrix, b), request_id="once").id == job.id


def test_filters_and_id_prefixes(client):
    plate, beam = (client.submit(SMALL, name=name) for name in ("plate 100%", "beam"))
    failed = client.submit(LinearSystem(A, np.nan * B), name="plate, bad")
    for job in (plate, beam, failed):
        list(job.watch())

    def listed(**filters):
        return [job.id for job in client.jobs(**filters)]

    assert listed(name="plate") == [failed.id, plate.id] and listed(name="%") == [plate.id]
    assert listed(state="finished") == [beam.id, plate.id]
    assert listed(state=["failed", "queued"], name="plate") == [failed.id]
    assert listed(id_prefix=beam.id[:9]) == [beam.id] == [client.job(beam.id[:9]).id]
    with pytest.raises(ServerError, match="no job"):
        client.job(beam.id[:1])
    with pytest.raises(InputError, match="finished"):
        listed(state="finish")


def test_a_repeated_request_id_makes_one_job(client):
    matrix, b, _ = endless()

    def submit(_):
        problem = LinearSystem(matrix, b)
        return client.submit(problem, request_id="it's one", method="cg", max_iterations=0).id

    with ThreadPoolExecutor(4) as threads:
        ids = set(threads.map(submit, range(8)))
    assert [job.id for job in client.jobs()] == list(ids) and len(ids) == 1


def test_listing_is_paged_and_newest_first(client, monkeypatch):
    monkeypatch.setattr(client_jobs, "_PAGE", 3)
    ids = [client.submit(SMALL).id for _ in range(7)][::-1]
    assert [job.id for job in client.jobs()] == ids
    assert [job.id for job in client.jobs(limit=4)] == ids[:4]


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_cancelled_job_keeps_its_best_point(client):
    running, queued = submit_endless(client), submit_endless(client)
    list(islice(running.watch(), 20))
    with pytest.raises(TimeoutError):
        running.result(timeout=0.05)
    for job in (queued, running):
        job.cancel()
        assert job.info().state == "cancelled" and job.result().status is Status.CANCELLED
    assert_is_a_gain(running.result())


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_job_that_is_stuck_can_be_cancelled(start):
    _, client = start("--stop-timeout", "0.2s")
    matrix, b, options = stuck()
    job = client.submit(LinearSystem(matrix, b), **options)
    next(job.watch())
    job.cancel()
    assert job.result().status is Status.CANCELLED


@reads_memory_maps
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_job_goes_on_from_its_saved_iterate_through_every_kind_of_end(start):
    server, client = start("--checkpoint-interval", "0.05s", "--drain-timeout", "0s")
    job = submit_endless(client)
    checkpoint, seen = server.data / "jobs" / job.id / "checkpoint.npy", []

    def kill_the_worker():
        (worker,) = workers_of(job, server)
        worker.kill()

    def restart_after_a_kill():
        server.kill()
        server.start()

    def restart_after_a_drain():
        assert server.stop() == 0
        server.start()

    with ThreadPoolExecutor(1) as thread:
        watcher = thread.submit(lambda: [seen.append(entry) for entry in job.watch()])
        try:
            for end in (kill_the_worker, restart_after_a_kill, restart_after_a_drain, None):
                before = checkpoint.stat().st_mtime_ns if checkpoint.exists() else 0
                wait_until(
                    lambda t=before: checkpoint.exists() and checkpoint.stat().st_mtime_ns > t
                )
                count = len(seen)
                wait_until(lambda n=count: len(seen) > n + 100 or watcher.done())
                if end:
                    end()
        finally:
            job.cancel()
        watcher.result()
    result = job.result()
    assert_is_a_gain(result)
    assert "saved iterate" in result.message and job.info().crashes == 2
    assert [entry.iteration for entry in seen] == list(range(result.iterations + 1))
    assert [entry.residual_norm for entry in seen[:-1]] == list(result.history[:-1])
    assert max(result.history[100:]) < result.history[20], "it never started from zero again"


@reads_memory_maps
def test_a_job_that_keeps_crashing_fails_with_the_cause(start):
    server, client = start("--max-crashes", "2")
    job = submit_endless(client)

    def kill_its_worker():
        for worker in workers_of(job, server):
            with suppress(psutil.NoSuchProcess):
                worker.kill()
        return job.info().ended

    wait_until(kill_its_worker)
    with pytest.raises(ServerError, match=r"crashed 2 times.*SIGKILL"):
        job.result()
    assert_solves(client.submit(SMALL).result(), A, B)


@reads_memory_maps
def test_a_jobs_last_attempt_runs_alone(start):
    server, client = start("--max-crashes", "2", workers=2)
    other, crashing = submit_endless(client), submit_endless(client)
    next(crashing.watch())
    (worker,) = workers_of(crashing, server)
    worker.kill()
    wait_until(lambda: crashing.info().crashes and server.metric("krylane_workers_ready") == 3)
    assert (crashing.info().state, crashing.info().queue_position) == ("queued", 1)
    other.delete()
    wait_until(lambda: crashing.info().state == "running")


def test_filters_hold_on_a_server_that_ignores_them(start):
    _, client = start(command=command_after(WITHOUT_FILTERS))
    jobs = [client.submit(each) for each in (SMALL, LinearSystem(A, np.nan * B))]
    for job in jobs:
        list(job.watch())
    assert [job.id for job in client.jobs(state="finished", limit=1)] == [jobs[0].id]
    assert client.jobs(name="plate") == client.jobs(id_prefix="z") == []


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_sigterm_lets_running_solves_finish_and_keeps_the_queue(start):
    server, client = start("--drain-timeout", "5m")
    matrix, b, options = endless()
    queued = []

    def terminate(progress):
        if progress.iteration == 0:
            queued.append(submit_endless(client, time_limit=3))
            server.process.terminate()
            wait_until(lambda: server.events("draining"))
            with pytest.raises(ServerUnavailable, match="shutting down"):
                client.submit(SMALL)
        return progress.iteration > 10

    assert_is_a_gain(client.solve(matrix, b, callback=terminate, **options))
    assert server.process.wait() == 0 and not list(server.data.glob("scratch/*"))
    server.start()
    assert queued[0].result().status is Status.TIME_LIMIT and queued[0].info().crashes == 0


def test_old_results_and_unused_matrices_expire(start):
    server, client = start("--result-lifetime", "1s", "--matrix-lifetime", "0.3s")
    solver, before = client.solver(A), time.time()
    client.submit(SMALL)
    wait_until(lambda: not client.jobs())
    assert time.time() >= before + 1
    wait_until(lambda: not server.files() and server.metric("krylane_disk_bytes") == 0)
    assert_solves(solver.solve(B), A, B)
