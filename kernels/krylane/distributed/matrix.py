"""A square matrix whose rows are split across ranks, and the halo exchange of its product."""

from copy import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.checks import csr_from_arrays
from krylane.distributed.ranks import Ranks
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.space import LOCAL, Vector


class Halo:
    """A rank's own entries of a vector, followed by the `ghosts` that it needs from others."""

    def __init__(self, ranks: Ranks, starts: np.ndarray, needed: np.ndarray) -> None:
        """`needed` holds global indices, in any order, and may include the rank's own."""
        self.ranks, self.starts = ranks, starts
        self.first, self.own = int(starts[ranks.rank]), int(np.diff(starts)[ranks.rank])
        self.ghosts = np.unique(needed[self._is_foreign(needed)]).astype(np.int64)
        self.length = self.own + len(self.ghosts)
        cuts = np.searchsorted(self.ghosts, starts)
        wanted, counts = ranks.alltoallv(self.ghosts, np.diff(cuts))
        lists = np.split(wanted - self.first, np.cumsum(counts)[:-1])
        self._shared = {rank: rows for rank, rows in enumerate(lists) if len(rows)}
        self._places = {
            int(rank): slice(self.own + cuts[rank], self.own + cuts[rank + 1])
            for rank in np.diff(cuts).nonzero()[0]
        }

    def to_local(self, indices: np.ndarray) -> np.ndarray:
        local, foreign = indices - indices.dtype.type(self.first), self._is_foreign(indices)
        local[foreign] = self.own + np.searchsorted(self.ghosts, indices[foreign])
        return local.astype(np.int32, copy=False)

    def to_global(self, indices: np.ndarray) -> np.ndarray:
        return np.concatenate([self.first + np.arange(self.own), self.ghosts])[indices]

    def fetch(self, x: np.ndarray) -> np.ndarray:
        """Fill in the ghosts' entries, or rows, of x."""
        sent = {rank: x[rows] for rank, rows in self._shared.items()}
        self.ranks.exchange(sent, {rank: x[place] for rank, place in self._places.items()})
        return x

    def extended(self, x: np.ndarray) -> np.ndarray:
        """Return a copy of the rank's own entries with the ghosts' behind them."""
        return self.fetch(np.concatenate([x, np.empty(len(self.ghosts), x.dtype)]))

    def add_back(self, x: Vector) -> Vector:
        """Add the ghosts' entries of x to their owners' entries, and return the rank's own."""
        received = {rank: np.empty(len(rows), x.dtype) for rank, rows in self._shared.items()}
        self.ranks.exchange({rank: x[place] for rank, place in self._places.items()}, received)
        for rank, rows in self._shared.items():
            x[rows] += received[rank]
        return x[: self.own]

    def _is_foreign(self, indices: np.ndarray) -> np.ndarray:
        return (indices < self.first) | (indices >= self.first + self.own)


class DistributedMatrix(Operator):
    """Acts on the rank's own entries of a vector. `local` has its rows, numbered as in `halo`."""

    def __init__(self, rows: sp.csr_array, ranks: Ranks) -> None:
        """`rows` follow those of the ranks before, and have global column indices."""
        self.halo = halo = Halo(ranks, ranks.starts(rows.shape[0]), rows.indices)
        indptr, indices = rows.indptr.astype(np.int32, copy=False), halo.to_local(rows.indices)
        self.local = Csr(csr_from_arrays(rows.data, indices, indptr, (halo.own, halo.length)))
        self.shape, self.dtype, self.ranks = (halo.own, halo.own), rows.dtype, ranks
        self._extended = np.empty(0)

    @property
    def data(self) -> np.ndarray:
        return self.local.data

    def with_values(self, data: np.ndarray) -> "DistributedMatrix":
        other = copy(self)
        other.local = self.local.with_values(data)
        return other

    def apply(self, x: Vector, out: Vector) -> None:
        self.apply_dot(x, out)

    def apply_dot(self, x: Vector, out: Vector) -> Any:
        if (len(self._extended), self._extended.dtype) != (self.halo.length, x.dtype):
            self._extended = np.empty(self.halo.length, x.dtype)
        LOCAL.scale(1.0, x, self._extended)
        return self.local.apply_dot(self.halo.fetch(self._extended), out)

    def diagonal(self) -> np.ndarray:
        return self.local.diagonal()
