"""A data folder, a batch's output and pickles that a release wrote open whole."""

import os
import pickle

import numpy as np

import krylane
from krylane_client.batch import run_batch
from tests.client.batch.tables import verified_records
from tests.promises.problems import (
    PICKLED_OPTIONS,
    RELEASES,
    A,
    B,
    assert_opens_whole,
    each_release,
    kill_migration,
    released_server,
    unpack,
)


@each_release
def test_a_data_folder(tmp_path, release):
    unpack("server", tmp_path, release)
    with released_server(tmp_path) as server:
        assert_opens_whole(server)
    assert (server.data / "krylane-format").read_text() == "2\n"


def test_a_data_folder_whose_migration_is_killed_at_each_step(tmp_path):
    unpack("server", tmp_path)
    server = released_server(tmp_path)
    assert kill_migration(server) == 4  # the stamp and its folder, a saved iterate and its folder
    with server:
        assert_opens_whole(server)


@each_release
def test_a_batch(tmp_path, release):
    unpack("batch", tmp_path, release)
    for _ in range(2):  # the first run also brings the records to where times no longer count
        outcomes = run_batch(tmp_path / "jobs.csv", tmp_path / "out", workers=1)
        assert [(each.status, each.skipped) for each in outcomes] == [
            *[("converged", True)] * 3,
            ("failed", False),
        ]
        assert len(verified_records(tmp_path, 3)) == 3
        os.utime(tmp_path / "A0.npz")


def test_a_pickled_solver_and_result():
    """The first release could pickle no Solver."""
    for release in RELEASES[1:]:
        solver, result = pickle.loads((release / "objects.pickle").read_bytes())
        assert isinstance(solver, krylane.Solver) and isinstance(result, krylane.Result)
        again = solver.solve(B)
        assert (again.method, again.preconditioner) == ("cg", "jacobi")
        assert again.tolerance == result.tolerance == PICKLED_OPTIONS["rtol"] * np.linalg.norm(B)
        for each in (again, result):
            np.testing.assert_allclose(each.x, np.linalg.solve(A.toarray(), B), rtol=1e-10)
            assert each.status is each.attempts[0].status is krylane.Status.CONVERGED
            assert each.estimates.condition > 100 and "Converged" in str(each)
