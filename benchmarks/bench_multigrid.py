"""How multigrid scales with size and threads, what an update costs, and where the time goes."""

import json
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import krylane
from benchmarks.harness import beside_triad, best_time, peak_above, table, verified, workload
from krylane.core.space import LOCAL


def measure_size(scale: float) -> dict[str, float]:
    """Runs in a process of its own, so that its peak memory is this solve's."""
    krylane.solve(*workload("poisson3d", 0.1)[:2])  # loads the kernels
    A, b, _ = workload("poisson3d", scale)
    peak = peak_above(lambda: krylane.solve(A, b))
    seconds, result = best_time(lambda: krylane.solve(A, b))
    assert verified(A, b, result.x)
    size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    return {"n": len(b), "seconds": seconds, "iterations": result.iterations, "peak": peak / size}


def _sizes(scale: float) -> Iterator[list[Any]]:
    first = None
    for factor in (1, 10):
        command = [sys.executable, "-m", "benchmarks.bench_multigrid", str(factor * scale)]
        run = json.loads(subprocess.check_output(command))
        first = first or run["seconds"]
        yield [
            f"{run['n']:,}",
            run["seconds"],
            run["seconds"] / first,
            run["iterations"],
            run["peak"],
        ]


def _updates(A: Any, b: np.ndarray) -> Iterator[list[Any]]:
    edges = sp.triu(A, 1).tocsr()

    def stiffened(factors: np.ndarray) -> Any:
        upper = sp.csr_matrix((edges.data * factors, edges.indices, edges.indptr), A.shape)
        return upper + upper.T + sp.diags((A - upper - upper.T).sum(axis=1).A1)

    changed = {
        "every coupling times 0.7 to 1.4": stiffened(
            np.random.default_rng(0).uniform(0.7, 1.4, edges.nnz)
        ),
        "0.1 added to the diagonal": A + 0.1 * sp.identity(len(b)),
        "one half 30 times as stiff": stiffened(np.where(edges.indices < len(b) // 2, 30.0, 1.0)),
    }
    for label, new in changed.items():
        new, seconds = sp.csr_array(new), []
        fresh, solver = best_time(partial(krylane.Solver, new, preconditioner="amg"))
        fresh_iterations = solver.solve(b).iterations
        for _ in range(3):
            solver = krylane.Solver(A, preconditioner="amg")
            seconds.append(best_time(partial(solver.update, new), 1)[0])
        result = solver.solve(b)
        assert verified(new, b, result.x)
        iterations = f"{result.iterations} against {fresh_iterations}"
        yield [label, min(seconds), fresh, min(seconds) / fresh, iterations]


def _passes(A: Any, b: np.ndarray, total: float) -> Iterator[list[Any]]:
    """Time each part of an iteration by itself, and count the bytes that it must move."""
    solver = krylane.Solver(A)
    iterations, system = solver.solve(b).iterations, solver._system.state
    M, W = system.M, system.matrix.W
    r, z, x, p = (b / np.linalg.norm(b) for _ in range(4))

    def vectors() -> None:
        LOCAL.advance(0.0, p, z, x, r), LOCAL.dot(p, z), LOCAL.update(0.0, z, 1.0, p)

    # A cycle reads each level's matrix and prolongator twice.
    parts = {
        "multigrid cycles": (partial(M.apply_dot, r, z), 2 * M.nbytes + 3 * b.nbytes),
        "products with A": (partial(W.apply_dot, p, z), W.nbytes + 2 * b.nbytes),
        "vector updates": (vectors, 11 * b.nbytes),
    }
    rest = total
    for label, (function, moved) in parts.items():
        seconds, triad = beside_triad(function)
        rest -= iterations * seconds
        yield [label, f"{iterations * seconds / total:.0%}", f"{moved / seconds / triad:.0%}"]
    yield ["checks, set-up and verification", f"{rest / total:.0%}", "not bound by it"]


def run(scale: float) -> None:
    header = ["poisson3d unknowns", "Seconds", "Ratio", "Iterations", "Peak beyond the input, in A"]
    table(header, _sizes(scale))
    A, b, _ = workload("poisson3d", scale)
    one, two = (best_time(partial(krylane.solve, A, b, threads=count), 4)[0] for count in (1, 2))
    table(["One thread, s", "Two threads, s", "Ratio"], [[one, two, one / two]])
    table(["New values", "update, s", "Fresh set-up, s", "Share", "Iterations"], _updates(A, b))
    table(["Part", "Share of the time", "Share of the triad bandwidth"], _passes(A, b, two))


if __name__ == "__main__":
    print(json.dumps(measure_size(float(sys.argv[1]))))
