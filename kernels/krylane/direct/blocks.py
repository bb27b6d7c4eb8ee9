"""Block triangular matrices, of which only the diagonal blocks need factors."""

from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from krylane.analysis.properties import MatrixProperties
from krylane.core.space import Vector
from krylane.direct.base import Factorisation
from krylane.direct.transversal import largest_matching
from krylane.inputs.checks import as_csr
from krylane.jit.analysis import pattern
from krylane.operators.csr import Csr
from krylane.runtime import slices

if TYPE_CHECKING:
    from krylane.direct.solver import DirectSolver

#: With a larger share of the unknowns in one block, the others save too little.
_LARGEST_SHARE = 0.75
#: Small blocks are solved together, up to this many unknowns, to spread the cost of the Python.
_GROUPED = 1000


class BlockForm(NamedTuple):
    """Orders of rows and columns that make a matrix block lower triangular."""

    rows: np.ndarray
    columns: np.ndarray
    #: Where each diagonal block begins, and the last one ends. None if all are single entries.
    bounds: list[int] | None


def block_form(A: MatrixProperties) -> BlockForm | None:
    """Find it by a matching and the strong components, where it is of use."""
    if A.symmetric:
        return None
    graph, n = A.A.without_zeros() if A.stored_zeros else A.A, A.size
    if pattern.has_symmetric_pattern(*graph.arrays[:2], graph.indptr.copy()):
        return None
    matrix, matching = graph.with_values(np.ones(len(graph.data))).matrix, None
    if A.zero:
        if (matching := largest_matching(graph)).min() < 0:
            return None
        matrix = matrix[matching]
    count, labels = connected_components(matrix, connection="strong")
    ends = np.cumsum(sizes := np.bincount(labels))
    if sizes.max() > _LARGEST_SHARE * n or (count < n <= _GROUPED):
        return None
    # SciPy numbers a component after all that it reaches, but does not promise to.
    if (np.maximum.reduceat(labels[matrix.indices], matrix.indptr[:-1]) > labels).any():
        return None
    columns, bounds = np.argsort(labels, kind="stable").astype(np.int32), [0]
    rows = columns if matching is None else matching[columns]
    while count < n and (start := bounds[-1]) < n:
        first, last = ends.searchsorted([start, start + _GROUPED], "right")
        bounds.append(int(ends[max(first, last - 1)]))
    return BlockForm(rows, columns, bounds if count < n else None)


class Block(NamedTuple):
    span: slice
    matrix: MatrixProperties
    #: The unknowns of earlier blocks that its rows depend on, and their coefficients.
    sources: np.ndarray
    couplings: sp.csr_array


def blocks_of(A: MatrixProperties, form: BlockForm) -> list[Block]:
    assert form.bounds is not None
    matrix, blocks = A.A.matrix[form.rows][:, form.columns], []
    for start, stop in pairwise(form.bounds):
        slices.pause("ordering", start / A.size)
        rows = matrix[start:stop]
        own, before = MatrixProperties(Csr(as_csr("A", rows[:, start:stop]))), rows[:, :start]
        sources, places = np.unique(before.indices, return_inverse=True)
        couplings = sp.csr_array((before.data, places, before.indptr), (stop - start, len(sources)))
        blocks.append(Block(slice(start, stop), own, sources, couplings))
    return blocks


class BlockFactors(Factorisation):
    """Each diagonal block has a solver of its own, which chooses and checks its factors."""

    def __init__(
        self, A: MatrixProperties, form: BlockForm, parts: list[tuple[Block, "DirectSolver"]]
    ) -> None:
        self.scales, self._form, self._parts = (1 / A.row_sizes, np.ones(A.size)), form, parts
        self.nbytes = A.A.nbytes
        for block, solver in parts:
            slices.pause("factorisation", block.span.start / A.size)
            self.nbytes += solver.factorise(once=False).nbytes
        self._transposes: dict[int, Csr] = {}

    def solve(self, b: Vector, x: Vector, transposed: bool = False) -> None:
        before, after = self._form[1::-1] if transposed else self._form[:2]
        y = b[before]
        for block, solver in self._parts[:: -1 if transposed else 1]:
            own, A = y[block.span], block.matrix.A
            if transposed:
                if block.span.start not in self._transposes:
                    self._transposes[block.span.start] = A.transposed()
                solver.solve_any(self._transposes[block.span.start], own.copy(), own, True)
                y[block.sources] -= block.couplings.T @ own
            else:
                solver.solve_any(A, own - block.couplings @ y[block.sources], own, False)
        x[after] = y

    def describe(self) -> str:
        largest = max(block.matrix.size for block, _ in self._parts)
        return f"block substitution with {len(self._parts):,} blocks of up to {largest:,} unknowns"
