import inspect
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import krylane
import krylane_client
from krylane.options import METHODS
from krylane_client import Client, ServerError, ServerUnavailable, connection
from krylane_client.blocking import run
from krylane_client.jobs import get_job
from krylane_proto.transport import keepalive
from tests.servers import assert_solves, tridiagonal, wait_until

A, B = tridiagonal(50), np.ones(50)


def test_importing_and_solving_load_neither_numba_nor_pyamg(server):
    program = (
        "import sys, krylane_client\n"
        "assert krylane_client.Client(sys.argv[1]).solve([[2.0]], [4.0]).x == 2\n"
        "assert not {'numba', 'pyamg'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, server.address], check=True)


def test_no_server():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        with Client(address) as client:
            for call in (client.info, client.jobs, lambda: client.solve(A, B)):
                with pytest.raises(ServerUnavailable, match=address):
                    call()


def test_a_proxy_is_not_used_for_loopback(server, monkeypatch):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{silent.getsockname()[1]}")
        for name in ("no_proxy", "no_grpc_proxy", "grpc_proxy", "https_proxy"):
            monkeypatch.delenv(name, raising=False)
        with Client(server.address) as client:
            assert client.info().version == krylane.__version__


@pytest.mark.parametrize("address", ["", "127.0.0.1", "127.0.0.1:0", "http://127.0.0.1:1", 50051])
def test_a_bad_address(address):
    with pytest.raises(krylane.InputError, match="HOST:PORT"):
        Client(address)


def test_a_bad_token_is_not_repeated(server):
    with pytest.raises(krylane.InputError, match="token") as caught:
        Client(server.address, "secret\n")
    assert "secret" not in str(caught.value)


def test_info(client):
    info = client.info()
    assert info.methods == METHODS and "amg" in info.preconditioners["solve"]
    assert info.limits["max_upload"] == 16 * 2**30 and info.workers == 1


def test_a_closed_client(client):
    client.close()
    with pytest.raises(ServerError, match="closed"):
        client.solve(A, B)


def test_threads_share_a_client(client):
    def solve(k):
        matrix = aslinearoperator(A) if k % 3 == 0 else A
        assert_solves(client.solve(matrix, k * B), A, k * B)

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(solve, range(1, 40)))


def test_only_what_is_new_is_uploaded(server):
    n, reports = 200_000, []
    matrix, b = sp.csr_array(tridiagonal(n) + sp.eye_array(n)), np.ones(n)

    def uploaded():
        sent, totals = zip(*reports, strict=True)
        assert list(sent) == sorted(sent) and sent[-1] == totals[-1]
        reports.clear()
        return sent[-1]

    with Client(server.address, on_upload=lambda *report: reports.append(report)) as client:
        solver = client.solver(matrix, method="cg", preconditioner="jacobi")
        assert uploaded() > 12 * matrix.nnz
        assert_solves(solver.solve(b), matrix, b)
        assert uploaded() == pytest.approx(b.nbytes, abs=200)
        solver.update(2 * matrix)
        assert uploaded() == pytest.approx(matrix.data.nbytes, abs=200)
        assert_solves(solver.solve(b), 2 * matrix, b)
    wait_until(lambda: not server.files())


def test_an_exception_in_on_upload_comes_back_and_leaves_no_job(server):
    with Client(server.address, on_upload=lambda sent, total: 1 / 0) as client:
        with pytest.raises(ZeroDivisionError):
            client.submit(krylane.LinearSystem(A, B))
        assert client.jobs() == []


def test_a_solver_that_is_dropped_is_released(server, client):
    for _ in range(5):
        client.solver(A)
    assert server.metric("krylane_kept_matrices") == 1
    client.close()
    assert server.metric("krylane_kept_matrices") == 0


def test_code_cannot_be_submitted(client):
    with pytest.raises(krylane.InputError, match="stays with the client"):
        client.submit(krylane.LinearSystem(aslinearoperator(A), B))
    with pytest.raises(krylane.InputError, match="submit takes"):
        client.submit(A)


def test_even_a_stop_iteration_in_a_function_comes_back_unchanged(client):
    with pytest.raises(StopIteration):
        client.minimize(lambda x: next(iter(())), [1.0])


def test_a_frozen_server_is_noticed_by_our_keepalive(server, monkeypatch):
    monkeypatch.setattr(connection, "_OPTIONS", keepalive(300))
    with Client(server.address) as client:
        client.info()
        server.process.send_signal(signal.SIGSTOP)
        try:
            # Left to gRPC's own timeout for a ping, the deadline would come first.
            with pytest.raises(ServerUnavailable):
                run(get_job(client._connection, "any", timeout=45))
        finally:
            server.process.send_signal(signal.SIGCONT)


def test_the_clients_page_names_every_public_class_and_member():
    page = (Path(__file__).parents[3] / "docs/client.md").read_text("utf-8")
    classes = [getattr(krylane_client, name) for name in krylane_client.__all__]
    members = {name for each in classes for name in (*vars(each), *inspect.get_annotations(each))}
    names = {*krylane_client.__all__, *members} - {"create", "find"}  # the clients call these two
    public = [name for name in names if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"`[\w.]*\b{name}\b", page)] == []


def test_an_idle_client_hangs_up_each_time(server, monkeypatch):
    def connected():
        port = int(server.address.rpartition(":")[2])
        ours = psutil.Process().net_connections()
        return {each.laddr for each in ours if each.raddr and each.raddr.port == port}

    monkeypatch.setattr(connection, "_IDLE_SECONDS", 1.0)
    before = connected()
    with Client(server.address) as client:
        for _ in range(2):
            assert_solves(client.solve(A, B), A, B)
            wait_until(lambda: connected() <= before, 60)
