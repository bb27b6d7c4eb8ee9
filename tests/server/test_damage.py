"""Full disks and damaged files cost no job its input, and no wrong answer is served."""

import fcntl
import os
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import grpc
import numpy as np
import psutil
import pytest
import scipy.sparse as sp

from krylane import LinearSystem, operators
from krylane_client import Client, ServerError
from krylane_proto.v1.job_service_pb2 import FetchResultRequest
from krylane_proto.v1.job_service_pb2_grpc import JobServiceStub
from krylane_server.store.message_files import sync
from tests.servers import (
    DAMAGE,
    assert_solves,
    command_after,
    cut_short,
    endless,
    laplacian,
    tridiagonal,
    wait_until,
    zero_some_bytes,
)

A, B = tridiagonal(100), np.ones(100)
#: Its input and its result have payloads.
LARGE = LinearSystem(operators.Diagonal(np.full(200_000, 2.0)), np.ones(200_000))


def lost():
    return pytest.raises(
        ServerError, match="damaged or missing", check=lambda e: e.code == "DATA_LOSS"
    )


def submit_while_frozen(server, client, problems):
    """Queue jobs that cannot start until the returned function is called."""
    for worker in (workers := server.workers()):
        worker.suspend()
    return [client.submit(each) for each in problems], lambda: [w.resume() for w in workers]


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("file", ["outcome.header", "outcome.payload"])
def test_a_damaged_result(server, client, file, damage):
    job = client.submit(LARGE if file.endswith("payload") else LinearSystem(A, B))
    assert job.result().converged
    path = server.data / "jobs" / job.id / file
    content = path.read_bytes()
    damage(path)
    with lost():
        job.result()
    path.write_bytes(content)
    assert job.result().converged
    job.delete()


@pytest.mark.parametrize("damage", [zero_some_bytes, cut_short])
def test_a_result_that_is_damaged_while_it_is_sent(server, client, damage):
    n = 6_000_000  # half of it is far more than gRPC sends ahead of its reader
    problem = LinearSystem(operators.Stencil([2.0], (n,)), np.ones(n))
    job = client.submit(problem, method="cg", preconditioner="none")
    list(job.watch())
    options = [("grpc.enable_http_proxy", 0), ("grpc.http2.bdp_probe", 0)]
    with grpc.insecure_channel(server.address, options) as channel:
        responses = JobServiceStub(channel).FetchResult(FetchResultRequest(job_id=job.id))
        size, received = next(responses).outcome.payload_size, 0
        damage(server.data / "jobs" / job.id / "outcome.payload")
        with pytest.raises(grpc.RpcError, check=lambda e: e.code().name == "DATA_LOSS"):
            for response in responses:
                received += len(response.chunk)
    assert received < size
    job.delete()


def test_a_damaged_input_fails_its_job_and_stays(server, client):
    jobs, thaw = submit_while_frozen(server, client, [LARGE] * 5)
    for job, damage in zip(jobs, DAMAGE, strict=False):
        damage(server.data / "jobs" / job.id / "task.payload")
    shutil.rmtree(server.data / "jobs" / jobs[-1].id)
    thaw()
    for job in jobs:
        with lost():
            job.result()
        assert job is jobs[-1] or (server.data / "jobs" / job.id / "task.header").exists()
        job.delete()


def test_an_input_that_is_damaged_during_its_solve(server, client):
    matrix, b, options = endless()
    job = client.submit(LinearSystem(matrix, b), **options)
    next(job.watch())
    with open(server.data / "jobs" / job.id / "task.payload", "r+b") as file:
        file.seek(-8, os.SEEK_END)
        file.write(bytes(8))
    job.cancel()
    with lost():
        job.result()
    job.delete()


def test_a_damaged_cached_matrix_is_uploaded_again(server, client):
    with client.solver(A) as solver:
        (header,) = server.data.glob("scratch/*.header")
        zero_some_bytes(header)
        solver.update(2 * A)
        assert_solves(solver.solve(B), 2 * A, B)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_cached_matrix_that_is_damaged_after_its_set_up(server, client, damage):
    matrix, b = laplacian(300, 300) + sp.eye_array(90_000), np.ones(90_000)
    with client.solver(matrix) as solver:
        (payload,) = server.data.glob("scratch/*.payload")
        with open(payload, "r+b") as file:
            file.seek(-800, os.SEEK_END)
            file.write(bytes(400))
        damage(payload)
        assert_solves(solver.solve(b), matrix, b)


def test_an_upload_that_is_damaged_while_its_call_waits(server, client):
    _, thaw = submit_while_frozen(server, client, [])
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(client.solve, LARGE.A, LARGE.b)
        wait_until(client.calls)
        (payload,) = server.data.glob("scratch/*.payload")
        with open(payload, "r+b") as file:
            file.seek(-8, os.SEEK_END)
            file.write(bytes(8))
        thaw()
        with lost():
            call.result()


