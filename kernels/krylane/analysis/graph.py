"""The undirected graph of a matrix, and smaller graphs made from it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from krylane.jit.analysis import graphs
from krylane.operators.csr import Csr
from krylane.runtime import threads

_UNWEIGHTED = np.empty(0, np.float32)


@dataclass(frozen=True, eq=False)
class Graph:
    """Neighbours in compressed rows, with no loops. A node stands for `sizes` unknowns."""

    indptr: np.ndarray
    indices: np.ndarray
    sizes: np.ndarray
    #: How many edges each one stands for.
    weights: np.ndarray

    @classmethod
    def of(cls, A: Csr) -> tuple["Graph", np.ndarray]:
        """Return the graph of A + Aᵀ with equal rows merged, and each unknown's node.

        A's rows must be sorted.
        """
        n, pattern = A.shape[0], A.signed_pattern()
        hashes, leaders = np.empty(n, np.uint32), np.empty(n, np.int32)
        threads.run(graphs.hash_rows, A.bounds, *pattern, hashes)
        threads.run(graphs.find_equal_rows, A.bounds, *pattern, hashes, leaders)
        while not np.array_equal(further := leaders[leaders], leaders):
            leaders = further
        is_leader = leaders == np.arange(n)
        labels = (np.cumsum(is_leader, dtype=np.int32) - np.int32(1))[leaders]
        members = np.flatnonzero(is_leader).astype(np.int32)
        graph = cls(*pattern, leaders, _UNWEIGHTED)._quotient(
            labels, np.arange(len(members) + 1), members, np.bincount(labels).astype(np.int32)
        )
        if not graphs.is_symmetric(graph.indptr, graph.indices, graph.indptr.copy()):
            matrix = graph._matrix()
            graph = cls.of_matrix(matrix + matrix.T, graph.sizes)
        return graph, labels

    @classmethod
    def of_groups(cls, A: Csr, labels: np.ndarray, count: int) -> "Graph":
        """Return the graph whose node k stands for the unknowns labelled k, ghosts among them.

        Its edges, and its sizes, count only the own rows.
        """
        indptr, indices = A.signed_pattern()
        whole = cls(A.halo.padded(indptr), indices, labels, _UNWEIGHTED)
        sizes = np.bincount(labels[: A.shape[0]], minlength=count)
        return whole.contracted(labels, sizes.astype(np.int32))

    @classmethod
    def of_matrix(cls, matrix: sp.csr_array, sizes: np.ndarray) -> "Graph":
        indptr, indices = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32, copy=False),
        )
        return cls(indptr, indices, sizes, matrix.data)

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.indptr, self.indices

    def subgraph(self, nodes: np.ndarray) -> "Graph":
        return self.of_matrix(self._matrix()[nodes][:, nodes], self.sizes[nodes])

    def contracted(self, labels: np.ndarray, sizes: np.ndarray) -> "Graph":
        """Return the graph whose node k, of the given size, stands for the nodes labelled k."""
        return self._quotient(labels, *members_of(labels, len(sizes)), sizes)

    def _matrix(self) -> sp.csr_array:
        indptr = self.indptr.astype(np.int32) if len(self.indices) < 2**31 else self.indptr
        return sp.csr_array((self.weights, self.indices, indptr), (len(self),) * 2)

    def _quotient(
        self, labels: np.ndarray, starts: np.ndarray, members: np.ndarray, sizes: np.ndarray
    ) -> "Graph":
        count, degrees = len(sizes), np.diff(self.indptr)
        bounds = threads.split(count, 4 * len(self.indices))
        rooms = [int(degrees[members[starts[a] : starts[b]]].sum()) for a, b in pairwise(bounds)]
        # The first thread writes straight into the result, and the others are appended.
        outputs = [
            (np.empty(room + 2, np.int32), np.empty(room + 2, np.float32))
            for room in (sum(rooms), *rooms[1:])
        ]
        indptr = np.zeros(count + 1, np.int64)
        given = (*self.arrays, self.weights, labels, starts, members, indptr[1:])
        calls = [
            (*ends, *given, np.full(count, -1, np.int64), *output)
            for ends, output in zip(pairwise(bounds), outputs, strict=True)
        ]
        end, *others = threads.run_each(graphs.contract, calls)
        for output, length in zip(outputs[1:], others, strict=True):
            for whole, part in zip(outputs[0], output, strict=True):
                whole[end : end + length] = part[:length]
            end += length
        return Graph(np.cumsum(indptr), outputs[0][0][:end], sizes, outputs[0][1][:end])


def members_of(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes sorted by label, after the place where each label begins."""
    starts, members = np.zeros(count + 2, np.int64), np.empty(len(labels), np.int32)
    graphs.list_members(labels, starts, members)
    return starts[:-1], members


def inverse_of(order: np.ndarray) -> np.ndarray:
    """Return each item's place in an order."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=order.dtype)
    return position
