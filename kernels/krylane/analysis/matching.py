"""The matching of rows to columns that makes the diagonal large, with its scaling (as in MC64)."""

import numpy as np

from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.jit.analysis import matching
from krylane.operators.csr import Csr
from krylane.result import Status
from krylane.runtime.slices import ranges

_NO_MATCHING = Stop(
    Status.SINGULAR, "A is singular by its pattern of zeros alone. Use lstsq for a best fit."
)


def weighted_matching(A: Csr) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's row, and scales that make those entries one and no other larger."""
    n, lengths = A.shape[0], np.diff(A.indptr)
    if not lengths.all():
        raise SetUpFailed(_NO_MATCHING)
    costs = -np.log(np.abs(A.data))
    rows = np.repeat(np.arange(n), lengths)
    # Many scales fit the matching, some very lopsided: start from balanced ones.
    counts, u = np.maximum(np.bincount(A.indices, minlength=n), 1), np.zeros(n)
    for _ in range(8):
        v = np.bincount(A.indices, costs - u[rows], n) / counts
        u = np.bincount(rows, costs - v[A.indices], n) / lengths
    reduced = costs - v[A.indices]
    u = np.minimum.reduceat(reduced, A.matrix.indptr[:-1])
    # Start from the diagonal entries that are already the largest in their rows.
    settled = rows[(rows == A.indices) & (reduced <= u[rows] + 1e-12)]
    row_of, column_of = np.full((2, n), -1)
    row_of[settled] = column_of[settled] = settled
    scratch = (np.full(n, np.inf), np.empty(n, np.int64), np.zeros(n, bool))
    for ends in ranges("matching", n, 500):
        if not matching.match(*ends, A.indptr, A.indices, costs, row_of, column_of, u, v, *scratch):
            raise SetUpFailed(_NO_MATCHING)
    middle = (u.mean() - v.mean()) / 2  # shares the units out, so that neither scale overflows
    return row_of, np.exp(u - middle), np.exp(v + middle)
