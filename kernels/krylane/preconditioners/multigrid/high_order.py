"""Multigrid for high-order elements, whose first coarse level is the linear elements' space."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from krylane.analysis.alignment import aligned
from krylane.analysis.nodes import Nodes, vertices_of
from krylane.analysis.properties import MatrixProperties
from krylane.core.halo import Halo
from krylane.core.interruptions import SetUpFailed
from krylane.inputs.checks import as_csr
from krylane.operators.csr import Csr
from krylane.preconditioners.base import OUT_OF_RANGE, Preconditioner
from krylane.preconditioners.hints import Hints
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
from krylane.registry.recipes import Multigrid
from krylane.runtime import slices

#: In high-order elements at least this share of the nodes lies between two vertices or more.
_BETWEEN_VERTICES = 0.4
#: Each such node's row lies within those of two vertices, less the rows that boundaries cut.
_NESTINGS = 1.5
#: The rows sampled to tell a hierarchical basis from a nodal one.
_SAMPLED_ROWS = 5000
#: A row is suspected of being a vertex if the constant leaves this residual beside its diagonal,
#: and is one if a rough solve for the constant comes this near to one there.
_SUSPECT_RESIDUAL, _NEAR_ONE = 0.1, 0.3
_ROUGH_SOLVE = {"rtol": 1e-2, "maxiter": 15}
#: The share of the set-up that is reported as done before the Galerkin product.
_SHARE_BEFORE_PRODUCT = 0.3


class LinearPart(NamedTuple):
    """The prolongator from the vertices, with their nodes and their near-null space."""

    P: Csr
    nodes: Nodes
    modes: np.ndarray | None


def linear_part(A: MatrixProperties, nodes: Nodes, modes: np.ndarray | None) -> LinearPart | None:
    """Find it, if A is of high order. How the basis writes a constant tells which kind it is."""
    if A.shorter_nested_rows < _NESTINGS * _BETWEEN_VERTICES * nodes.size:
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
    hierarchical, nodal = np.median(np.abs(A.space.sample(residuals.T, _SAMPLED_ROWS)), axis=0)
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
    suspects = np.flatnonzero(~is_vertex & (np.abs(residual) > _SUSPECT_RESIDUAL))
    missed = np.zeros(A.size, bool)
    if len(suspects):
        diagonal = A.diagonal[suspects]
        block, jacobi = A.A.matrix[suspects][:, suspects], sp.diags_array(1 / diagonal)
        constant = cg(block, -diagonal * residual[suspects], M=jacobi, **_ROUGH_SOLVE)[0]
        missed[suspects] = np.abs(constant - 1) < _NEAR_ONE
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
        recipe: Multigrid,
        coarsen: Callable[[MatrixProperties], Preconditioner],
    ) -> None:
        super().__init__(A.size, A.A.dtype, A.space, symmetric=A.symmetric)
        self.varies, (order, bounds, colour) = not hints.linear, in_colours(A.A)
        self.renumber(order)
        noise = self.choose_storage(A.diagonal, double=hints.linear or recipe.precision == "double")
        blocks, P = Blocks.of(A.A, 1, self.order), Csr(as_csr("P", part.P.matrix[self.order]))
        transfer = Transfer(P.indptr, P.indices, P.data.astype(self.stored), part.P.halo)
        transfer = transfer.with_ghost_rows(blocks)
        slices.pause("preconditioner", _SHARE_BEFORE_PRODUCT)
        if (product := galerkin_product(blocks, transfer, transfer, 1.0)) is None:
            raise SetUpFailed(OUT_OF_RANGE)
        colours = Colours(bounds, blocks.halo.extended(colour)[A.size :])
        given = (blocks, self.stored, self.scale, noise, A.symmetric, colours)
        level = Level(*given, damped=recipe.always_damped)
        level.connect(transfer, transfer)
        del blocks
        coarse = MatrixProperties(product.as_csr())
        finest = entries_beside(A.entries, A.space.size)
        M = factorised(coarse, finest) if part.nodes.size > 1 else None
        sizes = (coarse.global_size, coarse.entries, 1)
        self.levels += [level, SolvedLevel(M or coarsen(coarse), *sizes, self.stored, self.scale)]
