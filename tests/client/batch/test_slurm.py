"""A real one-node Slurm, which lives for one command in a network namespace of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from tests.client.batch.tables import verified_records, write_table

CHECKOUT = Path(__file__).parents[3]
WITH_SLURM = CHECKOUT.parent / "shared" / "with-slurm"


@pytest.fixture
def slurm(tmp_path):
    """Run a shell script in `tmp_path`, with Slurm up and $SCRIPTS naming deploy/slurm."""
    pytest.importorskip("dask_jobqueue")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for program in (WITH_SLURM, "sbatch", "slurmctld", "slurmd", "munged", "ip", "unshare"):
        if not shutil.which(program, path=path):
            pytest.skip(f"no Slurm to test with: {program} is absent")
    if subprocess.run(["unshare", "--net", "--uts", "true"], capture_output=True).returncode:
        pytest.skip("no Slurm to test with: it needs root, for a network namespace")
    environment = os.environ | {
        "PATH": path,
        "SCRIPTS": str(CHECKOUT / "deploy/slurm"),
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
    }

    def run(script):
        command = [WITH_SLURM, "bash", "-euc", script]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        logs = [*tmp_path.glob("*.out"), *tmp_path.glob("cache/krylane/slurm/*.err")]
        assert done.returncode == 0, "\n".join([done.stderr, *map(Path.read_text, logs)])
        return done.stdout

    return run


def assert_solved(folder):
    A, b, x = sp.load_npz(folder / "A0.npz"), np.load(folder / "b0.npy"), np.load(folder / "x.npy")
    assert np.linalg.norm(b - A @ x) <= 1e-8 * np.linalg.norm(b)


def test_workers_started_by_slurm(slurm, tmp_path):
    write_table(tmp_path, 6)
    output = slurm("""
        krylane batch jobs.csv --out refused --slurm --partition absent 2>&1 || echo "status $?"
        krylane batch jobs.csv --out 'an $odd; name' --slurm --workers 2 --interface lo
        while [ -n "$(squeue --noheader)" ]; do sleep 0.2; done
    """)
    assert "Slurm refuses" in output
    assert "status 2" in output
    records = verified_records(tmp_path, 6, out="an $odd; name")
    assert {record["threads"] for record in records} == {1}
    assert list(tmp_path.glob("cache/krylane/slurm/*.err"))


def test_the_script_for_a_batch(slurm, tmp_path):
    write_table(tmp_path, 3)
    slurm('sbatch --wait "$SCRIPTS/batch.sbatch" jobs.csv out')
    assert len(verified_records(tmp_path, 3)) == 3


def test_the_script_for_an_mpi_solve(slurm, tmp_path):
    pytest.importorskip("mpi4py")
    if os.cpu_count() < 2:
        pytest.skip("two ranks need two cores")
    write_table(tmp_path, 1)
    slurm("""sbatch --wait -n 2 -o job.out "$SCRIPTS/mpi-solve.sbatch" A0.npz b0.npy -o x.npy \
        --method cg --preconditioner jacobi""")
    assert (tmp_path / "job.out").read_text().count("Converged") == 1
    assert_solved(tmp_path)


def test_the_script_for_a_server(slurm, tmp_path):
    write_table(tmp_path, 1)
    slurm("""
        job=$(sbatch --parsable -o job.out "$SCRIPTS/server.sbatch" data --workers 1)
        running() { [ -n "$(squeue --noheader)" ]; }
        trap 'scancel --batch --signal TERM "$job"; while running; do sleep 0.2; done' EXIT
        until grep -qs 50051 job.out; do running; sleep 0.2; done
        krylane solve A0.npz b0.npy -o x.npy --server 127.0.0.1:50051 --preconditioner jacobi
    """)
    assert_solved(tmp_path)
