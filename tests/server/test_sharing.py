"""Several owners on one server: turns, priorities, limits, operators and idle clients."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import numpy as np
import psutil
import pytest

from krylane import LinearSystem, operators
from krylane_client import Client, ServerError, ServerUnavailable
from tests.servers import Server, assert_solves, command_after, endless, tridiagonal, wait_until

A, B = tridiagonal(100), np.ones(100)
#: Makes the estimate of memory too large for the spare worker, so that a solve waits its turn.
NOT_SHORT = {"method": "gmres", "restart": 3000}
WAITING = LinearSystem(operators.Diagonal(np.full(20_000, 2.0)), np.ones(20_000))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("team")
    (folder / "tokens").write_text("ada ada\nben ben\nroot root operator\n")
    limits = ("--max-queue", "4", "--max-owner-disk", "20MB", "--max-kept-matrices", "3")
    with Server(folder, "--token-file", folder / "tokens", *limits) as running:
        yield running


@pytest.fixture
def team(server):
    with ExitStack() as stack:
        clients = [stack.enter_context(Client(server.address, t)) for t in ("ada", "ben", "root")]
        yield clients
        for client in clients:
            for job in client.jobs():
                job.delete()


def occupy(client):
    matrix, b, options = endless(100_000)
    job = client.submit(LinearSystem(matrix, b), name="long", **options)
    next(job.watch())
    return job


def code(name):
    return pytest.raises(ServerError, check=lambda error: error.code == name)


def test_owners_take_turns_and_priorities_order_an_owners_jobs(team):
    ada, ben, _ = team
    long = occupy(ada)
    submissions = [
        (ada, "a3", -1),
        (ada, "a2", 0),
        (ada, "a1", 9),
        (ben, "b1", -5),
        (ben, "b2", -5),
    ]
    jobs = {
        name: client.submit(WAITING, name=name, priority=priority, **NOT_SHORT)
        for client, name, priority in submissions
    }
    queue = sorted(jobs, key=lambda name: jobs[name].info().queue_position)
    assert queue[0] == "b1" and [name for name in queue if "a" in name] == ["a1", "a2", "a3"]
    assert long.info().queue_position is None and long.info().progress.residual_norm > 0
    long.delete()
    assert all(job.result().converged for job in jobs.values())
    assert sorted(jobs, key=lambda name: jobs[name].info().ended) == ["b1", "a1", "b2", "a2", "a3"]


def test_one_owners_full_queue_or_disk_refuses_nobody_else(team):
    ada, ben, _ = team
    occupy(ada)
    large = LinearSystem(operators.Diagonal(np.full(500_000, 2.0)), np.ones(500_000))
    with pytest.raises(ServerError, match="--max-owner-disk"):
        ada.submit(large)
    for _ in range(4):
        ada.submit(WAITING, **NOT_SHORT)
    with pytest.raises(ServerError, match="--max-queue"):
        ada.submit(WAITING)
    assert ben.submit(large).result().converged


def test_one_owners_many_matrices_do_not_push_out_anothers(server, team):
    ada, ben, _ = team
    uploads = server.metric("krylane_calls_total", method="KeepMatrix") + 5
    solvers = [client.solver(A) for client in (ben, ada, ada, ada, ada)]
    # A call is counted as it ends, which may be after the client has its answer.
    wait_until(lambda: server.metric("krylane_calls_total", method="KeepMatrix") == uploads)
    assert_solves(solvers[0].solve(B), A, B)
    assert server.metric("krylane_calls_total", method="KeepMatrix") == uploads


def test_an_operator_sees_and_cancels_everybodys_work(team):
    ada, ben, root = team
    job = occupy(ada)
    assert root.jobs() == [] and [j.info().owner for j in root.jobs(all_owners=True)] == [
        "name:ada"
    ]
    theirs = root.job(job.id[:6])
    with ThreadPoolExecutor(1) as thread:
        solve = thread.submit(ada.solve, WAITING.A, WAITING.b, **NOT_SHORT)
        (call,) = wait_until(lambda: root.calls(all_owners=True))
        assert (call.owner, call.unknowns, call.queue_position) == ("name:ada", 20_000, 1)
        assert ben.calls() == [] and ada.calls() == [call]
        for prying in (lambda: ben.cancel_call(call.id), lambda: ben.job(job.id[:6])):
            with code("NOT_FOUND"):
                prying()
        root.cancel_call(call.id)
        with code("ABORTED"):
            solve.result()
    theirs.cancel()
    assert job.info().state == "cancelled"
    for forbidden in (
        theirs.result,
        theirs.delete,
        lambda: ben.jobs(all_owners=True),
        lambda: ben.calls(all_owners=True),
    ):
        with code("PERMISSION_DENIED"):
            forbidden()


def test_clients_that_pause_in_their_functions_keep_nobody_from_the_cores(start):
    patch = "from krylane_server.executors import local; local._RETIRE_SECONDS = 0.2"
    server, client = start(workers=2, command=command_after(patch))
    paused, go_on = threading.Semaphore(0), threading.Event()

    def slow(x):
        paused.release()
        go_on.wait()
        return x @ x

    with ThreadPoolExecutor(3) as threads:
        calls = [threads.submit(client.minimize, slow, [1.0]) for _ in range(3)]
        try:
            assert all(paused.acquire(timeout=120) for _ in calls)
            assert client.submit(WAITING, **NOT_SHORT).result(timeout=120).converged
        finally:
            go_on.set()
        assert all(call.result().converged for call in calls)
    wait_until(lambda: len(server.workers()) == 3)


def test_more_such_clients_than_extra_workers_still_leave_a_slot(start):
    server, client = start("--max-paused-calls", "1")
    paused, go_on = threading.Event(), threading.Event()

    def slow(x):
        paused.set()
        go_on.wait()
        return x @ x

    with ThreadPoolExecutor(3) as threads:
        calls = [threads.submit(client.minimize, slow, [1.0]) for _ in range(3)]
        try:
            wait_until(
                lambda: paused.is_set() and len(server.workers()) == len(client.calls()) == 3
            )
            assert client.submit(WAITING, **NOT_SHORT).result(timeout=120).converged
        finally:
            go_on.set()
        assert all(call.result().converged for call in calls)


def with_open_files(soft, hard):
    return command_after(f"import resource as r; r.setrlimit(r.RLIMIT_NOFILE, ({soft}, {hard}))")


def test_the_limit_on_open_files_is_raised_and_idle_connections_are_closed(start):
    server, client = start("--idle-timeout", "3s", command=with_open_files(64, 1024))
    front = psutil.Process(server.process.pid)
    idle = [Client(server.address) for _ in range(80)]
    assert all(each.info() for each in idle)
    assert_solves(client.submit(LinearSystem(A, B)).result(), A, B)
    wait_until(lambda: front.num_fds() < 40)
    assert all(each.info() for each in idle)


def test_under_a_hard_limit_connections_leave_files_for_the_work(start):
    server, client = start(command=with_open_files(128, 128))
    client.info()
    idle = [Client(server.address) for _ in range(128)]
    for each in idle:
        with suppress(ServerUnavailable):
            each.info()
    assert_solves(client.submit(LinearSystem(A, B)).result(timeout=120), A, B)


def test_an_operator_deletes_the_jobs_of_an_owner_whose_token_has_gone(tmp_path):
    (tokens := tmp_path / "tokens").write_text("ada one\nboss two operator\n")
    with Server(tmp_path, "--token-file", tokens) as server:
        with Client(server.address, "one") as ada:
            ada.submit(LinearSystem(A, B)).result()
        with Client(server.address, "two") as boss:
            (job,) = boss.jobs(all_owners=True)
            with code("PERMISSION_DENIED"):
                job.delete()
            tokens.write_text("boss two operator\n")
            server.process.send_signal(signal.SIGHUP)
            wait_until(lambda: server.events("credentials reloaded"))
            with code("PERMISSION_DENIED"):
                job.result()
            job.delete()
            assert not boss.jobs(all_owners=True) and not server.files()
