"""All that can be worked out before any elimination, and kept for new values."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from krylane.analysis.graph import Graph, inverse_of
from krylane.analysis.matching import weighted_matching
from krylane.analysis.properties import MatrixProperties
from krylane.direct.base import LostPivot
from krylane.direct.scaling import WEAK, Equilibrated, Symmetry, scale_general, scale_symmetric
from krylane.direct.structure import Structure
from krylane.direct.tree import EliminationTree, cheapest_tree
from krylane.inputs.checks import as_csr
from krylane.jit.direct import scaling
from krylane.operators.csr import Csr


class Analysis:
    """Static pivots never leave their panel, so weak diagonal entries are provided for here.

    Where couplings are mutual, each is eliminated after or with a row that it is strongly coupled
    to. Otherwise rows are exchanged to make the diagonal large.
    """

    def __init__(
        self, A: MatrixProperties, partial: tuple[MatrixProperties, np.ndarray] | None = None
    ) -> None:
        """For a `partial` factorisation, give the part of A to eliminate, and the other unknowns.

        That raises LostPivot if rows would have to be exchanged.
        """
        self.symmetry = Symmetry.of(A)
        #: The row of A that is paired with each column, where rows are exchanged.
        self.matching: np.ndarray | None = None
        self._analysed: tuple[Csr, Equilibrated] | None = None
        scaled = self.scaled(A)
        #: The range of places in the order that are not eliminated.
        self.spared = (0, 0)
        if partial:
            inner, others = partial
            if not (ordered := _ordered(self.scaled(inner), inner.diagonal)):
                raise LostPivot
            self.structure = _with_root(*ordered, A.A, others)
            first = int(self.structure.position[others].min())
            self.spared = (first, first + len(others))
        elif ordered := _ordered(scaled, A.diagonal):
            self.structure = Structure(*ordered)
        else:
            self.matching, rows, columns = weighted_matching(A.A.without_zeros(), rounded=True)
            matched = Csr(A.A.matrix[self.matching])
            scaled = Equilibrated(matched, matched.transposed(), rows[self.matching], columns)
            graph, labels = Graph.of(matched)
            self.structure = Structure(cheapest_tree(graph), labels)
        self._analysed = (A.A, scaled)
        self.sides = 2 if self.symmetry is Symmetry.GENERAL else 1

    @property
    def entries(self) -> int:
        """Those of L and D, and of U if it differs from Lᵀ."""
        return self.sides * self.structure.entries - (self.sides - 1) * len(self.structure.order)

    @property
    def multiplications(self) -> float:
        return self.sides * self.structure.multiplications

    def was_made_for(self, A: MatrixProperties) -> bool:
        """Say whether the analysis saw these values, and not only this pattern."""
        return self._analysed is not None and self._analysed[0] is A.A

    def scaled(self, A: MatrixProperties) -> Equilibrated:
        """Scale the matrix that was analysed, or one with its pattern and symmetry."""
        if self._analysed and self.was_made_for(A):
            return self._analysed[1]
        self._analysed = None
        if self.symmetry is not Symmetry.GENERAL:
            return scale_symmetric(A)
        return scale_general(A.A if self.matching is None else Csr(A.A.matrix[self.matching]))


def _ordered(
    scaled: Equilibrated, diagonal: np.ndarray
) -> tuple[EliminationTree, np.ndarray] | None:
    """Return the tree and each unknown's node, unless rows must be exchanged first."""
    weak = scaled.weak_rows(diagonal)
    if (couplings := _mutual_couplings(scaled, weak)) is None:
        return None
    graph, labels = Graph.of(scaled.A)
    tree = cheapest_tree(graph)
    return (
        _with_partners(tree, labels, couplings, scaled.columns, weak)
        if len(weak)
        else (tree, labels)
    )


def _with_root(tree: EliminationTree, labels: np.ndarray, A: Csr, others: np.ndarray) -> Structure:
    """Extend the tree of a part of A by one last node, which stands for all the other unknowns."""
    root = len(tree.graph)
    nodes = np.full(A.shape[0], root, np.int32)
    nodes[np.setdiff1d(np.arange(len(nodes)), others, assume_unique=True)] = labels
    ones = A.with_values(np.ones(len(A.data))).matrix
    graph = Graph.of_groups(Csr(as_csr("A", ones + ones.T)), nodes, root + 1)
    order = np.append(tree.order, np.int32(root))
    return Structure(EliminationTree(graph, order, tree.ordering), nodes, apart=root)


def _mutual_couplings(scaled: Equilibrated, weak: np.ndarray) -> Csr | None:
    """Return the weak rows' entries whose mirror images exist, if each has one of some size.

    That is so in a saddle point, and where convection is differenced centrally.
    """
    if scaled.transpose is None or not len(weak):
        return scaled.A
    picked = sp.diags_array(np.bincount(weak, minlength=len(scaled.rows)).astype(float)).tocsr()
    rows, columns = picked @ scaled.A.matrix, picked @ scaled.transpose.matrix
    mutual = Csr(as_csr("A", rows.multiply(columns != 0)))
    sizes = scaled.rows[weak] * (abs(mutual.matrix) @ scaled.columns)[weak]
    return mutual if sizes.min() > WEAK else None


def _with_partners(
    tree: EliminationTree, labels: np.ndarray, couplings: Csr, scales: np.ndarray, weak: np.ndarray
) -> tuple[EliminationTree, np.ndarray]:
    """Merge each weak row's node with its partner's, unless that is strong and comes first.

    The ordering is made without regard to them, since in most saddle points few need to move.
    """
    graph, places = tree.graph, inverse_of(tree.order)
    times, partners = places[labels].astype(np.int64), np.full(len(labels), -1)
    weak = weak[np.argsort(times[weak], kind="stable")]
    preferences = times.copy()
    preferences[weak] += len(graph)
    scaling.find_partners(*couplings.arrays, scales, weak, preferences, partners)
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
