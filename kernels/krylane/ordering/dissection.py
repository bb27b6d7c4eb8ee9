"""Nested dissection on all threads, with minimum degree for the small parts."""

from contextlib import suppress
from queue import Empty, LifoQueue
from threading import Lock

import numpy as np

from krylane.analysis.graph import Graph
from krylane.ordering.minimum_degree import MinimumDegree
from krylane.ordering.partitioning import Bisector, CoarsenedGraph
from krylane.runtime import slices, threads

#: A part of at most this many unknowns is left to minimum degree, which does as well on it.
_LEAF = 2500
#: How far the halves may differ, as a share of the whole. A shorter separator repays imbalance.
_TOLERANCE = 0.3
_TRIALS = 6
#: Small graphs are dissected this finely at least.
_FEWEST_LEAVES = 32


def nested_dissection(graph: Graph) -> np.ndarray:
    """Return the nodes in the order of elimination, which no thread count changes."""
    hierarchy, order = CoarsenedGraph(graph), np.arange(len(graph), dtype=np.int32)
    waiting: LifoQueue[np.ndarray | None] = LifoQueue()
    waiting.put(order)
    leaf = min(_LEAF * len(graph) / graph.sizes.sum(), max(len(graph) / _FEWEST_LEAVES, 100))
    count, placed, counting = len(threads.split(len(graph), 20 * len(graph.indices))) - 1, 0, Lock()

    def work(stop: np.ndarray) -> None:
        nonlocal placed
        bisector, leaves = Bisector(hierarchy), MinimumDegree(graph)
        while not stop[0]:
            with suppress(Empty):
                if (part := waiting.get(timeout=0.1)) is None:
                    break
                halves = bisector.bisect(part, _TRIALS, _TOLERANCE)[:2] if len(part) > leaf else []
                if not (halves and all(map(len, halves))):
                    halves = []
                    leaves.sort(part, stop)
                for half in halves:
                    waiting.put(half)
                with counting:
                    placed += len(part) - sum(map(len, halves))
                    if placed == len(order):
                        break
        waiting.put(None)

    slices.supervise("ordering", lambda: placed / len(order), work, count)
    return order
