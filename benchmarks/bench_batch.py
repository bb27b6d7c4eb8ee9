"""A batch's throughput on one and two single-threaded workers, and the set-ups that it pays for."""

import tempfile
import time
from pathlib import Path

import krylane
from benchmarks.harness import table, workload, workload_folder
from krylane_client.batch import run_batch


def run(scale):
    # At scale 1, a row of the first kind takes about a second on one thread.
    cases = [("jacobi", 0.2 * scale, 24), ("amg", 0.02 * scale, 100)]
    header = ["Rows", "Preconditioner", "Workers", "Seconds", "Speed-up", "Set-ups"]
    table(header, (row for case in cases for row in _rows(*case)))
    print("\nAll rows share one matrix. The seconds include starting and stopping the cluster.")


def _rows(preconditioner, scale, count):
    files = workload_folder("poisson3d", scale)
    A, b, _ = workload("poisson3d", scale)
    krylane.solve(A, b, method="cg", preconditioner=preconditioner)  # fills the kernel cache
    lines = ["name,matrix,rhs,method,preconditioner,threads"]
    lines += [f'{n},"{files}/A.npz","{files}/b.npy",cg,{preconditioner},1' for n in range(count)]
    seconds = {}
    for workers in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            (jobs := Path(folder, "jobs.csv")).write_text("\n".join(lines))
            start = time.perf_counter()
            outcomes = run_batch(jobs, Path(folder, "out"), workers=workers)
            seconds[workers] = time.perf_counter() - start
        assert all(outcome.converged for outcome in outcomes)
        setups = sum(not outcome.reused_setup for outcome in outcomes)
        yield (
            count,
            preconditioner,
            workers,
            seconds[workers],
            seconds[1] / seconds[workers],
            setups,
        )
