"""Exact solves on the few unknowns of each badly shaped element, around a multigrid cycle.

A sliver ties its nodes by huge couplings of both signs. That leaves errors on those nodes which
cost little energy and are not smooth, so neither the sweeps nor the coarse levels reach them.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from krylane.core.space import Vector
from krylane.inputs.checks import as_csr
from krylane.jit.analysis import row_statistics
from krylane.operators.csr import Csr
from krylane.preconditioners.base import Preconditioner
from krylane.runtime import threads

#: The most unknowns in a cluster, and the greatest share of all unknowns that is looked into.
_LARGEST, _MOST = 16, 0.3
#: With a unit diagonal, a cluster's smaller eigenvalues are rounding.
_SINGULAR = 1e-12
#: An entry's value and index.
_ENTRY_BYTES = 12


class AroundSlivers(Preconditioner):
    """Solves on the clusters, applies M to what is left, and solves on them again."""

    def __init__(self, M: Preconditioner, A: Csr, diagonal: np.ndarray) -> None:
        self.M, self.shape, self.dtype, self.varies = M, M.shape, M.dtype, M.varies
        self._find(A, diagonal)

    def refresh(self, A: Csr, diagonal: np.ndarray) -> bool:
        self._find(A, diagonal)
        return self.M.refresh(A, diagonal)

    def precondition(self, r: Vector, z: Vector) -> None:
        if not self._count:
            self.M.precondition(r, z)
            return
        members, halo = self._members, self._halo
        y, rest = self._inverse @ r[members], np.pad(r, (0, len(halo.ghosts)))
        rest[self._reached] -= self._columns @ y
        self.M.precondition(halo.add_back(rest), z)
        z[members] += y
        z[members] += self._inverse @ (r[members] - self._rows @ halo.extended(z))

    def describe(self) -> list[str]:
        solved = f"{self._count:,} unknowns of slivers are solved for exactly"
        return [*self.M.describe(), *([solved] if self._count else [])]

    def _find(self, A: Csr, diagonal: np.ndarray) -> None:
        is_tight, weights = tight_rows(A, diagonal)
        self._halo, space = A.halo, A.halo.space
        tight = np.flatnonzero(is_tight)[: None if space.mean(is_tight) < _MOST else 0]
        self._members, self._inverse = tight[:0], sp.csr_array((0, 0))
        if len(tight):
            scales = sp.diags_array(weights[tight])
            unit = sp.csr_array(scales @ A.matrix[tight][:, tight] @ scales)
            if clusters := _clusters(unit):
                self._members = tight[np.concatenate([each.ravel() for each in clusters])]
                scales = sp.diags_array(weights[self._members])
                inverses = sp.block_diag([_inverses(unit, each) for each in clusters])
                self._inverse = as_csr("the slivers' inverse", scales @ inverses @ scales)
        self._count, self._rows = int(space.total(len(self._members))), A.matrix[self._members]
        self._reached = np.unique(self._rows.indices)
        self._columns = sp.csr_array(self._rows[:, self._reached].T)
        self.nbytes = self.M.nbytes + _ENTRY_BYTES * (self._inverse.nnz + 2 * self._rows.nnz)


def tight_rows(A: Csr, diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows with a sliver's coupling, and return the scales that make the diagonal one."""
    is_tight = np.empty(A.shape[0], bool)
    weights = A.halo.extended(np.where(diagonal > 0, diagonal, np.inf) ** -0.5)
    threads.run(row_statistics.mark_tight_rows, A.bounds, *A.arrays, weights, is_tight)
    return is_tight, weights


def _clusters(unit: sp.csr_array) -> list[np.ndarray]:
    """Group the unknowns that are tied to each opposing coupling: an array for each size."""
    entries = sp.triu(unit, 1, "coo")
    opposing = entries.data > row_statistics.OPPOSING
    entries.data = opposing | (entries.data < -row_statistics.TIGHT)
    rows = entries.row[opposing]
    entries.eliminate_zeros()
    labels = connected_components(entries, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    order = order[np.isin(labels[order], labels[rows])]
    sizes = np.bincount(labels)[labels[order]]
    return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes[sizes <= _LARGEST])]


def _inverses(unit: sp.csr_array, clusters: np.ndarray) -> sp.bsr_array:
    count, size = clusters.shape
    rows, columns = np.repeat(clusters, size, axis=1), np.tile(clusters, size)
    blocks = unit[rows.ravel(), columns.ravel()].reshape(count, size, size)
    inverses = np.linalg.pinv(blocks, rtol=_SINGULAR, hermitian=True)
    return sp.bsr_array((inverses, np.arange(count), np.arange(count + 1)))
