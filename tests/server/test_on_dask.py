"""Jobs on a real Dask cluster."""

import os
import signal
import socket

import numpy as np
import pytest

import krylane
from krylane import InputError, LeastSquares, LinearModel, LinearSystem, operators
from krylane_client import Client, ServerError
from krylane_client.cli import main
from krylane_server.store.attempts import Attempt
from tests.clusters import SCHEDULER, DaskCluster
from tests.server.guarantees import (
    FLAGS,
    attempt_of,
    cancelled_result,
    submit_endless,
    unbroken_history,
)
from tests.servers import Server, assert_solves, laplacian, wait_until, zero_some_bytes

pytest.importorskip("distributed")
A, B = laplacian(30, 30), np.ones(900)
SMALL, CG = LinearSystem(A, B), {"method": "cg", "preconditioner": "jacobi"}


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with DaskCluster(tmp_path_factory.mktemp("dask")) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def server(dask):
    with Server(dask.folder, *dask.flags(), *FLAGS, "--max-memory=1GiB") as running:
        yield running
        assert not running.events("internal error")


@pytest.fixture(autouse=True)
def no_jobs_left(server, client):
    yield
    for job in client.jobs():
        job.delete()
    assert not server.files()


def test_each_kind_of_job_gives_the_librarys_bits(dask, client):
    model = LinearModel(A, np.arange(900) % 2)
    for problem, alone, options in (
        (SMALL, krylane.solve(A, B, threads=1, **CG), CG),
        (LeastSquares(A, B, damp=1), krylane.lstsq(A, B, damp=1, threads=1), {}),
        (model, krylane.minimize(model, threads=1), {}),
    ):
        job = client.submit(problem, **options)
        assert [entry.residual_norm for entry in job.watch()] == list(alone.history)
        np.testing.assert_array_equal(job.result().x, alone.x)
        assert list(dask.folder.glob(f"shared/jobs-*/{job.id}/outcome.header"))
    assert not list(dask.folder.glob("shared/**/*.sqlite*"))
    with pytest.raises(InputError, match="is nan"):
        client.submit(LinearSystem(A, np.nan * B)).result()


def test_the_queue_keeps_its_order_and_calls_stay_on_the_front(server, client, capsys):
    running = submit_endless(client)
    attempt_of(server, running)
    low, high, dropped = (client.submit(SMALL, priority=p, **CG) for p in (0, 5, 1))
    waiting = submit_endless(client, priority=-1)
    assert [job.info().queue_position for job in (high, dropped, low, waiting)] == [1, 2, 3, 4]
    assert server.metric("krylane_cluster_jobs", launcher="dask", state="waiting") == 4
    assert_solves(client.solve(A, B), A, B)
    assert main(["jobs", "show", running.id, "--server", server.address]) == 0
    assert f"a Dask task on {socket.gethostname()}" in capsys.readouterr().out
    dropped.delete()
    assert cancelled_result(waiting).iterations == 0
    assert cancelled_result(running).iterations > 0
    assert_solves(low.result(), A, B)
    assert high.info().ended < low.info().ended


def test_a_job_goes_on_through_the_loss_of_front_worker_and_scheduler(dask, server, client):
    job = submit_endless(client)
    with unbroken_history(server, job, crashes=2) as gets_further:
        attempt = attempt_of(server, job)
        for end in (server.kill, server.stop):
            end()
            server.start()
            gets_further()
            assert attempt_of(server, job) == attempt and job.info().state == "running"
        for lost in (dask.workers, [SCHEDULER, *dask.workers]):
            for name in lost:
                dask.kill(name)
            dask.revive()
            wait_until(lambda old=attempt: not old.exists())
            gets_further()
            attempt = attempt_of(server, job)


def end_while_the_front_is_away(server, job):
    """Kill the front, have the worker give its result, and return the attempt's folder."""
    attempt = attempt_of(server, job)
    server.kill()
    Attempt(attempt).ask_to_stop("CALLBACK")
    wait_until(lambda: '"Done"' in (attempt / "events").read_text())
    return attempt


def unconverged_result(job):
    with pytest.warns(krylane.ConvergenceWarning):
        return job.result()


def test_a_job_that_ends_while_the_front_is_away_is_not_run_again(server, client):
    end_while_the_front_is_away(server, job := submit_endless(client))
    server.start()
    seen, result = list(job.watch()), unconverged_result(job)
    assert len(seen) == result.iterations + 1
    assert job.info().crashes == 0 and "saved iterate" not in result.message


def test_damage_in_the_shared_folder_is_never_served(server, client):
    spoilt, lost = submit_endless(client), submit_endless(client, priority=-1)
    zero_some_bytes(end_while_the_front_is_away(server, spoilt) / "outcome.payload")
    zero_some_bytes(server.data / "jobs" / lost.id / "task.payload")
    server.start()
    wait_until(lambda: spoilt.info().crashes == 1)
    assert "damaged on the way" in server.events("attempt lost")[-1]["cause"]
    assert cancelled_result(spoilt).iterations > 0
    with pytest.raises(ServerError, match="input is damaged"):
        lost.result()


def test_a_late_result_from_an_ended_attempt_goes_nowhere(dask, server, client, tmp_path):
    """The worker is frozen, so that it cannot stop when it is asked to, and wakes afterwards."""
    worker = dask.processes[dask.workers[0]].pid
    other = Server(tmp_path, *dask.flags(), *FLAGS, "--stop-timeout=0.3s")
    with other, Client(other.address) as its_client:
        job = submit_endless(its_client)
        attempt_of(other, job)
        os.kill(worker, signal.SIGSTOP)
        try:
            result = cancelled_result(job)
        finally:
            os.kill(worker, signal.SIGCONT)
        assert_solves(client.submit(SMALL, **CG).result(), A, B)  # the worker is free again
        np.testing.assert_array_equal(unconverged_result(job).x, result.x)
        assert "saved iterate" in result.message
        assert not list(other.data.glob("jobs/*/attempt-*"))


def test_memory_is_that_of_the_workers_and_not_of_the_front(client):
    assert_solves(client.submit(SMALL, **CG).result(), A, B)  # a worker has joined
    problem = LinearSystem(operators.Diagonal(np.full(50_000, 2.0)), np.ones(50_000))
    options = {"method": "gmres", "restart": 2000}

    def admitted():
        try:
            return client.submit(problem, **options)
        except ServerError:
            return None

    assert wait_until(admitted).result().converged
    with pytest.raises(ServerError, match="--max-memory"):
        client.solve(problem.A, problem.b, **options)
    with pytest.raises(ServerError, match=r"3.2 GiB \(the largest Dask worker\)"):
        client.submit(problem, method="gmres", restart=5000)
