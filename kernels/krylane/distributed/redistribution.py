"""Moving the rows of a matrix and of vectors to other ranks, and the answer back."""

from collections.abc import Iterator

import numpy as np

from krylane.analysis.graph import inverse_of
from krylane.distributed.ranks import Ranks
from krylane.inputs.checks import check_size
from krylane.operators.csr import Csr


class Redistribution:
    """Sends each own row to the rank that `owners` names. A rank keeps its rows in their order."""

    def __init__(self, ranks: Ranks, owners: np.ndarray) -> None:
        self._ranks, self._counts = ranks, np.bincount(owners, minlength=ranks.size)
        is_sorted = (owners[1:] >= owners[:-1]).all()
        self._order = None if is_sorted else np.argsort(owners, kind="stable")
        self._coming = ranks.alltoallv(self._counts, np.ones(ranks.size, int))[0]
        self.starts = ranks.starts(int(self._coming.sum()))

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._ranks.alltoallv(x if self._order is None else x[self._order], self._counts)[0]

    def back(self, x: np.ndarray) -> np.ndarray:
        x = self._ranks.alltoallv(x, self._coming)[0]
        return x if self._order is None else x[inverse_of(self._order)]

    def matrix(self, A: Csr) -> Csr:
        """Return a sorted copy of A's rows at their new owners, and in the new numbering."""
        ranks = self._ranks
        numbers = self.back(np.arange(*self.starts[ranks.rank :][:2], dtype=np.int32))
        numbers = A.halo.extended(numbers)
        indptr = np.r_[0, np.cumsum(self.forward(np.diff(A.matrix.indptr)))]
        check_size("a rank's share of A", A.shape, int(ranks.largest(indptr[-1])))
        arrays = columns, data = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], A.dtype)
        ends = indptr[np.r_[0, np.cumsum(self._coming)]]
        received = (
            (rank, array[ends[rank] : ends[rank + 1]])
            for rank in self._coming.nonzero()[0].tolist()
            for array in arrays
        )
        ranks.send_in_turn(self._pieces(A, numbers), received)
        moved = Csr.across(ranks, self.starts, indptr, columns, data)
        del arrays, columns
        moved.sort_border()
        return moved

    def _pieces(self, A: Csr, numbers: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        ends = np.r_[0, np.cumsum(self._counts)]
        # Each rank begins with itself, so that they do not all send to the same one at once.
        for rank in np.roll(np.arange(self._ranks.size), -self._ranks.rank).tolist():
            if (first := ends[rank]) == (end := ends[rank + 1]):
                continue
            if self._order is None:
                entries = slice(A.indptr[first], A.indptr[end])
                indices, data = A.matrix.indices[entries], A.data[entries]
            else:
                rows = A.matrix[self._order[first:end]]
                indices, data = rows.indices, rows.data
            yield rank, numbers[indices]
            yield rank, data
