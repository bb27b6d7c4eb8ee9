"""Putting as many nonzeros on the diagonal as the pattern allows.

SciPy's `maximum_bipartite_matching` and `structural_rank` will not do: they cannot be interrupted,
and may not end on a shuffled triangular matrix with a few thousand rows.
"""

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.jit.direct import transversal
from krylane.operators.csr import Csr
from krylane.runtime import slices


def largest_matching(A: Csr) -> np.ndarray:
    """Return each column's row, or −1. Stored zeros count as entries."""
    n, (indptr, indices) = A.shape[0], A.arrays[:2]
    pairs = transversal.Pairs(*np.full((2, n), -1, np.int32))
    transversal.match_singletons(indptr, indices, pairs)
    unseen, backwards = indptr[:-1].astype(np.int64), False
    while free := np.count_nonzero(pairs.row_of < 0):
        slices.pause("matching", 1 - free / n)
        if not transversal.augment(indptr, indices, pairs, unseen, backwards):
            break
        backwards = not backwards  # far fewer rounds are needed if the direction alternates
    return pairs.row_of


def structural_deficiency(A: MatrixProperties) -> int:
    """Count the rows that no matching reaches, each of which makes A singular."""
    return int(np.count_nonzero(largest_matching(A.A.without_zeros()) < 0)) if A.zero else 0
