from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from krylane_client.cli import main


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Work in a folder with A.mtx and b.mtx, and check answers against them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("KRYLANE_SERVER", raising=False)
    monkeypatch.delenv("KRYLANE_TOKEN", raising=False)
    A = sp.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(60, 60)).tocsr()
    b = np.random.default_rng(0).standard_normal(60)
    scipy.io.mmwrite("A.mtx", A)
    scipy.io.mmwrite("b.mtx", b[:, None])

    def solved_by(path):
        return np.linalg.norm(b - A @ np.load(path)) <= 1e-8 * np.linalg.norm(b)

    return SimpleNamespace(A=A, b=b, solved_by=solved_by)


@pytest.fixture
def krylane(system, capsys):
    """Run the command in this process."""

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as exit:
            status = exit.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
