"""A copy of a matrix whose entries lie all over it, in a form that multiplies from the cache."""

from itertools import pairwise

import numpy as np

from krylane.jit.operators import tiles
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.runtime import threads


class Tiled(Operator):
    """In CSR, a scattered matrix misses the cache at each entry, and a branch at each row."""

    def __init__(self, A: Csr) -> None:
        self.shape, self.dtype, self.nbytes = A.shape, A.dtype, A.nbytes
        entries = (np.empty_like(A.indices), np.empty_like(A.data))
        bounds = threads.split_rows(A.indptr)
        ends = threads.run(tiles.fill, bounds, *A.arrays, _panels(A), *entries)
        self._ranges = [
            (start, stop, int(A.indptr[start]), its_ends, *entries)
            for (start, stop), its_ends in zip(pairwise(bounds), ends, strict=True)
        ]

    @staticmethod
    def suits(A: Csr) -> bool:
        """Say whether x outgrows the cache, and a row has few entries in any one tile."""
        return 3 <= _panels(A) <= 2000 and len(A.data) < 4 * _panels(A) * A.shape[0]

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        threads.run_each(tiles.product, [(*each, x, out) for each in self._ranges])


def _panels(A: Csr) -> int:
    return -(-A.shape[1] // tiles.SIDE)
