"""How long a user waits, as whole processes: for help, for a small solve, and for compiling."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import scipy.io

from benchmarks.harness import best_time, table, workload

JACOBI = ["--method", "cg", "--preconditioner", "jacobi"]


def run(scale):
    """The problem is small at any scale, since what is measured does not depend on its size."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "A.mtx"
        scipy.io.mmwrite(path, workload("poisson2d", 0.005)[0])
        table(["Command", "Kernel cache", "Seconds"], _rows(path))


def _rows(path):
    yield "--help", "", best_time(lambda: _krylane(["--help"], path.parent), 5)[0]
    for name, flags in [("Jacobi-CG", JACOBI), ("amg", ["--preconditioner", "amg"]), ("auto", [])]:

        def solve(flags=flags, cache=path.parent / name):
            _krylane(["solve", path, "--local", *flags], cache)

        yield f"solve, {name}", "empty", best_time(solve, 1)[0]
        yield f"solve, {name}", "warm", best_time(solve)[0]


def _krylane(arguments, cache):
    command = [sys.executable, "-m", "krylane_client.cli", *arguments]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    subprocess.run(command, env=environment, check=True, capture_output=True)
