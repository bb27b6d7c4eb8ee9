"""Partitioning the unknowns of a matrix that no rank holds whole.

Clusters grow from random seeds, a layer at a time. Their graph is small enough for every rank to
hold and to partition, and each unknown goes where its cluster does.
"""

import numpy as np
import scipy.sparse as sp

from krylane.analysis.graph import Graph
from krylane.analysis.properties import block_size_of
from krylane.core.halo import Halo
from krylane.jit.analysis import pattern, row_statistics
from krylane.operators.csr import Csr
from krylane.ordering.partitioning import partition
from krylane.preconditioners.multigrid.blocks import Blocks
from krylane.preconditioners.multigrid.slivers import tight_rows
from krylane.runtime import threads

#: The numbering is poor if the ranks have more ghosts than this share of the unknowns.
_MOST_GHOSTS = 0.15
#: The clusters wanted for each rank, and the least and most unknowns of one.
_CLUSTERS, _SMALLEST, _LARGEST = 500, 20, 2000
#: Unknowns that so many layers do not reach, as in small components, stay where they are.
_MOST_LAYERS = 200
#: How far an unknown may pull those that are tightly coupled to it.
_TIGHT_STEPS = 6


def owners_of_rows(A: Csr, block_size: int | None) -> np.ndarray:
    """Return the rank that is to hold each own row. A node's rows all go to the same one."""
    halo, space = A.halo, A.halo.space
    owners, size = np.full(halo.own, space.rank, np.int32), block_size or block_size_of(A)
    if space.total(len(halo.ghosts)) > _MOST_GHOSTS * halo.total:
        _partition(A, owners)
    if size == 1:
        return owners
    leaders = np.arange(halo.first, halo.first + halo.own) // size * size
    nodes, places = Halo.around(space, halo.starts, leaders)
    return nodes.extended(owners)[places]


def _partition(A: Csr, owners: np.ndarray) -> None:
    """Change the owners, if that halves the couplings between ranks."""
    halo, space = A.halo, A.halo.space
    size = min(max(halo.total // (_CLUSTERS * space.size), _SMALLEST), _LARGEST)
    labels, starts = _clusters(A, size)
    graph = _graph_of_clusters(A, labels, starts)
    parts, labels = partition(graph, space.size), labels[: halo.own]
    is_cut = np.repeat(parts, np.diff(graph.indptr)) != parts[graph.indices]
    if 2 * graph.weights[is_cut].sum(dtype=float) < space.count(A.indices >= halo.own):
        np.copyto(owners, parts[labels], where=labels >= 0)
        if A.dtype.kind != "c":
            _keep_slivers_whole(A, owners)


def _clusters(A: Csr, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each unknown's cluster or −1, ghosts' too, and where each rank's clusters begin.

    Rows with the same columns, as those of a node, come to the same cluster.
    """
    halo, space = A.halo, A.halo.space
    seeds = np.random.default_rng(space.rank).choice(halo.own, -(-halo.own // size), replace=False)
    starts, labels = space.starts(len(seeds)), np.full(halo.length, -1, np.int32)
    labels[seeds] = starts[space.rank] + np.arange(len(seeds))
    grown = np.full(halo.own, -1, np.int32)
    for _ in range(_MOST_LAYERS):
        given = (A.indptr, A.indices, halo.fetch(labels), grown)
        if not space.total(sum(threads.run(pattern.spread_labels, A.bounds, *given))):
            break
        labels[: halo.own] = grown
    return halo.fetch(labels), starts


def _graph_of_clusters(A: Csr, labels: np.ndarray, starts: np.ndarray) -> Graph:
    """Return it whole. The unknowns of no cluster form one more, which counts as one unknown."""
    space, starts = A.halo.space, np.r_[starts[:-1], starts[-1] + 1]
    halo, places = Halo.around(space, starts, labels % starts[-1])
    share = Graph.of_groups(A, places, halo.length)
    sizes = halo.gathered(halo.add_back(share.sizes))
    sizes[-1] = 0
    given = (share.indptr.astype(np.uint32), share.indices.view(np.uint32), share.weights)
    whole = Blocks(*given, halo).summed_by_owner().gathered().as_csr().matrix
    return Graph.of_matrix(sp.csr_array(whole + whole.T) / np.float32(2), np.maximum(sizes, 1))


def _keep_slivers_whole(A: Csr, owners: np.ndarray) -> None:
    """Give tightly coupled unknowns one owner: a border through a sliver slows multigrid down."""
    is_tight, weights = tight_rows(A, A.diagonal())
    entries = A.matrix[tight := np.flatnonzero(is_tight)].tocoo()
    rows, columns = tight[entries.row], entries.col
    is_tie = np.abs(entries.data * weights[rows] * weights[columns]) > row_statistics.OPPOSING
    rows, columns = rows[is_tie], columns[is_tie]
    for _ in range(_TIGHT_STEPS):
        np.minimum.at(owners, rows, A.halo.extended(owners)[columns])
