"""A data folder and a batch's output that the release wrote open whole."""

import json

import numpy as np
import pytest

from krylane import InputError, Status
from krylane_client import Client
from krylane_client.batch import run_batch
from tests.client.batch.tables import verified_records
from tests.promises.problems import JOBS, A, B, unpack
from tests.servers import Server, assert_solves


def released_server(folder):
    unpack("server", folder)
    return Server(folder, "--token-file", folder / "tokens", "--result-lifetime", "100000d")


def assert_opens_whole(server):
    recorded = json.loads((server.data.parent / "jobs.json").read_text())
    with Client(server.address, "first-token") as client:
        jobs = {job.info().request_id: job for job in client.jobs()}
        assert list(jobs) == list(recorded)
        for name, was in recorded.items():
            info = jobs[name].info()
            assert (info.id, info.submitted.isoformat()) == (was["id"], was["submitted"])
            if was["entries"] is not None:
                assert (info.state, info.message) == (was["state"], was["message"])
                assert len(list(jobs[name].watch())) == was["entries"]
        for name in ("small", "large", "columns", "queued"):
            problem, options = JOBS[name]
            assert_solves(jobs[name].result(), problem.A, problem.b)
            assert client.submit(problem, request_id=name, **options).id == jobs[name].id
        with pytest.raises(InputError, match="b has shape"):
            jobs["failed"].result()
        assert jobs["cancelled"].result().status is Status.CANCELLED
        resumed = jobs["running"].result()
        assert resumed.converged and "saved iterate" in resumed.message
        ridge = np.linalg.solve((A.T @ A).toarray() + np.eye(20), A.T @ B)
        np.testing.assert_allclose(resumed.x, ridge, atol=1e-4)
    with Client(server.address, "second-token") as client:
        (job,) = client.jobs()
        assert_solves(job.result(), A, B)


def test_a_data_folder(tmp_path):
    with released_server(tmp_path) as server:
        assert_opens_whole(server)


def test_a_batch(tmp_path):
    unpack("batch", tmp_path)
    outcomes = run_batch(tmp_path / "jobs.csv", tmp_path / "out", workers=1)
    assert [(each.status, each.skipped) for each in outcomes] == [
        *[("converged", True)] * 3,
        ("failed", False),
    ]
    assert len(verified_records(tmp_path, 3)) == 3
