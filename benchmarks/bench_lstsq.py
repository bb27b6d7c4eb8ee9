"""Least squares beside SciPy's LSMR with scaled columns, to the same gradient norm."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

import krylane
from benchmarks.harness import best_time, peer_time, table, workload


def run(scale: float) -> None:
    A, b, _ = workload("lstsq", scale)
    tolerance = 1e-8 * np.linalg.norm(A.T @ b)

    def passes(x: np.ndarray) -> bool:
        return bool(np.linalg.norm(A.T @ (b - A @ x)) <= tolerance)

    def scipy(iterations: int) -> Any:
        scales = 1 / np.sqrt(np.bincount(A.indices, A.data**2, A.shape[1]))
        scaled = sp.csr_array((A.data * scales[A.indices], A.indices, A.indptr), A.shape)
        return scales * lsmr(scaled, b, atol=0, btol=0, conlim=0, maxiter=iterations)[0]

    ours, result = best_time(lambda: krylane.lstsq(A, b))
    assert passes(result.x)
    # SciPy is given the fewest iterations that pass.
    needed = next(k for k in range(max(1, result.iterations - 2), 10**4) if passes(scipy(k)))
    theirs, _ = peer_time(lambda: scipy(needed), 2)
    header = ["Workload", "Krylane, s", "SciPy LSMR, s", "Iterations", "Ratio"]
    table(header, [["lstsq", ours, theirs, f"{result.iterations} and {needed}", theirs / ours]])
