"""Rank 0 alone speaks. The numerics across ranks are tested with `krylane.distributed`."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="mpiexec is absent")


def on_two_ranks(line, flags=("--mpi",)):
    command = [
        MPIEXEC,
        "-n",
        "2",
        sys.executable,
        "-m",
        "krylane_client.cli",
        *line.split(),
        *flags,
    ]
    return subprocess.run(command, capture_output=True, text=True)


def test_one_summary_and_one_file(system):
    done = on_two_ranks("solve A.mtx b.mtx -o x.npy --method cg --preconditioner jacobi")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Converged") == done.stderr.count("iteration      0") == 1
    assert system.solved_by("x.npy")


@pytest.mark.parametrize("line", ["solve absent", "solve A.mtx -o x.xls", "solve A.mtx --rtoll 1"])
def test_one_message_for_a_mistake(system, line):
    done = on_two_ranks(line)
    assert done.returncode == 2
    assert done.stderr.count("krylane: error") == 1


def test_the_right_hand_side_in_the_matrix_file(system):
    sp.save_npz("A.npz", system.A, compressed=False)
    with np.load("A.npz") as parts:
        np.savez("both.npz", **parts, b=system.b)
    done = on_two_ranks("solve both.npz -o x.npy --preconditioner jacobi")
    assert done.returncode == 0, done.stderr
    assert system.solved_by("x.npy")


def test_a_bad_value_is_placed_in_its_file_not_in_a_share(system):
    np.save("b.npy", np.where(np.arange(60) == 50, np.nan, system.b))
    done = on_two_ranks("solve A.mtx b.npy")
    assert done.returncode == 2
    assert "b.npy: the value at [50] is nan" in done.stderr


def test_a_forgotten_flag_is_warned_of_once(system):
    done = on_two_ranks("solve A.mtx b.mtx", flags=())
    assert (done.returncode, done.stderr.count("without --mpi")) == (0, 1)


def test_each_rank_takes_its_rows_of_the_hints(system):
    np.save("points.npy", np.random.default_rng(0).uniform(size=(20, 3)))
    np.save("ones.npy", np.ones(60))
    for hint in ("--coordinates points.npy", "--near-nullspace ones.npy"):
        done = on_two_ranks(f"solve A.mtx b.mtx -o x.npy {hint}")
        assert done.returncode == 0, done.stderr
        assert system.solved_by("x.npy")
