"""Cutting a graph by vertex separators, on a hierarchy that is coarsened once."""

import numpy as np

from krylane import slices
from krylane.jit.ordering import graphs, separator
from krylane.ordering.graph import Graph

#: The nodes in a cluster. Pairs give hardly better separators, at twice the cost.
_CLUSTER = 3
#: Coarsening ends at this many nodes, or when the levels hold this many times the graph's edges.
_FEWEST_NODES, _MOST_EDGES = 60, 4
_MOST_LEVELS = 40


class Hierarchy:
    """A graph and its coarser forms, as one graph in which each node knows its parent."""

    def __init__(self, graph: Graph) -> None:
        levels, parents, nodes = [graph], [], len(graph)
        room = _MOST_EDGES * len(graph.indices)
        while len(graph) > _FEWEST_NODES and room > 0 and len(levels) < _MOST_LEVELS:
            slices.pause("ordering", 0.0)
            labels, sizes = np.full((2, len(graph)), -1, np.int32)
            count = graphs.cluster(
                *graph.arrays, graph.weights, graph.sizes, _CLUSTER, labels, sizes
            )
            if count > 0.9 * len(graph):
                break
            levels.append(graph := graph.contracted(labels, sizes[:count]))
            parents.append(labels + np.int32(nodes))
            nodes, room = nodes + count, room - len(graph.indices)
        self.parents = np.concatenate([*parents, np.full(len(graph), -1, np.int32)])
        self.sizes = levels[0].sizes
        self.indptr = np.empty(nodes + 1, np.int64)
        self.indices = np.empty(sum(len(level.indices) for level in levels), np.int32)
        node = edge = 0
        for level in levels:
            np.add(level.indptr, edge, out=self.indptr[node:][: len(level) + 1])
            np.add(level.indices, node, out=self.indices[edge:][: len(level.indices)])
            node, edge = node + len(level), edge + len(level.indices)


class Bisector:
    """One thread's scratch for cutting parts of a graph in two."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        length = max(len(hierarchy.parents) + 1, 64 * separator.BUCKETS)
        self._graph = (hierarchy.indptr, hierarchy.indices, hierarchy.parents, hierarchy.sizes)
        self._scratch = (
            np.zeros(length, np.int8),
            np.zeros((10, length), np.int32),
            np.zeros(_MOST_LEVELS + 8, np.int64),
        )

    def bisect(self, part: np.ndarray, trials: int, tolerance: float) -> list[np.ndarray]:
        """Sort the nodes of a part, and return views of its two halves and their separator.

        The halves' sizes differ by about `tolerance` of the whole at most.
        """
        left, right = separator.bisect(*self._graph, part, trials, tolerance, *self._scratch)
        return [part[:left], part[left : left + right], part[left + right :]]


def partition(graph: Graph, count: int) -> np.ndarray:
    """Number each node by one of `count` parts of equal size, with few edges between them.

    Recursive bisection lays the nodes along a line, each separator between its halves, and the
    line is cut evenly.
    """
    bisector, order = Bisector(Hierarchy(graph)), np.arange(len(graph), dtype=np.int32)
    # Where the cuts do not fall on separators, finer pieces keep the parts compact.
    depth = (count - 1).bit_length() + (0 if count & (count - 1) == 0 else 3)
    parts = [order]
    for _ in range(depth):
        halves = []
        for part in (part for part in parts if len(part) > 1):
            left, right, between = bisector.bisect(part, 4, 0.01)
            part[len(left) :] = np.concatenate([between, right])
            middle = len(left) + len(between) // 2
            halves += [part[:middle], part[middle:]]
        parts = halves
    before, labels = np.cumsum(graph.sizes[order]) - graph.sizes[order], np.empty_like(order)
    labels[order] = before * count // max(int(graph.sizes.sum()), 1)
    return labels
