"""The jobs in a recorded data folder, by request id, and the check that they are all there."""

import json
import re
import signal
import subprocess
import tarfile
from pathlib import Path

import numpy as np
import pytest

from krylane import ConvergenceWarning, InputError, LinearModel, LinearSystem, Status, operators
from krylane_client import Client
from tests.servers import Server, assert_solves, command_after, tridiagonal

#: What `record.py` wrote for each release, oldest first.
RELEASES = [Path(__file__).parent / commit for commit in ("c9f5fb5", "429daee")]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
TOKENS = "first first-token\nsecond second-token\n"
A, B = tridiagonal(20), np.arange(20.0)
_CG = {"method": "cg", "preconditioner": "none"}
_SLOW = {"method": "gradient", "step_rule": "fixed", "max_iterations": 10**9}
#: Long enough to travel as a payload, and constant, so that it takes no room in an archive.
_LONG = np.ones(140_000)
JOBS = {
    "small": (LinearSystem(A, B), _CG),
    "large": (LinearSystem(operators.Diagonal(2 * _LONG), _LONG), _CG),
    "columns": (LinearSystem(A, np.column_stack([B, B[::-1]])), _CG),
    "failed": (LinearSystem(A, B + np.nan), _CG),
    "cancelled": (LinearModel(A, B, "squared"), {**_SLOW, "step_size": 1e-12}),
    "running": (LinearModel(A, B, "squared"), {**_SLOW, "step_size": 1e-3}),
    "queued": (LinearSystem(operators.Diagonal(4 * _LONG), _LONG), _CG),
}
#: The options of the recorded pickle's Solver, none of which is a default.
PICKLED_OPTIONS = {**_CG, "preconditioner": "jacobi", "rtol": 1e-11}

#: Kills the server at one of its syncs, and ends it otherwise once its table is open.
_KILL_AT_SYNC = """
import itertools, os
from krylane_server.scheduling.jobs import Jobs
syncs = itertools.count()
def fsync(descriptor, real=os.fsync):
    if next(syncs) == {}:
        os.kill(os.getpid(), 9)
    real(descriptor)
os.fsync, Jobs.recover = fsync, lambda self: os._exit(0)
"""


def unpack(name, folder, release=RELEASES[0]):
    with tarfile.open(release / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")


def released_server(folder, **settings):
    return Server(
        folder, "--token-file", folder / "tokens", "--result-lifetime", "100000d", **settings
    )


def kill_migration(server):
    """Start the server and kill it a step further into its migration each time. Count the kills."""
    step = 0
    while True:
        command = [
            *command_after(_KILL_AT_SYNC.format(step)),
            "--listen=127.0.0.1:0",
            *server.flags,
        ]
        if (status := subprocess.run(list(map(str, command)), timeout=120).returncode) == 0:
            return step
        assert status == -signal.SIGKILL
        step += 1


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
        with pytest.raises(InputError, match=re.escape(recorded["failed"]["message"])):
            jobs["failed"].result()
        with pytest.warns(ConvergenceWarning):
            assert jobs["cancelled"].result().status is Status.CANCELLED
        resumed = jobs["running"].result()
        assert resumed.converged and "saved iterate" in resumed.message
        ridge = np.linalg.solve((A.T @ A).toarray() + np.eye(20), A.T @ B)
        np.testing.assert_allclose(resumed.x, ridge, atol=1e-4)
    with Client(server.address, "second-token") as client:
        (job,) = client.jobs()
        assert_solves(job.result(), A, B)
