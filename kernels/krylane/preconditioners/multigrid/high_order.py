"""Multigrid for high-order elements, whose first coarse level is the linear elements' space."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from krylane import slices
from krylane.analysis.nodes import Nodes, vertices_of
from krylane.analysis.properties import MatrixProperties
from krylane.checks import as_csr
from krylane.operators.csr import Csr
from krylane.preconditioners.base import OUT_OF_RANGE, Preconditioner
from krylane.preconditioners.hints import Hints
from krylane.preconditioners.multigrid.aggregation import storage_for
from krylane.preconditioners.multigrid.blocks import (
    Blocks,
    Transfer,
    by_levels,
    galerkin_product,
    inverse_of,
)
from krylane.preconditioners.multigrid.coarsest import SolvedLevel, factorised
from krylane.preconditioners.multigrid.hierarchy import Hierarchy
from krylane.preconditioners.multigrid.level import Level
from krylane.slices import SetUpFailed

#: In high-order elements at least this share of the nodes lies between two vertices or more.
_BETWEEN_VERTICES = 0.4


class LinearPart(NamedTuple):
    """The prolongator from the vertices, with their nodes and their near-null space."""

    P: sp.csr_array
    nodes: Nodes
    modes: np.ndarray | None


def linear_part(A: MatrixProperties, nodes: Nodes, modes: np.ndarray | None) -> LinearPart | None:
    """Find it, if A is of high order. How the basis writes a constant tells which kind it is."""
    if A.shorter_nested_rows < 1.5 * _BETWEEN_VERTICES * nodes.size:
        return None
    vertices = vertices_of(A.A, nodes)
    counts = np.diff(vertices.indptr)
    if np.mean(counts >= 2) < _BETWEEN_VERTICES:
        return None
    is_vertex = (counts == 0)[nodes.labels]
    residuals = np.empty((2, A.size))
    for constant, residual in zip((is_vertex, np.ones(A.size)), residuals, strict=True):
        A.A.apply(constant.astype(float), residual)
    residuals /= np.where(A.diagonal > 0, A.diagonal, 1.0)
    hierarchical, nodal = np.median(np.abs(residuals[:, :: A.size // 5000 + 1]), axis=1)
    if hierarchical < nodal:
        kept = np.flatnonzero(is_vertex | _missed_vertices(A, is_vertex, residuals[0]))
        P = sp.csr_array((np.ones(len(kept)), (kept, np.arange(len(kept)))), (A.size, len(kept)))
    else:
        P, kept = _interpolation(vertices, nodes)
    return LinearPart(P, nodes.of(kept), None if modes is None else modes[kept])


def _missed_vertices(
    A: MatrixProperties, is_vertex: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """Mark the vertices of a hierarchical basis that lie, as corners do, within their neighbours.

    Without one, the coarse level cannot move the body rigidly. The constant is one on them.
    """
    suspects, missed = np.flatnonzero(~is_vertex & (np.abs(residual) > 0.1)), np.zeros(A.size, bool)
    if len(suspects):
        diagonal = A.diagonal[suspects]
        block, jacobi = A.A.block(suspects, suspects).matrix, sp.diags_array(1 / diagonal)
        constant = cg(block, -diagonal * residual[suspects], M=jacobi, rtol=1e-2, maxiter=15)[0]
        missed[suspects] = np.abs(constant - 1) < 0.3
    return missed


def _interpolation(vertices: sp.csr_array, nodes: Nodes) -> tuple[sp.csr_array, np.ndarray]:
    """Give each unknown of a nodal basis the mean of its vertices; list the coarse ones too."""
    counts = np.diff(vertices.indptr)
    is_kept = counts == 0
    vertices.data /= np.repeat(counts, counts)
    kept = np.flatnonzero(is_kept[nodes.labels])
    numbers = np.full(len(counts) * nodes.size, -1)
    numbers[nodes.places[kept]] = np.arange(len(kept))
    weights = sp.csr_array(vertices + sp.diags_array(is_kept.astype(float)))[nodes.labels].tocoo()
    columns = numbers[weights.col * nodes.size + nodes.components[weights.row]]
    found = columns >= 0  # a vertex lacks the components that are held fixed
    entries = weights.data[found], (weights.row[found], columns[found])
    return sp.csr_array(entries, (len(nodes.labels), len(kept))), kept


class HighOrder(Hierarchy):
    """Gauss–Seidel on all unknowns; then aggregation, or for a vector problem, cheap factors."""

    def __init__(
        self,
        A: MatrixProperties,
        part: LinearPart,
        hints: Hints,
        coarsen: Callable[[MatrixProperties], Preconditioner],
    ) -> None:
        super().__init__(A.size, A.A.dtype, symmetric=A.symmetric)
        self.varies, (self.order, colours) = not hints.positive, _in_two_colours(A.A)
        self.position, magnitudes = inverse_of(self.order), np.abs(A.diagonal[self.order])
        stored, noise, self.scale = storage_for(magnitudes, hints.careful or hints.positive)
        blocks, P = Blocks.of(A.A, 1, self.order), as_csr("P", part.P[self.order])
        pattern = (P.indptr.view(np.uint32), P.indices.view(np.uint32))
        transfer = Transfer(*pattern, P.data.astype(stored), P.shape[1])
        slices.pause("preconditioner", 0.3)
        if (product := galerkin_product(blocks, transfer, transfer, 1.0)) is None:
            raise SetUpFailed(OUT_OF_RANGE)
        level = Level(blocks, stored, self.scale, noise * magnitudes, A.symmetric, colours)
        level.connect(transfer, transfer)
        del blocks
        coarse = MatrixProperties(product.as_csr())
        M = (factorised(coarse, len(A.A.data)) if part.nodes.size > 1 else None) or coarsen(coarse)
        self.levels += [level, SolvedLevel(M, len(coarse.A.data), 1, stored, self.scale)]


def _in_two_colours(A: Csr) -> tuple[np.ndarray, list[list[int]]]:
    """Cut a breadth-first order into two slabs a thread, and put every second one first.

    Slabs of one colour then hardly touch. Where threads' rows do, the sweep must be damped, and
    with high-order elements that is a thick layer.
    """
    order, count = by_levels(A, 1), len(A.bounds) - 1
    if count == 1:
        return order, [[0, len(order)]]
    entries = np.cumsum(np.diff(A.indptr)[order])
    slabs = np.split(order, entries.searchsorted(np.linspace(0, entries[-1], 2 * count + 1)[1:-1]))
    slabs = slabs[::2] + slabs[1::2]
    bounds = np.cumsum([0, *map(len, slabs)]).tolist()
    return np.concatenate(slabs), [bounds[: count + 1], bounds[count:]]
