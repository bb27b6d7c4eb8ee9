"""The connected components of a matrix's graph."""

import numpy as np
import scipy.sparse as sp

from krylane.jit.analysis import pattern
from krylane.operators.csr import Csr


def connected_components(A: Csr, symmetric: bool) -> tuple[int, np.ndarray]:
    """Return their count, and the component of each own unknown."""
    halo, indptr = A.halo, A.halo.padded(A.indptr)
    if symmetric and not halo.is_split:  # quicker than SciPy's, which transposes A
        depth, (order, labels) = np.zeros(halo.own, np.uint32), np.empty((2, halo.own), np.uint32)
        pattern.order_by_levels(indptr, A.indices, depth, order, False)
        labels[order] = np.cumsum(depth[order] == 1) - 1
        return int(labels.max()) + 1, labels
    graph = (np.ones(len(A.data)), A.matrix.indices, indptr.view(np.int32))
    count, labels = _weak(sp.csr_array(graph, (halo.length,) * 2))
    # A ghost ties its component here to its component at its owner.
    starts = halo.space.starts(count)
    labels = labels + starts[halo.space.rank]
    ties = np.c_[labels, halo.extended(labels[: halo.own])][halo.own :]
    ties = halo.space.allgatherv(np.unique(ties, axis=0))
    count, merged = _weak(sp.coo_array((np.ones(len(ties)), tuple(ties.T)), (starts[-1],) * 2))
    return count, merged[labels[: halo.own]]


def _weak(graph: sp.sparray) -> tuple[int, np.ndarray]:
    from scipy.sparse import csgraph

    return csgraph.connected_components(graph, connection="weak")
