"""The nodes of a finite-element matrix, found from its pattern in any numbering."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from krylane import threads
from krylane.analysis.graph import Graph
from krylane.analysis.properties import MatrixProperties
from krylane.jit.analysis import nesting
from krylane.operators.csr import Csr

#: The most components of a vector problem: a shell's displacements and rotations.
_MOST_COMPONENTS = 6
#: A regular layout is assumed if this share of the unknowns follows it.
_REGULAR = 0.7


@dataclass(frozen=True, eq=False)
class Nodes:
    """Each unknown's node, and which of the `size` components of a vector it is."""

    labels: np.ndarray
    components: np.ndarray
    size: int

    @classmethod
    def consecutive(cls, n: int, size: int) -> "Nodes":
        unknowns = np.arange(n, dtype=np.int32)
        return cls(unknowns // size, unknowns % size, size)

    @classmethod
    def by_component(cls, n: int, size: int) -> "Nodes":
        unknowns = np.arange(n, dtype=np.int32)
        return cls(unknowns % (n // size), unknowns // (n // size), size)

    @property
    def count(self) -> int:
        return int(self.labels.max(initial=-1)) + 1

    @property
    def places(self) -> np.ndarray:
        """Where each unknown stands if the nodes are laid out whole, one after the other."""
        return self.labels * np.int32(self.size) + self.components

    def of(self, unknowns: np.ndarray) -> "Nodes":
        """Return the nodes of some of the unknowns, numbered afresh."""
        labels = np.unique(self.labels[unknowns], return_inverse=True)[1]
        return Nodes(labels.astype(np.int32), self.components[unknowns], self.size)


def find_nodes(A: MatrixProperties) -> Nodes:
    """Group the unknowns that share their neighbours. A node may lack some components."""
    n = A.size
    if A.block_size > 1:
        return Nodes.consecutive(n, A.block_size)
    groups = _similar_rows(A.A)
    sizes, lengths = np.bincount(groups)[groups], np.diff(A.A.indptr)
    # The longest rows are those of vertices, which hold one unknown for each component.
    size = int(np.bincount(sizes[lengths >= np.quantile(lengths, 0.97)]).argmax())
    if not 1 < size <= _MOST_COMPONENTS:
        return Nodes.consecutive(n, 1)
    ranks = _ranks(groups)
    if n % size == 0:
        regular = Nodes.by_component(n, size)
        if np.mean(groups == groups[regular.labels], where=regular.components > 0) > _REGULAR:
            return regular
    # Nodes with the same neighbours form one group, in which components alternate or come in runs.
    alternate = np.mean(groups[1:] == groups[:-1]) > _REGULAR * (1 - 1 / size)
    components = ranks % size if alternate else ranks // np.maximum(sizes // size, 1)
    if len(loose := np.flatnonzero(sizes % size)):
        # A rigid translation costs nothing, so an unknown's own component balances its diagonal.
        indicators = np.eye(size)[components % size] * (sizes % size == 0)[:, None]
        components[loose] = (A.A.matrix[loose] @ indicators).real.argmin(axis=1)
    repeats = _ranks(groups * size + components)
    labels = np.unique(groups * (repeats.max() + 1) + repeats, return_inverse=True)[1]
    return Nodes(labels.astype(np.int32), components.astype(np.int32), size)


def vertices_of(A: Csr, nodes: Nodes) -> sp.csr_array:
    """Return a row for each node that lies on an edge, a face or in a cell, with its vertices.

    Such a node's neighbours are among those of each of its vertices. Other rows are empty.
    """
    graph = Graph.of_groups(A, nodes.labels)
    bounds, count = threads.split_rows(graph.indptr, 8), len(graph)
    nested = np.empty(len(graph.indices), np.uint8)
    calls = [
        (a, b, *graph.arrays, 0, np.full(count, -1, np.int32), nested[graph.indptr[a] :])
        for a, b in pairwise(bounds)
    ]
    threads.run_each(nesting.find_nested_rows, calls)
    entries, degrees = np.flatnonzero(nested), np.diff(graph.indptr)
    outer, inner = graph.indptr.searchsorted(entries, "right") - 1, graph.indices[entries]
    is_inner = np.zeros(count, bool)
    is_inner[inner[degrees[inner] < degrees[outer]]] = True
    kept = is_inner[inner] & ~is_inner[outer]
    return sp.csr_array((np.ones(kept.sum()), (inner[kept], outer[kept])), (count, count))


def _similar_rows(A: Csr) -> np.ndarray:
    """Return for each row the first of those with nearly the same columns."""
    n, pattern = A.shape[0], A.signed_pattern()
    leaders = np.empty(n, np.int32)
    calls = [(*ends, *pattern, np.full(n, -1, np.int32), leaders) for ends in pairwise(A.bounds)]
    threads.run_each(nesting.find_similar_rows, calls)
    while not np.array_equal(further := leaders[leaders], leaders):
        leaders = further
    return leaders.astype(np.int64)


def _ranks(groups: np.ndarray) -> np.ndarray:
    """Count, for each entry, the earlier ones of its group."""
    order, ranks = np.argsort(groups, kind="stable"), np.empty_like(groups)
    ranks[order] = np.arange(len(order)) - groups[order].searchsorted(groups[order])
    return ranks
