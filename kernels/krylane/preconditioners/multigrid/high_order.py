"""Multigrid for high-order elements, whose first coarse level is the linear elements' space."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from krylane.analysis.alignment import aligned
from krylane.analysis.graph import inverse_of
from krylane.analysis.nodes import Nodes, vertices_of
from krylane.analysis.properties import MatrixProperties
from krylane.core.halo import Halo
from krylane.core.interruptions import SetUpFailed
from krylane.inputs.checks import as_csr
from krylane.operators.csr import Csr
from krylane.preconditioners.base import OUT_OF_RANGE, Preconditioner
from krylane.preconditioners.hints import Hints
from krylane.preconditioners.multigrid.aggregation import storage_for
from krylane.preconditioners.multigrid.blocks import (
    Blocks,
    Transfer,
    galerkin_product,
    offsets,
)
from krylane.preconditioners.multigrid.coarsest import SolvedLevel, entries_beside, factorised
from krylane.preconditioners.multigrid.colouring import in_colours
from krylane.preconditioners.multigrid.hierarchy import Hierarchy
from krylane.preconditioners.multigrid.level import Colours, Level
from krylane.runtime import slices

#: In high-order elements at least this share of the nodes lies between two vertices or more.
_BETWEEN_VERTICES = 0.4


class LinearPart(NamedTuple):
    """The prolongator from the vertices, with their nodes and their near-null space."""

    P: Csr
    nodes: Nodes
    modes: np.ndarray | None


def linear_part(A: MatrixProperties, nodes: Nodes, modes: np.ndarray | None) -> LinearPart | None:
    """Find it, if A is of high order. How the basis writes a constant tells which kind it is."""
    if A.shorter_nested_rows < 1.5 * _BETWEEN_VERTICES * nodes.size:
        return None
    vertices = vertices_of(A.A, nodes)
    counts = np.diff(vertices.indptr)
    if A.space.mean(counts >= 2) < _BETWEEN_VERTICES:
        return None
    is_vertex = (counts == 0)[nodes.labels]
    residuals = np.empty((2, A.size))
    for constant, residual in zip((is_vertex, np.ones(A.size)), residuals, strict=True):
        A.A.apply(constant.astype(float), residual)
    residuals /= np.where(A.diagonal > 0, A.diagonal, 1.0)
    hierarchical, nodal = np.median(np.abs(A.space.sample(residuals.T, 5000)), axis=0)
    if hierarchical < nodal:
        kept = np.flatnonzero(is_vertex | _missed_vertices(A, is_vertex, residuals[0]))
        entries = np.ones(len(kept)), (kept, np.arange(len(kept)))
        halo = Halo(A.space, A.space.starts(len(kept)))
        P = Csr(as_csr("P", sp.coo_array(entries, (A.size, len(kept)))), halo)
    else:
        P, kept = _interpolation(vertices, nodes := aligned(A, nodes))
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
        block, jacobi = A.A.matrix[suspects][:, suspects], sp.diags_array(1 / diagonal)
        constant = cg(block, -diagonal * residual[suspects], M=jacobi, rtol=1e-2, maxiter=15)[0]
        missed[suspects] = np.abs(constant - 1) < 0.3
    return missed


def _interpolation(vertices: Csr, nodes: Nodes) -> tuple[Csr, np.ndarray]:
    """Give each unknown of a nodal basis the mean of its vertices; list the coarse ones too."""
    counts, halo, means = np.diff(vertices.indptr), vertices.halo, vertices.matrix
    is_kept = counts == 0
    means.data /= np.repeat(counts, counts)
    kept = np.flatnonzero(is_kept[nodes.labels])
    starts, numbers = halo.space.starts(len(kept)), np.full(halo.length * nodes.size, -1)
    numbers[nodes.places[kept]] = starts[halo.space.rank] + np.arange(len(kept))
    means += sp.diags_array(is_kept.astype(float), shape=means.shape) if halo.own else 0
    weights = means[nodes.labels].tocoo()
    columns = halo.fetch(numbers)[weights.col * nodes.size + nodes.components[weights.row]]
    found = columns >= 0  # a vertex lacks the components that are held fixed
    indptr = offsets(np.bincount(weights.row[found], minlength=len(nodes.labels)))
    return Csr.across(halo.space, starts, indptr, columns[found], weights.data[found]), kept


class HighOrder(Hierarchy):
    """Gauss–Seidel on all unknowns; then aggregation, or for a vector problem, cheap factors."""

    def __init__(
        self,
        A: MatrixProperties,
        part: LinearPart,
        hints: Hints,
        coarsen: Callable[[MatrixProperties], Preconditioner],
    ) -> None:
        super().__init__(A.size, A.A.dtype, A.space, symmetric=A.symmetric)
        self.varies, (self.order, bounds, colour) = not hints.positive, in_colours(A.A)
        self.position, magnitudes = inverse_of(self.order), np.abs(A.diagonal[self.order])
        stored, noise, self.scale = storage_for(
            magnitudes, hints.careful or hints.positive, A.space
        )
        blocks, P = Blocks.of(A.A, 1, self.order), Csr(as_csr("P", part.P.matrix[self.order]))
        transfer = Transfer(P.indptr, P.indices, P.data.astype(stored), part.P.halo)
        transfer = transfer.with_ghost_rows(blocks)
        slices.pause("preconditioner", 0.3)
        if (product := galerkin_product(blocks, transfer, transfer, 1.0)) is None:
            raise SetUpFailed(OUT_OF_RANGE)
        colours = Colours(bounds, blocks.halo.extended(colour)[A.size :])
        given = (blocks, stored, self.scale, noise * magnitudes, A.symmetric, colours)
        level = Level(*given, careful=hints.careful)
        level.connect(transfer, transfer)
        del blocks
        coarse = MatrixProperties(product.as_csr())
        finest = entries_beside(A.entries, A.space.size)
        M = factorised(coarse, finest) if part.nodes.size > 1 else None
        sizes = (coarse.global_size, coarse.entries, 1)
        self.levels += [level, SolvedLevel(M or coarsen(coarse), *sizes, stored, self.scale)]
