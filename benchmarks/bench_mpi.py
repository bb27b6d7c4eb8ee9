"""poisson3d across MPI ranks: iterations, memory, messages, and the time beside PETSc's."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import (
    best_time,
    peak_above,
    petsc_time,
    table,
    verified,
    workload,
    workload_folder,
)


def on_each_rank(scale: float) -> None:
    from krylane import LinearSystem
    from krylane.distributed.calls import execute
    from krylane.distributed.ranks import Ranks, mpi
    from krylane.io.rows import read_matrix_share, read_vector_share, share

    world, last = mpi().COMM_WORLD, {}

    def read(scale: float) -> LinearSystem:
        folder = workload_folder("poisson3d", scale)
        A, n = read_matrix_share(folder / "A.npz", world.rank, world.size)
        rows = share(n, world.rank, world.size)
        return LinearSystem(A, read_vector_share(folder / "b.npy", n, rows))

    def solve(system: LinearSystem) -> None:
        ranks, sent = Ranks(), []

        def count(_: Any) -> None:
            sent.append((ranks.reductions, ranks.messages, ranks.message_bytes))

        with ranks.together():
            last["result"] = execute(system, {"threads": 1}, ranks, count)
        last["sent"] = np.subtract(sent[3], sent[2]).tolist()

    solve(read(0.1))  # loads the kernels, which belong to the idle level
    peak = peak_above(lambda: solve(read(scale)))
    system = read(scale)
    seconds, _ = best_time(lambda: solve(system), 3 if world.size <= 2 else 1)
    gathered = world.gather((peak, last["sent"], last["result"].x))
    if world.rank == 0:
        peaks, sent, pieces = zip(*gathered, strict=True)
        assert verified(*workload("poisson3d", scale)[:2], np.concatenate(pieces))
        print(
            json.dumps([last["result"].iterations, max(peaks), seconds, *np.max(sent, 0).tolist()])
        )


def run(scale: float) -> None:
    for size in (0.1, scale):
        workload_folder("poisson3d", size)
    mpiexec, runs = Path(sys.executable).with_name("mpiexec"), {}
    for ranks in (1, 2, 8):
        command = [
            mpiexec,
            "-n",
            str(ranks),
            sys.executable,
            "-m",
            "benchmarks.bench_mpi",
            str(scale),
        ]
        runs[ranks] = json.loads(subprocess.check_output(command))
    table(
        ["Ranks", "Iterations", "Peak of a rank, MB", "Share", "Collectives", "Messages", "kB"],
        (
            [ranks, iterations, round(peak / 1e6), peak / runs[1][1], *sent, round(size / 1e3)]
            for ranks, (iterations, peak, _, *sent, size) in runs.items()
        ),
    )
    petsc, name = petsc_time(workload_folder("poisson3d", scale), "cg", "hypre-aggressive", "gamg")
    header = ["Krylane on 2 ranks, s", "PETSc on 2 ranks, s", "Ratio"]
    table(header, [[runs[2][2], f"{petsc:.2f} {name}", petsc / runs[2][2]]])


if __name__ == "__main__":
    on_each_rank(float(sys.argv[1]))
