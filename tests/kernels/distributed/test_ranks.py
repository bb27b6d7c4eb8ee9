"""Real MPI jobs, through the Python calls and the command line."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from krylane.io.rows import read_matrix_share, read_vector_share, share
from tests.matrices import assert_near, normal, poisson
from tests.slurm import run_under_slurm

BIN = Path(sys.executable).parent
MPIEXEC = shutil.which("mpiexec", path=BIN)
needs_mpi = pytest.mark.skipif(not MPIEXEC, reason="needs mpiexec: pip install mpich mpi4py")


def run(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=240)


def scenario(name, ranks):
    program = ("-m", "mpi4py", "-m", "tests.kernels.distributed.on_ranks", name)
    return run(MPIEXEC, "-n", ranks, sys.executable, *program)


@needs_mpi
@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        ("methods", 2),
        ("scalar_problems", 1),
        ("scalar_problems", 5),
        ("finite_elements", 4),
        ("saddle_points", 4),
        ("small_fields", 3),
        ("an_approximation", 3),
        ("the_coarsest_level_is_factorised", 2),
        ("a_poor_numbering_costs_no_messages", 4),
        ("singular_systems", 3),
        ("a_kept_solver", 3),
        ("fitting", 3),
        ("fitting_on_unlike_processors", 3),
        ("stopping", 3),
    ],
)
def test_python_calls(name, ranks):
    done = scenario(name, ranks)
    assert (done.returncode, done.stdout) == (0, "passed\n"), done.stderr


@needs_mpi
def test_an_error_on_one_rank_ends_all_with_one_message():
    done = scenario("crash", 2)
    assert done.returncode != 0
    assert done.stderr.count("rank 1 failed: RuntimeError: out of luck") == 1


@needs_mpi
def test_an_interrupt_is_no_failure_of_a_rank():
    done = scenario("interrupt", 2)
    assert (done.returncode, "failed" in done.stderr) == (130, False)


@pytest.fixture
def files(tmp_path):
    A, b = poisson(45, 3), normal(45**3)
    sp.save_npz(tmp_path / "A.npz", A, compressed=False)
    np.save(tmp_path / "b.npy", b)
    arguments = ("solve", tmp_path / "A.npz", tmp_path / "b.npy", "--mpi", "-o", tmp_path / "x.npy")
    return A, b, (BIN / "krylane", *arguments)


@needs_mpi
def test_the_command_prints_once_and_writes_all_of_x(files):
    A, b, command = files
    done = run(MPIEXEC, "-n", 3, *command, "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["preconditioner"] == "amg"
    assert_near(A @ np.load(command[-1]), b, 1e-8)


@needs_mpi
def test_bad_input_in_one_ranks_rows_gives_one_message(files):
    A, _, command = files
    A.indices[-1] = -5
    sp.save_npz(command[2], A, compressed=False)
    done = run(MPIEXEC, "-n", 2, *command)
    assert done.returncode == 2
    assert (done.stderr.count("column index -5"), "Traceback" in done.stderr) == (1, False)


@needs_mpi
@pytest.mark.skipif(os.cpu_count() < 2, reason="two ranks need two cores")
def test_under_slurm(files, tmp_path):
    A, b, command = files
    output = run_under_slurm(
        f"""srun --mpi=none -n 2 {shlex.join(map(str, command))} >/dev/null 2>alone.txt
        srun --mpi=pmi2 -n 2 {shlex.join(map(str, command))} --json 2>joined.txt""",
        tmp_path,
    )
    assert (tmp_path / "alone.txt").read_text().count("MPI did not join them") == 1
    assert "warning" not in (tmp_path / "joined.txt").read_text()
    assert json.loads(output)["converged"]  # one Result, not one a task
    assert_near(A @ np.load(command[-1]), b, 1e-8)


def test_a_share_of_a_file_is_read_alone(files):
    A, b, command = files
    rows, count = read_matrix_share(command[2], 1, 5)
    assert count == len(b)
    assert (rows != A[share(count, 1, 5)]).nnz == 0
    np.testing.assert_array_equal(read_vector_share(command[3], count, slice(7, 99)), b[7:99])
    sp.save_npz(command[2], A, compressed=True)
    assert read_matrix_share(command[2], 1, 5) is None
