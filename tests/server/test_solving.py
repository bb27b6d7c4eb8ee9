"""Calls that last as long as their client: streaming, leaving and sharing."""

import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from krylane import LinearSystem, Status
from krylane_client import ServerError
from krylane_server.ipc import Assignment, Preempt, frame
from krylane_server.worker import channel
from tests.servers import (
    assert_solves,
    command_after,
    endless,
    is_alive,
    stuck,
    tridiagonal,
    wait_until,
)

ROOT = Path(__file__).parents[2]
A, B = tridiagonal(100), np.ones(100)


def test_health_and_reflection(server):
    with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
        for service in ("", "krylane.v1.SolverService"):
            request = health_pb2.HealthCheckRequest(service=service)
            assert health_pb2_grpc.HealthStub(channel).Check(request).status == 1
        database = ProtoReflectionDescriptorDatabase(channel)
        assert "krylane.v1.JobService" in database.get_services()
        assert database.FindFileContainingSymbol("krylane.v1.Task").package == "krylane.v1"


def test_the_front_loads_no_solver():
    program = "import sys, krylane_server.app; assert not {'numba', 'pyamg'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_reader_that_stalls_holds_up_no_solve(server, client):
    solved, seen = server.metric("krylane_solves_total"), []

    def stall(progress):
        if not seen:
            wait_until(lambda: server.metric("krylane_solves_total") > solved)
        seen.append(progress.iteration)

    matrix, b = tridiagonal(20_000), np.ones(20_000)
    result = client.solve(matrix, b, method="cg", preconditioner="none", callback=stall)
    assert seen == list(range(result.iterations + 1)) and len(seen) > 5000
    wait_until(lambda: not server.files())


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_client_that_is_killed_frees_its_worker(server):
    program = (
        "import sys; from krylane_client import Client; from tests.servers import endless\n"
        "A, b, options = endless()\n"
        "Client(sys.argv[1]).solve(A, b, callback=lambda p: print(flush=True), **options)"
    )
    command = [sys.executable, "-c", program, server.address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT) as process:
        process.stdout.readline()
        assert server.metric("krylane_running") == 1
        process.kill()
    wait_until(lambda: server.metric("krylane_running") == 0 and not server.files())


def test_a_client_that_leaves_during_a_factorisation_frees_its_worker(start):
    server, client = start()
    matrix, b, options = stuck()
    with pytest.raises(ZeroDivisionError):
        client.solve(matrix, b, callback=lambda progress: 1 / 0, **options)
    wait_until(lambda: server.metric("krylane_running") == 0 and not server.files())
    wait_until(lambda: server.metric("krylane_workers_ready") == 2)
    assert_solves(client.solve(A, B), A, B)


def test_a_worker_that_dies_costs_one_call(start):
    server, client = start()
    matrix, b, options = endless()

    def kill(progress):
        if progress.iteration == 0:
            for worker in server.workers():
                worker.kill()

    with pytest.raises(ServerError, match="SIGKILL") as caught:
        client.solve(matrix, b, callback=kill, **options)
    assert caught.value.code == "ABORTED"
    wait_until(lambda: len(server.events("worker died")) == 2)
    assert_solves(client.solve(A, B), A, B)


def test_workers_die_with_the_fork_server_and_all_are_replaced(start):
    server, client = start()
    matrix, b, options = endless()
    (fork_server,), workers = server.fork_servers(), server.workers()
    with pytest.raises(ServerError, match="SIGKILL"):
        client.solve(matrix, b, callback=lambda p: p.iteration or fork_server.kill(), **options)
    wait_until(lambda: not any(map(is_alive, workers)))
    assert_solves(client.solve(A, B), A, B)
    wait_until(lambda: len(server.workers()) == len(workers) == 2)


def test_a_run_that_its_worker_never_began_is_not_charged_with_the_death(start):
    server, client = start()
    for worker in (workers := server.workers()):
        worker.suspend()
    job = client.submit(LinearSystem(A, B))
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(client.solve, A, B)
        wait_until(lambda: server.metric("krylane_running") == 2)
        for worker in workers:
            worker.kill()
        assert_solves(call.result(), A, B)
    assert_solves(job.result(), A, B)
    assert job.info().crashes == 0


def test_a_fork_server_that_dies_while_it_warms_up_is_started_again(start):
    patch = (
        "from krylane_server.executors.processes import ForkServer as F\n"
        "def fork(self, *given, fork=F.fork, servers=[]):\n"
        "    worker = fork(self, *given)\n"
        "    servers.append(self)\n"
        "    if len(servers) == 4: self._process.kill()\n"
        "    return worker\n"
        "F.fork = fork"
    )
    server, client = start(workers=3, command=command_after(patch))
    assert len(server.events("worker did not start")) == 4
    assert_solves(client.solve(A, B), A, B)


def test_short_solves_pass_long_ones(client):
    matrix, b, options = endless()
    long_jobs = [client.submit(LinearSystem(matrix, b), **options) for _ in range(2)]
    assert_solves(client.solve(A, B), A, B)
    short_job = client.submit(LinearSystem(A, B))
    assert_solves(short_job.result(), A, B)
    assert [job.info().state for job in long_jobs] == ["running", "queued"]
    for job in (*long_jobs, short_job):
        job.delete()


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_call_that_proves_long_goes_back_to_its_turn_unnoticed(server, client):
    matrix, b, options = endless()
    first = client.submit(LinearSystem(matrix, b), **options)
    seen, began, enough = [], threading.Event(), threading.Event()

    def follow(progress):
        seen.append(progress)
        began.set()
        return enough.is_set()

    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(client.solve, matrix, b, callback=follow, **options)
        began.wait()
        wait_until(lambda: server.metric("krylane_waiting") == 1)
        first.delete()
        count = len(seen)
        wait_until(lambda: len(seen) > count + 200)
        enough.set()
        result = call.result()
    assert result.status is Status.STOPPED_BY_CALLBACK
    assert [entry.iteration for entry in seen] == list(range(result.iterations + 1))
    assert [entry.residual_norm for entry in seen[:-1]] == list(result.history[:-1])


def test_a_long_pause_such_as_compiling_does_not_make_a_run_long(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(channel, "time", SimpleNamespace(monotonic=lambda: clock.now))
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.sendall(frame(Assignment(None, "")) + frame(Preempt()))
        (seen_by_worker := channel.SocketChannel(theirs)).next_assignment()
        for pause in (8.0, 3.0, 0.01):
            clock.now += pause
            assert seen_by_worker.poll() is None
        with pytest.raises(channel.Abandoned):
            for _ in range(100):
                clock.now += 0.01
                seen_by_worker.poll()
