"""Batches, and the scripts in deploy/slurm, on a real Slurm."""

import os
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

from krylane import InputError
from krylane_client.batch import Slurm, run_batch
from tests.client.batch.tables import verified_records, write_table
from tests.clusters import free_port
from tests.slurm import run_under_slurm


@pytest.fixture
def slurm(tmp_path):
    pytest.importorskip("dask_jobqueue")
    return partial(run_under_slurm, folder=tmp_path)


def assert_solved(folder):
    A, b, x = sp.load_npz(folder / "A0.npz"), np.load(folder / "b0.npy"), np.load(folder / "x.npy")
    assert np.linalg.norm(b - A @ x) <= 1e-8 * np.linalg.norm(b)


def test_workers_started_by_slurm(slurm, tmp_path):
    write_table(tmp_path, 6)
    output = slurm("""
        krylane batch jobs.csv --out refused --slurm --partition absent 2>&1 || echo "status $?"
        krylane batch jobs.csv --out 'an $odd; name' --slurm --workers 2 --interface lo
    """)
    assert "Slurm refuses" in output
    assert "status 2" in output
    records = verified_records(tmp_path, 6, out="an $odd; name")
    assert {record["threads"] for record in records} == {1}
    assert list(tmp_path.glob("cache/krylane/slurm/*.err"))


@pytest.fixture
def sbatch_that_shows_its_script(tmp_path, monkeypatch):
    pytest.importorskip("dask_jobqueue")
    (sbatch := tmp_path / "sbatch").write_text("#!/bin/sh\ncat >&2; exit 1\n")
    sbatch.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


@pytest.mark.usefixtures("sbatch_that_shows_its_script")
def test_the_users_dask_settings_are_kept(tmp_path):
    port = free_port()
    settings = {
        "jobqueue.slurm.worker-extra-args": ["--lifetime", "55m"],
        "jobqueue.slurm.scheduler-options": {"port": port},
    }
    script = rf"tls://127.0.0.1:{port} .* --memory-limit 0 --lifetime 55m"
    with pytest.importorskip("dask").config.set(settings), pytest.raises(InputError, match=script):
        run_batch(write_table(tmp_path, 1), tmp_path / "out", slurm=Slurm(interface="lo"))


@pytest.mark.usefixtures("sbatch_that_shows_its_script")
@pytest.mark.parametrize(("memory", "asked"), [("16G", 16384), ("1.5 GiB", 1536), ("500mb", 500)])
def test_memory_is_in_slurms_own_units(memory, asked, tmp_path):
    slurm = Slurm(memory=memory, interface="lo")
    with pytest.raises(InputError, match=f"#SBATCH --mem={asked}M\n"):
        run_batch(write_table(tmp_path, 1), tmp_path / "out", slurm=slurm)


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


@pytest.mark.skipif(os.cpu_count() < 2, reason="the front and its job need a core each")
def test_the_script_for_a_front(slurm, tmp_path):
    write_table(tmp_path, 1)
    slurm("""
        job=$(sbatch --parsable -o job.out "$SCRIPTS/front.sbatch" data shared --workers 1)
        running() { [ -n "$(squeue --noheader)" ]; }
        trap 'scancel --batch --signal TERM "$job"; while running; do sleep 0.2; done' EXIT
        until grep -qs 50051 job.out; do running; sleep 0.2; done
        export KRYLANE_SERVER=127.0.0.1:50051
        id=$(krylane solve A0.npz b0.npy --submit --preconditioner jacobi)
        krylane jobs fetch "$id" -o x.npy
        squeue --states=all --format=%j | grep "krylane-$id"
    """)
    assert_solved(tmp_path)
