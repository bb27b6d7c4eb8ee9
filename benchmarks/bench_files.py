"""Reading a Matrix Market file of 10 million entries, beside SciPy's `mmread`."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.io

import krylane
from benchmarks.harness import best_time, table, workload

#: poisson3d has this many entries at scale 1.
_WORKLOAD_ENTRIES = 14.58e6


def run(scale):
    A = workload("poisson3d", round(scale * 1e7 / _WORKLOAD_ENTRIES, 6))[0].tocoo()
    long = A.copy()
    long.data = np.random.default_rng(0).standard_normal(A.nnz)
    header = ["Values", "Entries", "MB", "mmread s", "and tocsr s", "read_matrix s", "To mmread"]
    table(header, (_row(*case) for case in [("whole numbers", A), ("17 digits", long)]))
    print("\nread_matrix returns checked CSR; mmread returns coordinates. Best of three calls.")


def _row(values, A):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "A.mtx"
        scipy.io.mmwrite(path, A, symmetry="general")
        theirs, coordinates = best_time(lambda: scipy.io.mmread(path))
        converting, expected = best_time(coordinates.tocsr)
        ours, matrix = best_time(lambda: krylane.read_matrix(path))
        assert (matrix != expected).nnz == 0
        size = path.stat().st_size / 1e6
    return values, A.nnz, size, theirs, theirs + converting, ours, ours / theirs
