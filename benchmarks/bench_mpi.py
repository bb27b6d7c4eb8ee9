"""Across MPI ranks: iterations and memory beside one process's, and the time beside PETSc's."""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import krylane
from benchmarks.bench_solve import PETSC
from benchmarks.harness import (
    best_time,
    field_folder,
    geometric_mean,
    peak_above,
    petsc_time,
    table,
    verified,
    workload_folder,
)
from krylane.io.rows import read_matrix_share, read_vector_share, share

MPIEXEC = Path(sys.executable).with_name("mpiexec")


def read_share(folder: Path, rank: int, ranks: int) -> tuple[Any, np.ndarray, np.ndarray | None]:
    """Return a rank's rows of A, b and the modes, as the command line splits them."""
    A, n = read_matrix_share(folder / "A.npz", rank, ranks)
    rows = share(n, rank, ranks)
    return A, *(read_vector_share(folder / name, n, rows) for name in ("b.npy", "B.npy"))


def _on_each_rank(folder: Path, repeats: int) -> None:
    from mpi4py.MPI import COMM_WORLD as WORLD

    from krylane import distributed

    call = distributed.solve if WORLD.size > 1 else krylane.solve

    def solve(A: Any, b: np.ndarray, modes: np.ndarray | None) -> krylane.Result:
        WORLD.Barrier()
        return call(A, b, near_nullspace=modes, threads=1)

    # This loads the kernels, which belong to the idle level.
    result = solve(*read_share(folder, WORLD.rank, WORLD.size))
    peak = peak_above(lambda: solve(*read_share(folder, WORLD.rank, WORLD.size)))
    system = read_share(folder, WORLD.rank, WORLD.size)
    seconds = best_time(lambda: solve(*system), repeats)[0] if repeats else 0.0
    if gathered := WORLD.gather((peak, seconds, result.x)):
        peaks, times, pieces = zip(*gathered, strict=True)
        assert verified(
            sp.load_npz(folder / "A.npz"), np.load(folder / "b.npy"), np.concatenate(pieces)
        )
        print(json.dumps([result.iterations, max(peaks), max(times)]))


def _measure(folder: Path, ranks: int, repeats: int = 0) -> list[Any]:
    command = [MPIEXEC, "-n", ranks, sys.executable, "-m", __name__, folder, repeats]
    return json.loads(subprocess.check_output(list(map(str, command))))


def _scaling(scale: float) -> Iterator[list[Any]]:
    names = ("igl_smoothing", "ng_poisson_p3", "ng_stokes_3d")
    for folder in (workload_folder("elasticity3d", scale), *map(field_folder, names)):
        iterations, peaks, _ = zip(*(_measure(folder, ranks) for ranks in (1, 4, 8)), strict=True)
        name = folder.name.rpartition("-")[0]
        yield [name, *iterations, round(peaks[0] / 1e6), peaks[1] / peaks[0], peaks[2] / peaks[0]]


def _times(scale: float) -> Iterator[list[Any]]:
    ratios = []
    for name in (name for name in PETSC if name != "graph"):
        iterations, _, seconds = _measure(folder := workload_folder(name, scale), 2, 3)
        petsc, configuration = petsc_time(folder, *PETSC[name])
        ratios.append(petsc / seconds)
        yield [name, iterations, seconds, f"{petsc:.2f} {configuration}", ratios[-1]]
    yield ["geometric mean", "", "", "", geometric_mean(ratios)]


def run(scale: float) -> None:
    iterations = ["Iterations, one process", "4 ranks", "8 ranks"]
    peaks = ["Peak, one process, MB", "Share on 4 ranks", "On 8 ranks"]
    table(["Problem", *iterations, *peaks], _scaling(scale))
    table(["Two ranks", "Iterations", "Krylane, s", "PETSc, s", "Faster by"], _times(scale))


if __name__ == "__main__":
    _on_each_rank(Path(sys.argv[1]), int(sys.argv[2]))
