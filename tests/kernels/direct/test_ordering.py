"""Orderings and partitions, against counts made independently."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

from krylane.analysis.graph import Graph
from krylane.direct.tree import EliminationTree, cheapest_tree
from krylane.operators.wrapped import as_operator
from krylane.ordering import dissection
from krylane.ordering.minimum_degree import minimum_degree
from krylane.ordering.partitioning import partition
from krylane.runtime import threads
from tests.matrices import poisson


def graph_of(A):
    return Graph.of(as_operator("A", A).tidied())


def entries(tree):
    return int((tree.widths * (2 * tree.belows + tree.widths + 1)).sum()) // 2


@given(
    st.integers(0, 2**32), st.integers(1, 150), st.floats(0, 5), st.integers(1, 3), st.booleans()
)
def test_the_counts_are_those_of_a_dense_elimination(seed, n, degree, size, dissect):
    pattern = sp.random_array((n, n), density=min(1, degree / n), rng=seed) + sp.eye_array(n)
    A = sp.kron(pattern, np.ones((size, size)), "csr")
    graph, labels = graph_of(A)
    assert len(graph) <= n
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dissection, "_LEAF", 3)
        order = dissection.nested_dissection(graph) if dissect else minimum_degree(graph)
    tree = EliminationTree(graph, order, "")
    assert sorted(tree.order) == list(range(len(graph)))
    unknowns = np.argsort(np.argsort(tree.order)[labels])
    merged = labels[:, None] == labels  # equal rows are stored as one, though their columns differ
    filled = (merged @ ((A + A.T).toarray() != 0) @ merged)[unknowns][:, unknowns]
    for k in range(len(filled)):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k, k:])
    assert entries(tree) == np.tril(filled).sum()


@pytest.mark.parametrize(("A", "share"), [(poisson(150), 1.05), (poisson(28, 3), 0.85)])
def test_fill_is_near_superlus_minimum_degree_in_the_plane_and_below_it_in_space(A, share):
    theirs = splu(A.tocsc(), "MMD_AT_PLUS_A", 0, 1, options={"SymmetricMode": True}).L.nnz
    assert entries(cheapest_tree(graph_of(A)[0])) <= share * theirs


def test_dissection_is_the_same_on_any_thread_count(monkeypatch):
    monkeypatch.setattr(threads, "GRAIN", 1000)
    orders = []
    for count in (1, 2, 16):
        with threads.limited_to(count):
            orders.append(dissection.nested_dissection(graph_of(poisson(25, 3))[0]))
    assert all(np.array_equal(orders[0], order) for order in orders)


def test_dense_rows_go_last():
    border = sp.csr_array(np.ones((2, 10_000)))
    A = sp.block_array([[sp.eye_array(2), border], [border.T, poisson(100)]])
    graph, labels = graph_of(A)
    assert set(cheapest_tree(graph).order[-2:]) == set(labels[:2])


@pytest.mark.parametrize("count", [1, 2, 5, 8])
def test_parts_are_equal_and_have_short_borders(count):
    order = np.random.default_rng(0).permutation(6400)
    A = poisson(80)[order][:, order].tocoo()
    graph, nodes = graph_of(A)
    parts = partition(graph, count)[nodes]
    assert np.ptp(np.bincount(parts, minlength=count)) <= 2
    assert (parts[A.row] != parts[A.col]).sum() / 2 <= 4 * 80 * (count**0.5 - 1) * 1.3
