import threading

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from krylane import LinearModel, LinearSystem, Status, operators
from krylane_client import Client, ServerError
from krylane_server import limits
from tests.servers import (
    Server,
    assert_solves,
    command_after,
    endless,
    stuck,
    tridiagonal,
    wait_until,
)

A, B = tridiagonal(100), np.ones(100)
FLAGS = {
    "--max-upload": "40MB",
    "--max-dimension": "1e6",
    "--max-nesting": "4",
    "--max-memory": "200MB",
    "--max-queue": "1",
    "--max-owner-workers": "1",
    "--max-disk": "45MB",
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    flags = [part for pair in FLAGS.items() for part in pair]
    with Server(tmp_path_factory.mktemp("limited"), *flags) as running:
        yield running


@pytest.fixture
def client(server):
    with Client(server.address) as connected:
        yield connected
        for job in connected.jobs():
            job.delete()
        assert_solves(connected.solve(A, B), A, B)
    wait_until(lambda: not server.files() and server.metric("krylane_disk_bytes") == 0)


def refused(flag):
    return pytest.raises(ServerError, match=flag, check=lambda e: e.code == "RESOURCE_EXHAUSTED")


def test_the_limits_are_listed(client):
    listed = client.info().limits
    assert (listed["max_upload"], listed["max_dimension"], listed["max_queue"]) == (4e7, 1e6, 1)


def test_a_large_upload_is_refused_before_it_is_taken(server, client):
    received = server.metric("krylane_received_bytes_total")
    with refused("--max-upload"):
        client.solve(tridiagonal(900_000), np.ones(900_000))
    assert server.metric("krylane_received_bytes_total") < received + 1e6


def test_a_small_message_cannot_describe_a_huge_problem(client):
    line = operators.Stencil([1.0], (1200,))
    with refused("--max-dimension"):
        client.solver(operators.Kronecker((line, line)))
    with refused("--max-dimension"):
        client.submit(LinearSystem(operators.Stencil(np.ones((1, 1)), (40_000, 40_000)), B))


def test_nesting(client):
    assert_solves(client.solve(operators.Transposed(A).T.T, B), A, B)
    with refused("--max-nesting"):
        client.solve(operators.Transposed(A).T.T.T, B)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_options_count_towards_memory(client):
    matrix, b = tridiagonal(20_000), np.ones(20_000)
    assert client.solve(matrix, b, method="gmres", max_iterations=1).iterations == 1
    for call in (
        lambda: client.solve(matrix, b, method="gmres", restart=5000),
        lambda: client.solver(matrix, restart=5000),
        lambda: client.minimize(LinearModel(matrix, b, "squared"), memory=5000),
        lambda: client.minimize(np.sum, b[:9000], method="bfgs"),
    ):
        with refused("--max-memory"):
            call()


def test_memory_that_no_estimate_foresees_is_contained(client):
    with refused("had taken .* of memory.*--max-memory"):
        # PyAMG's levels fill in without bound on a network.
        links = sp.random_array((150_000, 150_000), density=4e-5, rng=0)
        network = sp.diags_array((links + links.T).sum(axis=1) + 0.01) - links - links.T
        client.solve(network, np.ones(150_000), preconditioner="pyamg-rs")


def test_the_queue_of_jobs(client):
    matrix, b, options = endless(200_000)
    jobs = [client.submit(LinearSystem(matrix, b), **options) for _ in range(2)]
    with refused("--max-queue"):
        client.submit(LinearSystem(A, B))
    jobs[0].delete()
    client.submit(LinearSystem(A, B))


def test_the_queue_of_calls(server, client):
    waiter = threading.Thread(target=client.minimize, args=(np.linalg.norm, [0.0]))

    def hold_the_worker(x):
        if waiter.ident is None:
            waiter.start()
            wait_until(lambda: server.metric("krylane_waiting") == 1)
            with refused("--max-queue"):
                client.solve(A, B)
        return x @ x

    assert client.minimize(hold_the_worker, [1.0]).converged
    waiter.join()


def test_the_disk(client):
    matrix, b, options = endless(500_000)
    job = client.submit(LinearSystem(matrix, b), **options)
    with refused("--max-disk"):
        client.submit(LinearSystem(matrix, b), **options)
    job.delete()
    client.submit(LinearSystem(matrix, b), **options)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_run_time_and_silence(start):
    server, client = start("--max-run-time", "1s", "--stop-timeout", "2s", "--client-timeout", "1s")
    for matrix, b, options in (endless(), stuck()):
        result = client.submit(LinearSystem(matrix, b), **options).result()
        assert result.status is Status.TIME_LIMIT and "--max-run-time" in result.message
        assert result.residual_norm == pytest.approx(np.linalg.norm(b - matrix @ result.x))

    def silent(x):
        wait_until(lambda: server.metric("krylane_running") == 0)
        return x

    with pytest.raises(ServerError, match="--client-timeout"):
        client.solve(LinearOperator(A.shape, silent, dtype=float), B)


def test_a_solve_is_ended_before_the_container_is(start):
    """Here --max-memory is no protection, as when set-ups and idle workers take the rest."""
    patch = "from krylane.runtime import memory; memory.total = lambda: 10**9"
    _, client = start("--max-memory", "100GB", command=command_after(patch))
    wide = sp.csr_array(([1.0, 1.0], [0, 1], [0, 1, 2]), shape=(2, 10**8))
    with refused("container had almost none left"):
        client.lstsq(wide, [1.0, 1.0])
    assert_solves(client.solve(A, B), A, B)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_memory_that_workers_share_counts_once(start):
    patch = "from krylane.runtime import memory; memory.total = lambda: 768 * 2**20"
    _, client = start("--max-memory", "100GB", workers=12, command=command_after(patch))
    matrix, b, options = endless()
    assert client.solve(matrix, b, time_limit=0.5, **options).status == "time-limit"


def test_quantities():
    assert [limits.size(text) for text in ("12", "1.5kB", "2GiB", "1e6")] == [12, 1500, 2**31, 1e6]
    assert [limits.duration(text) for text in ("0.5", "2m", "7d")] == [0.5, 120, 604800]
    for parse, text in ((limits.size, "-1"), (limits.duration, "nan"), (limits.count, "0")):
        with pytest.raises(ValueError, match=text):
            parse(text)
