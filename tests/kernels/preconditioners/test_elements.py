"""Multigrid and Schur complements on finite elements, with bounds on their iterations."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp

import krylane
from krylane.preconditioners.multigrid import coarsest
from tests import elements
from tests.marks import may_fall_short
from tests.matrices import (
    assert_solved,
    convection,
    iterations_for_the_norm,
    neumann,
    normal,
    poisson,
    stokes,
)


def iterations(A, preconditioner="amg", b=None, **options):
    b = A @ normal(A.shape[0]) + np.ones(A.shape[0]) if b is None else b
    result = krylane.solve(A, b, preconditioner=preconditioner, threads=1, **options)
    assert_solved(A, b, result)
    assert result.preconditioner == preconditioner
    return iterations_for_the_norm(result)


@pytest.mark.parametrize("hierarchical", [False, True])
@pytest.mark.parametrize(("components", "cells", "most"), [(1, 8, 25), (3, 5, 45)])
@pytest.mark.parametrize("factorised", [True, False])
def test_quadratic_elements_need_no_hints(
    hierarchical, components, cells, most, factorised, monkeypatch
):
    if not factorised:
        monkeypatch.setattr(coarsest, "_MOST_ENTRIES", 0)
    A = elements.solid(cells, order=2, components=components, hierarchical=hierarchical)[0]
    for numbered in [A, elements.by_component(A)] if components == 3 else [A]:
        assert iterations(numbered) <= most * (1 if factorised else 2)


@pytest.mark.parametrize("order", [1, 2])
def test_hints_help_in_any_numbering(order):
    A, points = elements.solid(10 // order, order=order)
    modes, n = elements.rigid_body_modes(points), A.shape[0]
    unaided = iterations(A)
    aided = iterations(A, coordinates=points)
    assert aided <= unaided <= 60
    assert iterations(elements.by_component(A), coordinates=points) <= aided + 3
    # The nodes are shuffled, and those on one face may slide only along it.
    is_held = np.repeat(points[:, 1] == 0, 3) & (np.arange(n) % 3 == 1)
    for kept in (np.arange(n).reshape(-1, 3).T.ravel(), np.flatnonzero(~is_held)):
        part = sp.csr_array(A[kept][:, kept])
        assert iterations(part, near_nullspace=modes[kept]) <= iterations(part) <= 60


@pytest.mark.parametrize("kind", ["Tri", "Quad", "Tet", "Hex"])
def test_nodes_are_found_where_zeros_were_dropped(kind):
    A, size = elements.block(kind)
    order = np.arange(A.shape[0]).reshape(-1, size).T.ravel()
    told = iterations(A, block_size=size)
    assert max(iterations(A), iterations(sp.csr_array(A[order][:, order]))) <= told + 3 <= 50


@pytest.mark.parametrize("order", [1, 2])
def test_components_are_found_in_any_order(order):
    A, generator = elements.solid(10 // order, order=order)[0], np.random.default_rng(0)
    unknowns = np.arange(A.shape[0])
    # Some nodes lack a component.
    is_free = (unknowns % 3 != 1) | (unknowns > 300)
    within_nodes = generator.permuted(unknowns.reshape(-1, 3), axis=1).ravel()
    for moved in (
        within_nodes,
        generator.permutation(unknowns),
        generator.permutation(unknowns[is_free]),
    ):
        kept = np.sort(moved)
        ordered, shuffled = (iterations(sp.csr_array(A[each][:, each])) for each in (kept, moved))
        assert shuffled <= 1.6 * ordered


def test_the_smooth_vector_of_a_scaled_laplacian_helps():
    s = 100 ** np.random.default_rng(0).uniform(-1, 1, 150**2)
    A = sp.csr_array(sp.diags_array(s) @ poisson(150) @ sp.diags_array(s))
    assert iterations(A, near_nullspace=1 / s) <= iterations(A) <= 20
    signs = sp.diags_array(np.sign(normal(150**2)))
    assert iterations(signs @ A @ signs, near_nullspace=signs @ (1 / s)) <= 20


def magnetic(side, field):
    """A Laplacian with the phases of a uniform magnetic field: Hermitian."""
    links = sp.triu(poisson(side), 1, "coo").astype(complex)
    links.data *= np.exp(1j * field * (links.row // side) * (links.col == links.row + 1))
    return sp.csr_array(links + links.conj().T + 4 * sp.eye_array(side**2))


@pytest.mark.parametrize(
    ("A", "most"),
    [
        (poisson(25, 3).astype(complex), 15),
        (poisson(120) + 0.01j * sp.eye_array(120**2), 18),
        ((1 - 2j) * convection(100, 0.5), 25),
        (magnetic(120, 1e-4), 25),
    ],
    ids=["real values", "eddy currents", "turned", "magnetic"],
)
def test_complex_matrices_need_no_pyamg(A, most, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    assert iterations(sp.csr_array(A)) <= most


@pytest.mark.parametrize("kind", ["taylor-hood", "time step", "stabilised", "regularised", "darcy"])
def test_saddle_points_are_found_unasked(kind):
    A = elements.flow(kind)
    order = np.random.default_rng(0).permutation(A.shape[0])
    for K in (A, -A[order][:, order]):
        result = krylane.solve(K, b := K @ normal(len(order)), method="iterative")
        assert_solved(K, b, result)
        assert [each.preconditioner for each in result.attempts] == ["schur"]
        assert result.iterations <= 70


@pytest.mark.parametrize("viscosity", [1e-4, 1.0, 1e4])
def test_schur_iterations_do_not_depend_on_size_or_units(viscosity):
    matrices = [stokes(side, viscosity=viscosity) for side in (30, 120)]
    small, large = (iterations(A, "schur", A @ normal(A.shape[0])) for A in matrices)
    assert large <= min(small + 12, 50)


def test_schur_with_minres_and_with_negated_constraints():
    A = stokes(12, 3)
    signs = sp.diags_array(np.where(A.diagonal() == 0, -1.0, 1.0))
    assert iterations(A, "schur", method="minres") <= 130
    assert iterations(sp.csr_array(signs @ A), "schur") <= iterations(A, "schur") + 3


@may_fall_short
def test_schur_says_what_it_needs():
    result = krylane.solve(
        poisson(9, 2, neumann), np.eye(81)[0] - np.eye(81)[1], preconditioner="schur"
    )
    assert (result.status, "saddle point" in result.message) == ("preconditioner-failed", True)
