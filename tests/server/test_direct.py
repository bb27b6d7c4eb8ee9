"""Factorisations on a server: their queries, their progress and their memory."""

import logging
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

from krylane import InputError, LinearSystem, Status
from krylane_client import Client
from tests.matrices import convection, neumann, normal, poisson
from tests.servers import Server, assert_solves, wait_until


def test_a_kept_solver_answers_as_lapack_does(client):
    A, b = sp.csr_array(convection(20, 1.0) + 0.3j * sp.eye_array(400, k=2)), normal(400)
    with client.solver(A) as solver:
        assert_solves(solver.solve(b, trans="T"), A.T, b)
        assert_solves(solver.solve(b, trans="H"), A.conj().T, b)
        np.testing.assert_allclose(A @ (solver.inverse() @ b), b, atol=1e-7)
        assert solver.slogdet() == pytest.approx(tuple(np.linalg.slogdet(A.toarray())))
        with pytest.raises(InputError, match="symmetric or Hermitian"):
            solver.inertia()
        solver.update(A := poisson(20) - 1.5 * sp.eye_array(400))
        values = np.linalg.eigvalsh(A.toarray())
        assert solver.inertia() == ((values > 0).sum(), (values < 0).sum(), 0)


@pytest.mark.parametrize("twist", [0.0, 0.2j])
def test_the_factors_are_open_remotely_too(client, twist):
    skew = sp.tril(poisson(12), -1) - sp.triu(poisson(12), 1)
    A = sp.csr_array(poisson(12) + sp.eye_array(144) + twist * skew)
    inverse, indices, V = np.linalg.inv(A.toarray()), [9, 2, 70], normal(144, 2)
    with client.solver(A) as solver:
        S, Z, R = (
            solver.schur_complement(indices),
            solver.selected_inverse(),
            solver.inverse_factor(),
        )
        np.testing.assert_allclose(np.linalg.inv(S), inverse[np.ix_(indices, indices)], atol=1e-12)
        np.testing.assert_allclose(Z.toarray(), inverse * (A.toarray() != 0), atol=1e-12)
        np.testing.assert_allclose(R @ (R.H @ V), inverse @ V, atol=1e-12)
        solver.update(poisson(12, 2, neumann))
        with pytest.raises(InputError, match="positive definite"):
            R @ V
        with pytest.raises(InputError, match=r"singular.*shift"):
            solver.inverse() @ V


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_long_factorisation_shows_its_progress_and_can_be_cancelled(client, caplog):
    A, b = poisson(75, 3), np.ones(75**3)
    job = client.submit(LinearSystem(A, b), method="direct", threads=1)
    wait_until(lambda: (job.info().phase or [""])[0] == "factorisation")
    job.cancel()
    assert job.result().status is Status.CANCELLED
    with caplog.at_level(logging.INFO, "krylane"):
        result = client.solve(A, b, method="direct", threads=1, time_limit=2)
    assert result.status is Status.TIME_LIMIT
    assert {record.phase for record in caplog.records} & {"ordering", "factorisation"}


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_factors_are_admitted_by_their_exact_bytes(tmp_path):
    with (
        Server(tmp_path, "--max-memory", "330MB", "--workers", "2") as server,
        Client(server.address) as client,
    ):
        A, b = poisson(66, 3), np.ones(66**3)
        refused = client.solve(A, b, method="direct")
        assert (refused.converged, "MB is available" in refused.message) == (False, True)
        # One of these fits at a time, and the other waits for it.
        A, b = poisson(46, 3), np.ones(46**3)
        with ThreadPoolExecutor() as pool:
            for result in pool.map(lambda _: client.solve(A, b, method="direct"), range(2)):
                assert_solves(result, A, b)
