"""Ordering a graph, or parts of it, by approximate minimum degree."""

import numpy as np

from krylane.analysis.graph import Graph
from krylane.jit.ordering import minimum_degree as kernels
from krylane.runtime import slices


class MinimumDegree:
    """One thread's scratch for ordering parts of a graph."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._degrees = graph, np.diff(graph.indptr)
        self._local = np.full(len(graph), -1, np.int32)

    def sort(self, part: np.ndarray, stop: np.ndarray) -> None:
        """Sort the nodes of a part that is eliminated before all its neighbours."""
        graph, edges = self._graph, int(self._degrees[part].sum())
        most = min(len(graph), len(part) + edges)
        nodes, lengths = np.empty((2, most), np.int32)
        # Each half holds the part's edges and the halo's, with room for new elements.
        starts, pool = np.empty(most, np.int64), np.empty(4 * (edges + most), np.int32)
        count = kernels.extract(*graph.arrays, part, self._local, nodes, starts, lengths, pool)
        work = np.empty((kernels.WORK_ROWS, count + 1), np.int32)
        marks = np.ones(count, np.int64)
        kernels.eliminate(
            part, graph.sizes, nodes[:count], starts, lengths, pool, marks, work, stop
        )


def minimum_degree(graph: Graph) -> np.ndarray:
    """Return the nodes in the order of elimination."""
    order = np.arange(len(graph), dtype=np.int32)
    slices.supervise(
        "ordering", lambda: 0.0, lambda stop: MinimumDegree(graph).sort(order, stop), 1
    )
    return order
