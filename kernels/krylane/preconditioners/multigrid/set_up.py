"""Choosing and building the multigrid that suits a matrix."""

from dataclasses import replace
from functools import partial

import numpy as np

from krylane.analysis.alignment import aligned
from krylane.analysis.nodes import Nodes, find_nodes, regular_nodes
from krylane.analysis.properties import MatrixProperties
from krylane.preconditioners.base import Preconditioner
from krylane.preconditioners.hints import Hints
from krylane.preconditioners.multigrid.aggregation import SmoothedAggregation
from krylane.preconditioners.multigrid.high_order import HighOrder, linear_part
from krylane.preconditioners.multigrid.renumbered import Renumbered
from krylane.preconditioners.multigrid.rescaled import Rescaled, smooth_vector
from krylane.preconditioners.multigrid.slivers import AroundSlivers
from krylane.registry.recipes import Multigrid


def build(A: MatrixProperties, hints: Hints, recipe: Multigrid) -> Preconditioner:
    is_real = A.A.dtype.kind != "c"
    if not (is_real and A.has_positive_diagonal and (A.has_nested_rows or regular_nodes(A))):
        return _aggregation(A, hints, recipe, hints.block_size or A.block_size)
    nodes, hints = _nodes(A, hints)
    if part := linear_part(A, nodes, hints.modes):
        coarse_hints = replace(hints, modes=part.modes)
        coarsen = partial(_by_nodes, hints=coarse_hints, recipe=recipe, nodes=part.nodes)
        return HighOrder(A, part, hints, recipe, coarsen)
    return _by_nodes(A, hints, recipe, nodes)


def scalar(A: MatrixProperties, hints: Hints, recipe: Multigrid) -> Preconditioner:
    """Build it for a matrix that is known to have one unknown a node."""
    return _aggregation(A, hints, recipe, 1)


def _nodes(A: MatrixProperties, hints: Hints) -> tuple[Nodes, Hints]:
    """Return the nodes, and the hints with the modes of coordinates in their numbering."""
    if hints.block_size is None:
        return find_nodes(A), hints
    nodes = Nodes.consecutive(A.size, hints.block_size)
    if hints.from_coordinates and hints.modes is not None:
        by_component = Nodes.by_component(A.size, hints.block_size)
        if not A.space.count(find_nodes(A).labels != by_component.labels):
            return by_component, replace(hints, modes=hints.modes[by_component.places])
    return nodes, hints


def _by_nodes(A: MatrixProperties, hints: Hints, recipe: Multigrid, nodes: Nodes) -> Preconditioner:
    nodes = aligned(A, nodes) if hints.modes is None else nodes
    places, length = nodes.places, nodes.count * nodes.size
    if nodes.size == 1 or not A.space.largest(not np.array_equal(places, np.arange(length))):
        return _aggregation(A, hints, recipe, nodes.size)

    def on_blocks(B: MatrixProperties) -> Preconditioner:
        given = np.eye(nodes.size)[nodes.components] if hints.modes is None else hints.modes
        modes = np.zeros((length, given.shape[1]), given.dtype)
        modes[places] = given
        return _aggregation(B, replace(hints, modes=modes), recipe, nodes.size)

    return Renumbered(A.A, places, length, on_blocks)


def _aggregation(
    A: MatrixProperties, hints: Hints, recipe: Multigrid, block_size: int
) -> Preconditioner:
    is_complex = A.A.dtype.kind == "c"
    block_size, modes = (1, None) if is_complex else (block_size, hints.modes)
    # Without the rotations, aggregates lose a vector problem's bending more with every level.
    lacks_modes = block_size > 1 and (modes is None or modes.shape[1] <= block_size)
    hierarchy = partial(
        SmoothedAggregation,
        symmetric=A.symmetric,
        block_size=block_size,
        reorder=A.scattered,
        recipe=recipe,
        linear=hints.linear,
        ends_early=lacks_modes,
    )
    if block_size == 1 and (vector := smooth_vector(A, hints.modes)) is not None:
        return Rescaled(A.A, A.diagonal, vector, hierarchy)
    M = hierarchy(A.A, A.diagonal, modes=modes)
    if A.symmetric and A.has_positive_diagonal and A.may_have_slivers and not is_complex:
        return AroundSlivers(M, A.A, A.diagonal)
    return M
