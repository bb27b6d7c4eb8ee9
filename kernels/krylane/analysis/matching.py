"""The matching of rows to columns that makes the diagonal large, with its scaling (as in MC64)."""

import numpy as np

from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.jit.analysis import matching
from krylane.operators.csr import Csr
from krylane.result import Status
from krylane.runtime.slices import ranges

NO_MATCHING = Stop(
    Status.SINGULAR, "A is singular by its pattern of zeros alone. Use lstsq for a best fit."
)
#: Logarithms are counted in so many steps to a factor of two.
_STEPS_AN_OCTAVE = 2
#: Costs that differ by less than this are equal but for rounding.
_TIED = 1e-11
_BALANCING_SWEEPS, _ROWS_A_SLICE = 8, 500


def weighted_matching(
    A: Csr, *, rounded: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's row, and scales that make those entries one and no other larger.

    Entries that nearly tie send every search for a path across the whole matrix, while exact ties
    end it at once. So sizes may be `rounded`, which changes none by more than a fifth.
    """
    n, lengths = A.shape[0], np.diff(A.indptr)
    if not lengths.all():
        raise SetUpFailed(NO_MATCHING)
    costs = -_STEPS_AN_OCTAVE * np.log2(np.abs(A.data))
    rows, columns = np.repeat(np.arange(n), lengths), A.indices.astype(np.intp)
    # Many scales fit the matching, some very lopsided: start from balanced ones.
    counts, u = np.maximum(np.bincount(columns, minlength=n), 1), np.zeros(n)
    for _ in range(_BALANCING_SWEEPS):
        v = np.bincount(columns, costs - u[rows], n) / counts
        u = np.bincount(rows, costs - v[columns], n) / lengths
    if rounded:
        costs, v = np.rint(costs), np.rint(v)
    reduced = costs - v[columns]
    u = np.minimum.reduceat(reduced, A.matrix.indptr[:-1])
    # Start from the diagonal entries that are already the largest in their rows.
    settled = rows[(rows == columns) & (reduced <= u[rows] + _TIED)]
    row_of, column_of = np.full((2, n), -1)
    row_of[settled] = column_of[settled] = settled
    found = matching.Matching(row_of, column_of, u, v)
    search = matching.Search(np.full(n, np.inf), np.empty(n, np.int64), np.zeros(n, bool))
    for ends in ranges("matching", n, _ROWS_A_SLICE):
        if not matching.match(*ends, A.indptr, A.indices, costs, found, search):
            raise SetUpFailed(NO_MATCHING)
    middle = (u.mean() - v.mean()) / 2  # shares the units out, so that neither scale overflows
    return (
        row_of,
        np.exp2((u - middle) / _STEPS_AN_OCTAVE),
        np.exp2((v + middle) / _STEPS_AN_OCTAVE),
    )
