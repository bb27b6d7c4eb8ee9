from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tests.servers import assert_solves, laplacian, wait_until

A, B = laplacian(60, 60), np.ones(3600)
OPTIONS = {"method": "cg", "preconditioner": "jacobi"}


def test_a_set_up_is_built_once(server, client):
    built = server.metric("krylane_set_ups_total", event="built")
    solver = client.solver(A, **OPTIONS)
    for k in range(1, 4):
        assert_solves(solver.solve(k * B), A, k * B)
        client.solve(A, B, **OPTIONS)
    assert server.metric("krylane_set_ups_total", event="built") == built + 1


def test_evictions_crashes_and_restarts_go_unnoticed(start):
    server, client = start("--max-kept-memory", "700kB", "--max-kept-matrices", "4")
    solvers = {k: client.solver(A, **OPTIONS) for k in range(1, 6)}
    for k, solver in solvers.items():
        solver.update(k * A)

    def solve_all():
        for k, solver in reversed(solvers.items()):
            assert_solves(solver.solve(B), k * A, B)

    solve_all()
    assert server.metric("krylane_set_ups_total", event="evicted") > 0
    assert 0 < server.metric("krylane_kept_bytes") <= 700_000
    assert server.metric("krylane_kept_matrices") == 4
    for worker in server.workers():
        worker.kill()
    wait_until(lambda: len(server.events("worker died")) == 2)
    solve_all()
    server.kill()
    server.start()
    solve_all()
    client.close()
    assert not server.files() and server.metric("krylane_kept_bytes") == 0


def test_more_solvers_at_once_than_the_server_keeps_matrices(start):
    server, client = start("--max-kept-matrices", "2", workers=2)

    def solve_often(k):
        with client.solver(k * A, **OPTIONS) as solver:
            for _ in range(10):
                assert_solves(solver.solve(B), k * A, B)
            solver.update(2 * k * A)
            assert_solves(solver.solve(B, trans="T"), 2 * k * A, B)

    with ThreadPoolExecutor(9) as threads:
        list(threads.map(solve_often, range(1, 10)))
    assert server.metric("krylane_set_ups_total", event="built") > 9 and not server.files()
