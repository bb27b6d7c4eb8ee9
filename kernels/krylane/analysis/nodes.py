"""The nodes of a finite-element matrix, found from its pattern in any numbering."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.analysis.graph import Graph
from krylane.analysis.properties import MatrixProperties
from krylane.core.halo import Halo, Rows
from krylane.inputs.checks import as_csr
from krylane.jit.analysis import nesting
from krylane.operators.csr import Csr
from krylane.runtime import threads

#: The most components of a vector problem: a shell's displacements and rotations.
_MOST_COMPONENTS = 6
#: A regular layout is assumed if this share of the unknowns follows it.
_REGULAR = 0.7
#: Entries cancel if their sum is this share of their sizes', which allows for few digits.
_CANCELLED = 1e-4
#: The share of a node's neighbours that its rows reach. Those of two adjacent nodes reach ¾.
_SAME_REACH = 0.8
#: The rows of one node repeat columns, so that fewer than this share are distinct.
_DISTINCT_COLUMNS = 0.9
#: The quantile of lengths above which a row is surely a vertex's, and that above which it is
#: likely to be.
_VERTEX_ROWS, _LONG_ROWS = 0.97, 0.9
#: Nodes are consecutive if fewer than this share of rows are like those of another block.
_STRAY_ROWS = 0.15
#: The sizes of samples: of nodes whose rows are read, of lengths, and of mere counts.
_SAMPLED_NODES, _SAMPLED_LENGTHS, _SAMPLED_SIZES = 100, 5000, 100_000
#: The search for nested rows costs this much for each entry, beside a product.
_NESTING_COST = 4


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
        return cls(unknowns % (n // size or 1), unknowns // (n // size or 1), size)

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


def regular_nodes(A: MatrixProperties) -> Nodes | None:
    """Find elasticity's nodes by the values, if they are consecutive or component by component.

    On a regular mesh so many entries are zero that the pattern hides them. But a row's couplings
    to each other component cancel, since translations cost nothing.
    """
    if not (A.assembled and A.may_be_elements):
        return None
    for size in (size for size in (2, 3) if A.size % size == 0):
        count = A.size // size
        sample = np.arange(0, count, count // _SAMPLED_NODES | 1)
        for layout, node_step, step in (
            (Nodes.consecutive, size, 1),
            (Nodes.by_component, 1, count),
        ):
            unknowns = sample[:, None] * node_step + np.arange(size) * step
            rows = A.A.matrix[unknowns.ravel()].tocoo()
            labels, components = rows.col // node_step % count, rows.col // step % size
            if _couplings_cancel(rows, components, size) and _lie_together(rows, labels, size):
                return layout(A.size, size)
    return None


def _couplings_cancel(rows: sp.coo_array, components: np.ndarray, size: int) -> bool:
    """Say whether most rows have couplings to the other components, which sum to zero for each."""
    count, values = rows.shape[0], rows.data.real * (components != rows.row % size)
    sums = np.bincount(rows.row * size + components, values, count * size).reshape(count, size)
    sizes = np.bincount(rows.row, np.abs(values), count)
    return bool(np.mean(np.abs(sums).sum(axis=1) < _CANCELLED * sizes) > 0.5)


def _lie_together(rows: sp.coo_array, labels: np.ndarray, size: int) -> bool:
    """Say whether each `size` rows share some columns, and reach much the same nodes."""

    def distinct(owners: np.ndarray, reached: np.ndarray) -> int:
        return len(np.unique(owners.astype(np.int64) * rows.shape[1] + reached))

    nodes = rows.row // size
    share_columns = distinct(nodes, rows.col) < _DISTINCT_COLUMNS * len(nodes)
    return share_columns and distinct(rows.row, labels) > _SAME_REACH * size * distinct(
        nodes, labels
    )


def find_nodes(A: MatrixProperties) -> Nodes:
    """Group the unknowns that share their neighbours. A node may lack some components."""
    nodes = _by_pattern(A)
    is_whole = nodes.size > 1 and nodes.count * nodes.size == A.size
    return nodes if is_whole else regular_nodes(A) or nodes


def _by_pattern(A: MatrixProperties) -> Nodes:
    n, space = A.size, A.space
    # The longest rows are those of vertices, which hold one unknown for each component.
    lengths = np.diff(A.A.indptr)
    longest = np.flatnonzero(
        lengths >= np.quantile(space.sample(lengths, _SAMPLED_LENGTHS), _VERTEX_ROWS)
    )
    sample = np.random.default_rng(0).choice(longest, _SAMPLED_NODES) if len(longest) else longest
    leaders, size = _leaders(A.A, [sample]), A.block_size
    if space.mean(leaders // size != sample // size) < _STRAY_ROWS:
        return Nodes.consecutive(n, size)
    groups = _leaders(A.A, [np.arange(*ends) for ends in pairwise(A.A.bounds)])
    while not np.array_equal(further := groups[groups], groups):
        groups = further
    sizes = np.bincount(groups)[groups]
    size = int(np.bincount(space.sample(sizes[longest], _SAMPLED_SIZES)).argmax())
    if not 1 < size <= _MOST_COMPONENTS:
        return Nodes.consecutive(n, A.block_size)
    ranks = _ranks(groups)
    if not (A.A.halo.starts % size).any():
        regular = Nodes.by_component(n, size)
        if space.mean((groups == groups[regular.labels])[regular.components > 0]) > _REGULAR:
            return regular
    # Nodes with the same neighbours form one group, in which components alternate or come in runs.
    alternate = space.mean(groups[1:] == groups[:-1]) > _REGULAR * (1 - 1 / size)
    components = ranks % size if alternate else ranks // np.maximum(sizes // size, 1)
    if space.total(len(loose := np.flatnonzero(sizes % size))):
        # A rigid translation costs nothing, so an unknown's own component balances its diagonal.
        indicators = np.eye(size)[components % size] * (sizes % size == 0)[:, None]
        components[loose] = (A.A.matrix[loose] @ A.A.halo.extended(indicators)).real.argmin(axis=1)
    repeats = _ranks(groups * size + components)
    labels = np.unique(groups * (repeats.max(initial=0) + 1) + repeats, return_inverse=True)[1]
    return Nodes(labels.astype(np.int32), components.astype(np.int32), size)


def vertices_of(A: Csr, nodes: Nodes) -> Csr:
    """Return a row for each node that lies on an edge, a face or in a cell, with its vertices.

    Such a node's neighbours are among those of each of its vertices. Other rows are empty.
    """
    halo, (indptr, indices) = A.halo, A.signed_pattern()
    if nodes.size > 1:
        halo, labels = halo.mapped(nodes.labels, nodes.count)
        indptr, indices = Graph.of_groups(A, labels, halo.length).arrays
    indptr, indices = _with_overlap(indptr[: halo.own + 1], indices, halo)
    degrees, nested = np.diff(indptr), np.zeros(len(indices), np.uint8)
    count = len(degrees)
    is_long = degrees >= np.quantile(
        halo.space.sample(degrees[: halo.own], _SAMPLED_SIZES), _LONG_ROWS
    )
    is_inner, parts = (
        np.zeros(count, bool),
        len(threads.split(count, _NESTING_COST * len(indices))) - 1,
    )
    # The longest rows first, after which few of the others can still be vertices.
    for among in (is_long, ~is_long):
        rows = np.flatnonzero(among & ~is_inner)
        calls = [
            (rows[part::parts].copy(), indptr, indices, 0, np.full(count, -1, np.int32), nested)
            for part in range(parts)
        ]
        threads.run_each(nesting.find_nested_rows, calls)
        entries = np.flatnonzero(nested.view(bool))
        outer = np.repeat(np.arange(count), np.diff(entries.searchsorted(indptr)))
        inner = indices[entries]
        is_inner[inner[degrees[inner] < degrees[outer]]] = True
    halo.fetch(is_inner[: halo.length])
    kept = is_inner[inner] & ~is_inner[outer] & (inner < halo.own)
    pairs = np.ones(kept.sum()), (inner[kept], outer[kept])
    return Csr(as_csr("vertices", sp.coo_array(pairs, (halo.own, halo.length))), halo)


def _with_overlap(indptr: np.ndarray, indices: np.ndarray, halo: Halo) -> tuple[Any, Any]:
    """Append the ghosts' rows to a pattern, and an empty row for each further node they reach."""
    if not halo.is_split:
        return indptr, indices
    own = Rows(indptr, indices, np.empty((len(indices), 0)), halo)
    lengths, columns, _ = halo.ghost_rows(own)
    wider, places = halo.widened(columns)
    known = wider.embedded(halo, np.arange(halo.length))
    numbers = np.empty(wider.length, np.int32)
    numbers[np.r_[known, np.setdiff1d(np.arange(wider.length), known)]] = np.arange(wider.length)
    lengths = np.pad(lengths, (0, wider.length - halo.length))
    return np.r_[indptr, indptr[-1] + np.cumsum(lengths)], np.r_[indices, numbers[places]]


def _leaders(A: Csr, parts: list[np.ndarray]) -> np.ndarray:
    """Return for each of these rows its first neighbour with nearly the same columns, or itself."""
    pattern, leaders = A.signed_pattern(), [np.empty_like(rows) for rows in parts]
    calls = [
        (rows, *pattern, np.full(A.halo.length, -1, np.int32), found)
        for rows, found in zip(parts, leaders, strict=True)
    ]
    threads.run_each(nesting.find_similar_rows, calls)
    return np.concatenate(leaders)


def _ranks(groups: np.ndarray) -> np.ndarray:
    """Count, for each entry, the earlier ones of its group."""
    order, ranks = np.argsort(groups, kind="stable"), np.empty_like(groups)
    ranks[order] = np.arange(len(order)) - groups[order].searchsorted(groups[order])
    return ranks
