"""Jobs across real MPI ranks, which the server starts with mpiexec."""

import re

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import spsolve

from krylane import InputError, LeastSquares, LinearModel, LinearSystem, Minimization, operators
from krylane_client import ServerError
from krylane_client.cli import main
from tests import elements
from tests.kernels.distributed.test_ranks import needs_mpi
from tests.matrices import assert_near, normal, poisson
from tests.server.guarantees import (
    FLAGS,
    attempt_of,
    cancelled_result,
    submit_endless,
    unbroken_history,
)
from tests.servers import assert_solves, is_alive, wait_until, zero_some_bytes

pytestmark = needs_mpi
A, B = poisson(30), normal(900)


def processes_of(attempt):
    """Return mpiexec, and then its ranks."""
    found = psutil.process_iter(["cmdline"])
    ours = [each for each in found if (each.info["cmdline"] or [])[-1:] == [str(attempt)]]
    return sorted(filter(is_alive, ours), key=lambda each: "mpiexec" not in each.info["cmdline"][0])


def test_each_kind_of_job(client):
    K, points = elements.solid(5)
    loads = normal(K.shape[0], 2)
    job = client.submit(LinearSystem(K, loads), ranks=3, coordinates=points, rtol=1e-11)
    assert_near(job.result().x, spsolve(K.tocsc(), loads), 1e-7)

    X, y, weights = normal(200, 12), normal(200), 1.0 + np.arange(200) % 3
    fitted = client.submit(LeastSquares(X, y, weights=weights), ranks=2, rtol=1e-12).result()
    roots = np.sqrt(weights)
    assert_near(fitted.x, np.linalg.lstsq(roots[:, None] * X, roots * y)[0], 1e-9)

    model = LinearModel(sp.csr_array(X), y, "squared", l2=2, sample_weights=weights)
    ridge = np.linalg.solve(X.T @ (weights[:, None] * X) + 2 * np.eye(12), X.T @ (weights * y))
    assert_near(client.submit(model, ranks=2).result().x, ridge, 1e-6)


def test_bad_input_names_its_cause(client):
    with pytest.raises(InputError, match=r"on rank 1: .* is nan"):
        client.submit(LinearSystem(A, np.r_[B[:-1], np.nan]), ranks=2).result()
    tied = Minimization(LinearModel(A, B > 0), constraints=LinearConstraint(np.ones(900), 0, 1))
    for problem, keywords, cause in (
        (LinearSystem(operators.Diagonal(B), B), {"ranks": 2}, "no operator"),
        (LinearSystem(A, B), {"ranks": 2, "method": "direct"}, "'direct' does not run"),
        (LinearSystem(A, B), {"ranks": 2, "preconditioner": A}, "by its name"),
        (tied, {"ranks": 2}, "no constraints"),
        (LinearSystem(A, B), {"ranks": 0}, "ranks must be"),
        (LinearSystem(A, B), {"ranks": "2; id"}, "ranks must be"),
    ):
        with pytest.raises(InputError, match=cause):
            client.submit(problem, **keywords)
    with pytest.raises(ServerError, match="--max-ranks"):
        client.submit(LinearSystem(A, B), ranks=17)


def test_a_job_too_large_is_told_how_many_ranks_would_do(start, tmp_path, capsys):
    server, client = start("--max-memory", "10MB")
    large, b = poisson(270), np.ones(270**2)
    with pytest.raises(ServerError, match="--max-memory") as refusal:
        client.submit(LinearSystem(large, b))
    enough = int(re.search(r"ranks=(\d+)", str(refusal.value))[1])
    with pytest.raises(ServerError, match=f"on each of {enough - 1} ranks.*--ranks {enough}"):
        client.submit(LinearSystem(large, b), ranks=enough - 1)
    sp.save_npz(tmp_path / "A.npz", large)
    np.save(tmp_path / "b.npy", b)
    files = [str(tmp_path / "A.npz"), str(tmp_path / "b.npy")]
    assert main(["solve", *files, "--server", server.address, "--submit", f"--ranks={enough}"]) == 0
    assert_solves(client.job(capsys.readouterr().out.strip()).result(), large, b)


def test_a_job_goes_on_through_the_loss_of_the_front_and_of_a_rank(start):
    server, client = start(*FLAGS)
    job = submit_endless(client, ranks=2)
    with unbroken_history(server, job, crashes=1) as gets_further:
        attempt = attempt_of(server, job)
        assert job.info().location.startswith("2 MPI ranks on ")
        server.kill()
        server.start()
        gets_further()
        assert attempt_of(server, job) == attempt
        processes_of(attempt)[-1].kill()
        wait_until(lambda: not attempt.exists())
        gets_further()
        attempt = attempt_of(server, job)
        assert server.stop() == 0 and not processes_of(attempt)
        server.start()


def test_an_owners_limit_counts_ranks_and_workers_together(start):
    server, client = start(*FLAGS, "--max-owner-workers=1", workers=2)
    local = submit_endless(client)
    wait_until(lambda: local.info().state == "running")
    damaged, cancelled, last = (submit_endless(client, ranks=2) for _ in range(3))
    assert [job.info().queue_position for job in (damaged, cancelled, last)] == [1, 2, 3]
    assert cancelled_result(cancelled).iterations == 0
    zero_some_bytes(server.data / "jobs" / damaged.id / "task.payload")
    local.delete()
    with pytest.raises(ServerError, match="input is damaged"):
        damaged.result()
    attempt = attempt_of(server, last)
    last.delete()
    wait_until(lambda: not processes_of(attempt))
