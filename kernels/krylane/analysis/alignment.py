"""Which unknown of each node is which component, where that differs from node to node.

In elasticity, the block that couples two inner nodes is symmetric and has a large diagonal once
both list their components alike. Rigid translations then cost nothing, which checks the outcome.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np

from krylane.analysis.nodes import Nodes
from krylane.analysis.properties import MatrixProperties
from krylane.jit.analysis.alignment import order_outwards

#: Components are taken to be right if half the rows have an imbalance below this.
_BALANCED = 0.01
#: The rows on which that is judged.
_SAMPLED_ROWS = 300


def aligned(A: MatrixProperties, nodes: Nodes) -> Nodes:
    """Return the nodes with corrected components, for a nodal basis within one process."""
    if nodes.size not in (2, 3) or not (A.assembled and A.symmetric):
        return nodes
    given = np.median(_imbalance(A, nodes, slice(None, None, A.size // _SAMPLED_ROWS | 1)))
    if given < _BALANCED:
        return nodes
    found = _ordered(A, nodes, np.array([np.diff(A.A.indptr).argmax()]))
    # An error beside the first node may spread, so start again from rows that have proved right.
    left = np.bincount(nodes.labels, _imbalance(A, found, slice(None)))
    lengths = np.bincount(nodes.labels, np.diff(A.A.indptr))
    right = nodes.labels == np.argmin(np.where(lengths >= np.median(lengths), left, np.inf))
    found = _ordered(A, found, A.A.matrix[np.flatnonzero(right)].indices)
    return found if np.median(_imbalance(A, found, slice(None))) < given / 2 else nodes


def _imbalance(A: MatrixProperties, nodes: Nodes, rows: slice) -> np.ndarray:
    """Return the force that the other components' translations put on these rows, by their size."""
    translations = np.eye(nodes.size)[nodes.components]
    forces = np.abs(A.A.matrix[rows] @ translations) * (1 - translations[rows])
    return forces.sum(axis=1) / np.where(A.row_sizes[rows] > 0, A.row_sizes[rows], 1.0)


def _ordered(A: MatrixProperties, nodes: Nodes, trusted: np.ndarray) -> Nodes:
    """Order the components of all nodes as those of the `trusted` unknowns' are."""
    orders, kept = np.array(list(permutations(range(nodes.size)))), np.unique(nodes.labels[trusted])
    unknowns, scores = np.full((nodes.count, nodes.size), -1), np.zeros((nodes.count, len(orders)))
    unknowns[nodes.labels, nodes.components] = np.arange(A.size)
    seeds = np.concatenate([kept, np.arange(nodes.count)])
    order_outwards(*A.A.arrays, nodes.places, unknowns, orders, seeds, len(kept), scores)
    chosen = scores.argmax(axis=1)[nodes.labels]
    return replace(nodes, components=orders.argsort()[chosen, nodes.components].astype(np.int32))