def test_a_lost_table_is_rebuilt(start):
    server, client = start()
    jobs = [client.submit(LinearSystem(k * A, B), request_id=str(k), name="n") for k in (1, 2, 3)]
    assert all(job.result().converged for job in jobs)
    (waiting,), _ = submit_while_frozen(server, client, [LARGE])
    before = [job.info() for job in jobs]
    server.kill()
    for path in server.data.glob("jobs.sqlite*"):
        path.unlink()
    (server.data / "jobs/.DS_Store").touch()
    (folder := server.data / "jobs" / waiting.id).rename(f"{folder}.pending")  # as at a power cut
    server.start()
    assert_solves(waiting.result(), LARGE.A, LARGE.b)
    assert [job.info() for job in client.jobs()][:0:-1] == before
    for k, job in enumerate(jobs, 1):
        assert client.submit(LinearSystem(k * A, B), request_id=str(k)).id == job.id
        assert_solves(job.result(), k * A, B)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_cancel_and_a_crash_outlast_a_table_that_forgets_them(start):
    server, client = start()
    matrix, b, options = endless()
    job = client.submit(LinearSystem(matrix, b), **options)
    next(iter(job.watch()))
    server.fork_servers()[0].kill()
    wait_until(lambda: job.info().crashes == 1 and len(server.events("worker ready")) == 4)
    for worker in server.workers():
        worker.suspend()
    record = server.data / "jobs" / job.id / "job.record"
    assert b'"crashes": 1' in record.read_bytes()
    with ThreadPoolExecutor(1) as thread:
        thread.submit(job.cancel)
        wait_until(lambda: b'"cancel_asked": true' in record.read_bytes())
        server.kill()
        with closing(sqlite3.connect(server.data / "jobs.sqlite")) as table, table:
            table.execute("UPDATE jobs SET cancel_asked = 0")
    server.start()
    assert job.result(60).status == "cancelled"


def test_a_job_waits_for_the_quota_that_others_hold(start):
    patch = "from krylane_server.store import progress; progress._MOST_UNWRITTEN = 1000"
    server, client = start("--max-disk", "5MB", command=command_after(patch))
    matrix, b = tridiagonal(16_000), np.arange(16_000.0)
    other = client.submit(LinearSystem(operators.Diagonal(np.ones(110_000)), np.ones(110_000)))
    assert other.result().converged
    with client.solver(operators.Diagonal(np.ones(340_000))):
        job = client.submit(LinearSystem(matrix, b), method="cg", preconditioner="none", rtol=1e-5)
        wait_until(lambda: server.events("job postponed"))
        assert not job.info().ended
    assert_solves(job.result(), matrix, b, 1e-5)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_what_a_restart_finds(start):
    server, client = start("--checkpoint-interval", "0.05s", "--drain-timeout", "0s")
    ended = [client.submit(LinearSystem(A, B)) for _ in range(5)]
    finished, unlisted, half_deleted, rolled_back, unknown = ended
    matrix, b, options = endless()
    running = client.submit(LinearSystem(matrix, b), **options)
    jobs = server.data / "jobs"
    wait_until((checkpoint := jobs / running.id / "checkpoint.npy").exists)
    assert all(job.result().converged for job in ended)
    server.stop()

    cut_short(checkpoint)
    (jobs / half_deleted.id).rename(jobs / f"{half_deleted.id}.pending")
    (jobs / "never-acknowledged.pending").mkdir()
    for job in (finished, unknown):
        zero_some_bytes(jobs / job.id / "job.record")
    with closing(sqlite3.connect(server.data / "jobs.sqlite")) as table, table:
        for job in (unlisted, unknown):  # as in an older backup
            table.execute("DELETE FROM jobs WHERE id = ?", [job.id])
        table.execute(
            "UPDATE jobs SET ended = NULL, state = 'queued' WHERE id = ?", [rolled_back.id]
        )
    server.start()

    wait_until(lambda: server.events("checkpoint damaged"))
    running.cancel()
    result = running.result()
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - matrix @ result.x))
    assert "saved iterate" not in result.message
    for job in (finished, half_deleted, unlisted, rolled_back):
        assert_solves(job.result(), A, B)
    assert (jobs / unknown.id / "outcome.header").exists()
    assert not list(jobs.glob("*.pending"))
    (complaint,) = server.events("job folder is not in the table, and is left alone")
    assert complaint["job"] == unknown.id


@pytest.mark.skipif(not psutil.LINUX, reason="limits the file size of other processes")
@pytest.mark.parametrize("room", [0, 1_000_000], ids=["for nothing", "for all but payloads"])
def test_accepted_jobs_wait_for_room_and_new_ones_are_refused(server, client, room):
    problems = [LARGE, LinearSystem(A, B), LARGE] * 3
    jobs, thaw = submit_while_frozen(server, client, problems)
    with server.full_disk(room), Client(server.address) as other:
        thaw()
        with pytest.raises(ServerError, match="disk is full"):
            other.submit(LARGE)
        with pytest.raises(TimeoutError):
            jobs[0].result(timeout=1.5)
        assert_solves(other.solve(A, B), A, B)
    for job, problem in zip(jobs, problems, strict=True):
        assert_solves(result := job.result(), problem.A, problem.b)
        assert len(list(job.watch())) == result.iterations + 1 and job.info().crashes == 0
        job.delete()
    wait_until(lambda: not server.files() and server.metric("krylane_disk_bytes") == 0)


@pytest.mark.skipif(not psutil.LINUX, reason="limits the file size of other processes")
def test_a_job_can_be_deleted_to_make_room(server, client):
    job = client.submit(LARGE)
    assert job.result().converged
    with ThreadPoolExecutor(1) as thread, server.full_disk():
        deletion = thread.submit(job.delete)
        wait_until(lambda: not server.files())
    deletion.result()
    assert client.jobs() == []


def test_where_the_system_has_a_full_sync_it_is_used(tmp_path, monkeypatch):
    commands = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: commands.append(command))
    sync(tmp_path)
    assert commands == [51]
