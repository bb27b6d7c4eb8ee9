"""Smoothed aggregation across ranks.

Aggregates stay within a rank, but the prolongator is smoothed across the borders and the coarse
matrices are the true triple products, so the cycle is as good as on one machine. Once a level is
small, every rank takes a whole copy and goes on by itself.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from krylane.checks import as_csr, csr_from_arrays
from krylane.distributed.matrix import DistributedMatrix, Halo
from krylane.operators.csr import Csr
from krylane.preconditioners.multigrid.aggregation import (
    MOST_GROWTH,
    SmoothedAggregation,
    storage_for,
)
from krylane.preconditioners.multigrid.blocks import Blocks, Transfer, galerkin_product
from krylane.preconditioners.multigrid.hierarchy import Hierarchy
from krylane.preconditioners.multigrid.level import Level
from krylane.preconditioners.multigrid.transfers import Aggregates
from krylane.space import Vector

#: A level with at most this many entries in all is copied to every rank.
_REPLICATED = 400_000


class _Halos(NamedTuple):
    """How a level's vectors, and those that its prolongator reads, are shared among the ranks."""

    fine: Halo
    coarse: Halo | None
    coarse_vector: Vector


class _Replicated:
    """The last levels, which every rank holds whole."""

    def __init__(
        self, A: DistributedMatrix, floors: Vector, dtype: Any, scale: float, **settings: Any
    ) -> None:
        self._ranks, self._halo, self._scale = A.ranks, A.halo, scale
        parts = (A.data, A.halo.to_global(A.local.indices), np.diff(A.local.matrix.indptr))
        data, indices, lengths = (A.ranks.allgatherv(part) for part in parts)
        indptr = np.concatenate([[0], np.cumsum(lengths)])
        whole = Csr(as_csr("A", csr_from_arrays(data, indices, indptr, (len(lengths),) * 2)))
        settings["floors"] = A.ranks.allgatherv(floors)
        self._hierarchy = SmoothedAggregation(whole, whole.diagonal(), **settings)
        self.b = np.empty(A.shape[0], dtype)

    def solve(self) -> None:
        r = self._ranks.allgatherv(self.b, np.diff(self._halo.starts)).astype(float)
        self._hierarchy.apply(r, z := np.empty_like(r))
        self.b[:] = z[self._halo.first :][: len(self.b)] / self._scale


class DistributedMultigrid(Hierarchy):
    """For scalar problems, whose smooth errors are near constants."""

    def __init__(
        self, A: DistributedMatrix, *, symmetric: bool, careful: bool, linear: bool
    ) -> None:
        super().__init__(A.shape[0], A.dtype, symmetric=symmetric)
        self.space, self.varies = A.ranks, not linear
        floors = np.abs(A.diagonal())
        self._stored, noise, self.scale = storage_for(floors, careful or linear, A.ranks)
        floors *= noise
        self._smooth, self._halos = symmetric or not careful, list[_Halos]()
        room = 2 * A.ranks.total(len(A.data))
        while (entries := A.ranks.total(len(A.data))) > _REPLICATED:
            room -= entries
            if (coarser := self._add_level(A, floors, room > 0)) is None:
                return
            A, floors = coarser
        settings = {"symmetric": symmetric, "careful": careful, "linear": linear}
        self.levels.append(_Replicated(A, floors, self._stored, self.scale, **settings))  # type: ignore[arg-type]

    def cycle(self, depth: int) -> None:
        level = self.levels[depth]
        if not isinstance(level, Level):
            level.solve()
            return
        fine, coarse, vector = self._halos[depth]
        level.sweep_forward()
        if coarse:
            below = self.levels[depth + 1].b[: coarse.own]
            fine.fetch(level.x)
            level.restrict_residual(vector)
            below[:] = coarse.add_back(vector)
            self.cycle(depth + 1)
            vector[: coarse.own] = below
            level.prolong(coarse.fetch(vector))
        fine.fetch(level.x)
        level.sweep_backward()

    def _add_level(
        self, A: DistributedMatrix, floors: Vector, coarsen: bool
    ) -> tuple[DistributedMatrix, Vector] | None:
        """Add A's level, and return the next matrix with its floors, if there is to be one."""
        halo, ranks, ghosts = A.halo, A.ranks, len(A.halo.ghosts)
        indptr = np.pad(A.local.indptr, (0, ghosts), "edge")
        blocks = Blocks(indptr, A.local.indices, A.data, ghosts=ghosts)
        aggregates = Aggregates(blocks, None, len(self.levels), self.symmetric)
        starts = ranks.starts(aggregates.count)
        product = None
        if coarsen and 0 < starts[-1] < 0.8 * halo.starts[-1]:
            coarse_floors = aggregates.coarsened(np.pad(floors, (0, ghosts)))
            known = _label_ghosts(aggregates, halo, starts)
            for smooth in (True, False) if self._smooth else (False,):
                P = aggregates.prolongator(floors, self._stored, smooth)
                P, coarse = _with_ghost_rows(P, halo, known)
                Q = P
                if smooth and not self.symmetric:
                    Q = _renumbered(
                        aggregates.prolongator(floors, self._stored, False), known, coarse
                    )
                product = galerkin_product(blocks, P, Q, 2 * MOST_GROWTH)
                if not ranks.largest(product is None):
                    break
                product = None
        del aggregates
        self.levels.append(level := Level(blocks, self._stored, self.scale, floors, self.symmetric))
        if product is None:
            self._halos.append(_Halos(halo, None, np.empty(0)))
            return None
        level.connect(P, Q)
        self._halos.append(_Halos(halo, coarse, np.empty(coarse.length, self._stored)))
        return DistributedMatrix(_summed_by_owner(product, coarse), ranks), coarse_floors


