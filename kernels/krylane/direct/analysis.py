"""All that can be worked out before any elimination, and kept for new values."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from krylane.analysis.graph import Graph, inverse_of
from krylane.analysis.matching import weighted_matching
from krylane.analysis.properties import MatrixProperties
from krylane.checks import same_pattern
from krylane.direct.scaling import Scaled, Symmetry, scale_general, scale_symmetric
from krylane.direct.structure import Structure
from krylane.direct.tree import EliminationTree, cheapest_tree
from krylane.jit.direct import scaling
from krylane.operators.csr import Csr


class Analysis:
    """Pivots never leave their panel, so weak diagonal entries are provided for here.

    In a saddle point, each is eliminated after or with a row that it is strongly coupled to. In
    any other matrix, and in all if `careful`, rows are exchanged to make the diagonal large.
    """

    def __init__(self, A: MatrixProperties, *, careful: bool = False) -> None:
        self.careful, self.symmetry = careful, Symmetry.GENERAL if careful else Symmetry.of(A)
        #: The row of A that is paired with each column, where rows are exchanged.
        self.matching: np.ndarray | None = None
        self._analysed: tuple[Csr, Scaled] | None = None
        scaled = self.scaled(A)
        weak = scaled.weak_rows(A.diagonal)
        if scaled.transpose and (careful or (len(weak) and not _is_saddle_point(scaled, weak))):
            self.matching, rows, columns = weighted_matching(A.A.without_zeros())
            matched = Csr(A.A.matrix[self.matching])
            scaled, weak = (
                Scaled(matched, matched.transposed(), rows[self.matching], columns),
                weak[:0],
            )
        graph, labels = Graph.of(scaled.A)
        tree = cheapest_tree(graph)
        if len(weak):
            tree, labels = _with_partners(tree, labels, scaled, weak)
        self.structure, self._analysed = Structure(tree, labels), (A.A, scaled)
        self.sides = 2 if self.symmetry is Symmetry.GENERAL else 1

    @property
    def entries(self) -> int:
        """Those of L and D, and of U if it differs from Lᵀ."""
        return self.sides * self.structure.entries - (self.sides - 1) * len(self.structure.order)

    @property
    def multiplications(self) -> float:
        return self.sides * self.structure.multiplications

    def scaled(self, A: MatrixProperties) -> Scaled:
        """Scale the matrix that was analysed, or one with its pattern and symmetry."""
        if self._analysed and self._analysed[0] is A.A:
            return self._analysed[1]
        self._analysed = None
        if self.symmetry is not Symmetry.GENERAL:
            return scale_symmetric(A)
        return scale_general(A.A if self.matching is None else Csr(A.A.matrix[self.matching]))


def _is_saddle_point(scaled: Scaled, weak: np.ndarray) -> bool:
    assert scaled.transpose is not None
    return 2 * len(weak) < len(scaled.rows) and same_pattern(
        scaled.A.matrix, scaled.transpose.matrix
    )


def _with_partners(
    tree: EliminationTree, labels: np.ndarray, scaled: Scaled, weak: np.ndarray
) -> tuple[EliminationTree, np.ndarray]:
    """Merge each weak row's node with its partner's, unless that is strong and comes first.

    The ordering is made without regard to them, since in most saddle points few need to move.
    """
    graph, places = tree.graph, inverse_of(tree.order)
    times, partners = places[labels].astype(np.int64), np.full(len(labels), -1)
    weak = weak[np.argsort(times[weak], kind="stable")]
    preferences = times.copy()
    preferences[weak] += len(graph)
    scaling.find_partners(*scaled.A.arrays, scaled.columns, weak, preferences, partners)
    weak = weak[partners[weak] >= 0]
    weak = weak[
        (preferences[partners[weak]] > times[weak]) & (labels[partners[weak]] != labels[weak])
    ]
    if not len(weak):
        return tree, labels
    pairs = sp.coo_array(
        (np.ones(len(weak)), (labels[weak], labels[partners[weak]])), (len(graph),) * 2
    )
    count, groups = connected_components(pairs, directed=False)
    last = np.zeros(count, np.int32)
    last[groups[tree.order]] = np.arange(len(graph))
    merged = graph.contracted(groups, np.bincount(groups, graph.sizes).astype(np.int32))
    order = groups[tree.order[np.sort(last)]]
    return EliminationTree(merged, order, tree.ordering), groups[labels]
