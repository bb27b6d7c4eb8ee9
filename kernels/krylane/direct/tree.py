"""The elimination tree of an ordering, with the cost that it implies, and the choice of one."""

from collections.abc import Callable

import numpy as np

from krylane.analysis.graph import Graph
from krylane.jit.direct import symbolic
from krylane.ordering.dissection import nested_dissection
from krylane.ordering.minimum_degree import minimum_degree

#: The multiplications for each edge above which the second ordering may repay its time. Dissection
#: often saves a third of them. Minimum degree beats it only on graphs that have no small
#: separators, which shows in a great count.
_DISSECTION_PAYS, _MINIMUM_DEGREE_PAYS = 5000, 300_000
#: Up to this many nodes minimum degree is tried first, since dissection seldom gains there.
_SMALL = 20_000
#: It is also tried first up to this mean degree, as of a power grid or a road map.
_TREE_LIKE = 3.2


class EliminationTree:
    """A postorder of a graph's nodes, with each one's parent and its rows below the diagonal."""

    def __init__(self, graph: Graph, order: np.ndarray, ordering: str) -> None:
        n, self.graph, self.order, self.ordering = len(graph), graph, order, ordering
        self.parents, work = np.empty(n, np.int32), np.empty((4, n + 1), np.int32)
        counts = np.zeros(n + 1, np.int64)
        symbolic.elimination_tree(*graph.arrays, order, self.parents, work)
        symbolic.column_counts(*graph.arrays, graph.sizes, order, self.parents, work, counts)
        self.widths = graph.sizes[order].astype(np.int64)
        self.belows = counts[:n] - self.widths
        self.multiplications = float(multiplications(self.widths, self.belows).sum())


def multiplications(widths: np.ndarray, belows: np.ndarray) -> np.ndarray:
    """Count those that eliminating each supernode takes, on one side of the diagonal."""
    w, b = widths.astype(float), belows.astype(float)
    return w * (b * (b + w + 2) + (w - 1) * (w + 4) / 3) / 2


def cheapest_tree(graph: Graph) -> EliminationTree:
    """Order the graph one way, and the other way too if that may repay its time."""
    is_dense = np.diff(graph.indptr) > max(16, 10 * len(graph) ** 0.5)
    dense, rest = np.flatnonzero(is_dense), np.flatnonzero(~is_dense)
    sparse = graph.subgraph(rest) if len(dense) else graph

    def tree_by(name: str, method: Callable[[Graph], np.ndarray]) -> EliminationTree:
        order = method(sparse) if len(sparse) else rest
        if len(dense):
            order = np.concatenate([rest[order], dense]).astype(np.int32)
        return EliminationTree(graph, order, name)

    first, second = ("minimum degree", minimum_degree), ("nested dissection", nested_dissection)
    pays = _DISSECTION_PAYS
    if len(sparse) > _SMALL and len(sparse.indices) > _TREE_LIKE * len(sparse):
        first, second, pays = second, first, _MINIMUM_DEGREE_PAYS
    tree = tree_by(*first)
    if tree.multiplications <= pays * max(len(graph.indices), 1):
        return tree
    return min(tree, tree_by(*second), key=lambda each: each.multiplications)