def _label_ghosts(aggregates: Aggregates, halo: Halo, starts: np.ndarray) -> Halo:
    """Tell the aggregates which of other ranks' aggregates the ghosts are in; return their halo."""
    labels = aggregates.labels.astype(np.int64)
    labels[labels >= 0] += starts[halo.ranks.rank]
    theirs = halo.fetch(labels)[halo.own :]
    known = Halo(halo.ranks, starts, theirs[theirs >= 0])
    aggregates.labels[halo.own :][theirs >= 0] = known.to_local(theirs[theirs >= 0])
    aggregates.count = known.length
    return known


def _with_ghost_rows(P: Transfer, halo: Halo, known: Halo) -> tuple[Transfer, Halo]:
    """Fetch the ghosts' rows of P, which reach further aggregates; return the halo of them all."""
    columns = np.zeros((halo.length, P.width), np.int64)
    if known.length:
        own = P.indices.reshape(columns.shape)[: halo.own]
        columns[: halo.own] = known.to_global(own)
    halo.fetch(P.data.reshape(columns.shape))
    reached = halo.fetch(columns).ravel()
    coarse = Halo(halo.ranks, known.starts, np.concatenate([known.ghosts, reached]))
    indices = coarse.to_local(reached).view(np.uint32)
    return replace(P, indices=indices, coarse_nodes=coarse.length), coarse


def _renumbered(Q: Transfer, known: Halo, coarse: Halo) -> Transfer:
    indices = coarse.to_local(known.to_global(Q.indices)) if known.length else Q.indices
    return replace(Q, indices=indices.view(np.uint32), coarse_nodes=coarse.length)


def _summed_by_owner(product: Blocks, coarse: Halo) -> sp.csr_array:
    """Return the rank's own rows of the sum of all ranks' products, with global columns."""
    ranks, end = coarse.ranks, int(product.indptr[coarse.own])
    columns, shape = coarse.to_global(product.indices), (coarse.own, int(coarse.starts[-1]))
    rows = np.repeat(coarse.ghosts, np.diff(product.indptr[coarse.own :]))
    counts = np.diff(np.searchsorted(rows, coarse.starts))
    sent = (rows, columns[end:], product.data[end:])
    rows, more_columns, values = (ranks.alltoallv(part, counts)[0] for part in sent)
    own = sp.csr_array((product.data[:end], columns[:end], product.indptr[: coarse.own + 1]), shape)
    return own + sp.csr_array((values, (rows - coarse.first, more_columns)), shape)
