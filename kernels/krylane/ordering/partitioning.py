"""Cutting a graph by vertex separators, on a hierarchy that is coarsened once."""

import numpy as np

from krylane.analysis.graph import Graph
from krylane.jit.analysis import graphs
from krylane.jit.ordering import separator
from krylane.runtime import slices

#: Coarsening ends at this many nodes, or when the levels hold this many times the graph's edges.
_FEWEST_NODES, _MOST_EDGES = 60, 4
_MOST_LEVELS = 40


class CoarsenedGraph:
    """A graph and its coarser forms, as one graph in which each node knows its parent."""

    def __init__(self, graph: Graph) -> None:
        levels, parents, nodes = [graph], [], len(graph)
        room = _MOST_EDGES * len(graph.indices)
        while len(graph) > _FEWEST_NODES and room > 0 and len(levels) < _MOST_LEVELS:
            slices.pause("ordering", 0.0)
            labels, sizes = np.full((2, len(graph)), -1, np.int32)
            count = graphs.match_neighbours(
                *graph.arrays, graph.weights, graph.sizes, labels, sizes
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

    def __init__(self, hierarchy: CoarsenedGraph) -> None:
        length = max(len(hierarchy.parents) + 1, 64 * separator.BUCKETS)
        self._graph = (hierarchy.indptr, hierarchy.indices, hierarchy.parents, hierarchy.sizes)
        self._scratch = (
            np.zeros(length, np.int8),
            np.zeros((10, length), np.int32),
            np.zeros(_MOST_LEVELS + 8, np.int64),
        )

    def bisect(
        self, part: np.ndarray, trials: int, tolerance: float, share: float = 0.5
    ) -> list[np.ndarray]:
        """Sort the nodes of a part, and return views of its two halves and their separator.

        The first is to have this `share` of the two, give or take half of `tolerance`.
        """
        left, right = separator.bisect(*self._graph, part, trials, share, tolerance, *self._scratch)
        return [part[:left], part[left : left + right], part[left + right :]]


def partition(graph: Graph, count: int) -> np.ndarray:
    """Number each node by one of `count` parts of equal size, with few edges between them."""
    bisector, labels = Bisector(CoarsenedGraph(graph)), np.zeros(len(graph), np.int32)
    waiting = [(np.arange(len(graph), dtype=np.int32), 0, count)]
    while waiting:
        part, first, count = waiting.pop()
        labels[part], fewer = first, count // 2
        if fewer and len(part) > 1:
            left, right, between = bisector.bisect(part, 8, 0.01, fewer / count)
            # The separator is shared out so as to make the sizes right.
            line = np.concatenate([left, between, right])
            sizes = np.cumsum(graph.sizes[line])
            cut = sizes.searchsorted(sizes[-1] * fewer / count, "right")
            waiting += [(line[:cut], first, fewer), (line[cut:], first + fewer, count - fewer)]
    return labels
