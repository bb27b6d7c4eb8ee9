"""Threshold pivoting, and what is read from the factors, on matrices that static pivots fail."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import krylane
from krylane import Status
from krylane.core.interruptions import SetUpFailed
from krylane.direct import determinant
from krylane.direct.pivoted import PivotedFactors
from krylane.jit.direct import layout
from krylane.runtime import memory, slices, threads
from tests.kernels.direct.checks import backward_error, solver_of
from tests.matrices import neumann, normal, poisson


def central_convection(rows, columns, speed):
    """The matrix, and the logarithm of its determinant."""
    sides, root = (rows, columns), np.sqrt(complex(1 - speed**2))
    lines = [
        sp.diags_array([-1 - speed, 2, speed - 1], offsets=[-1, 0, 1], shape=(n, n)) for n in sides
    ]
    values = [2 + 2 * root * np.cos(np.arange(1, n + 1) * np.pi / (n + 1)) for n in sides]
    return sp.csr_array(sp.kronsum(*lines)), np.log(abs(np.add.outer(*values))).sum()


def hollow_mesh(side, kind, is_complex, dimensions=2):
    """Random couplings beside a diagonal that is a billion times smaller."""
    A = sp.csr_array(sp.tril(poisson(side, dimensions), -1))
    values = normal(A.nnz) + (1j * normal(A.nnz, seed=1) if is_complex else 0)
    A = sp.csr_array((values, A.indices, A.indptr), A.shape)
    other = {"hermitian": A.conj(), "symmetric": A, "general": A.multiply(abs(A))}[kind]
    return sp.csr_array(A + other.T + sp.diags_array(1e-9 * normal(A.shape[0], seed=2)))


def pivoted(A):
    solver = solver_of(A)
    return PivotedFactors(solver.analysis, solver.A)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", ["hermitian", "symmetric", "general"])
@pytest.mark.parametrize(("side", "dimensions"), [(6, 2), (100, 2), (18, 3)])
def test_delayed_pivots_are_stable_without_refinement(side, dimensions, kind, is_complex):
    A = hollow_mesh(side, kind, is_complex, dimensions)
    factors, B = pivoted(A), normal(A.shape[0], 5).astype(A.dtype)
    assert factors.delays > 0 or side == 6
    assert not factors.perturbed
    lower = factors.triangles[0]
    multipliers = lower.values[: lower.table[-1, layout.VALUES]]
    assert abs(multipliers).max() <= 10 * (1 + is_complex)  # sizes are compared as |re| + |im|
    for count, transposed in ((1, False), (4, False), (4, True)):
        M, X, x = A.T if transposed else A, np.empty_like(B), np.empty_like(B[:, 0])
        with threads.limited_to(count):
            factors.solve_block(B, X, transposed)
            factors.solve(B[:, 0].copy(), x, transposed)
        for b, y in ((B, X), (B[:, 0], x)):
            assert np.linalg.norm(b - M @ y) < 1e-11 * np.linalg.norm(abs(M) @ abs(y))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", ["hermitian", "symmetric", "general"])
def test_delayed_pivots_give_lapacks_determinant_and_inertia(kind, is_complex):
    A = hollow_mesh(22, kind, is_complex)
    factors = pivoted(A)
    np.testing.assert_allclose(factors.slogdet(), np.linalg.slogdet(A.toarray()), atol=1e-7)
    if kind == "hermitian":
        values = np.linalg.eigvalsh(A.toarray())
        assert factors.inertia() == ((values > 0).sum(), (values < 0).sum())


@pytest.mark.parametrize("speed", [100.0, 1e4, 1e8])
def test_central_convection_of_any_speed(speed):
    A, logarithm = central_convection(120, 131, speed)
    solver, b = solver_of(A, superlu=False), np.ones(A.shape[0])
    solver.solve(solver.A.A, b, x := np.empty_like(b), 0.0)
    assert backward_error(A, b, x) < 1e-14
    np.testing.assert_allclose(determinant.slogdet(solver), (1, logarithm), atol=1e-4, rtol=0)
    assert pivoted(A).entries < 2 * solver.analysis.entries


def test_values_that_defeat_the_old_order_get_threshold_pivoting():
    A = hollow_mesh(100, "general", False)
    old = solver_of(sp.csr_array(abs(A) + 100 * sp.eye_array(10_000)), superlu=False)
    old.factorise(once=False)
    A.data *= 10 ** (2 * normal(A.nnz, seed=3))
    solver, b = solver_of(A, superlu=False), normal(10_000)
    solver.inherit(old)
    solver.solve(solver.A.A, b, x := np.empty_like(b), 0.0)
    assert isinstance(solver.factors, PivotedFactors)
    assert backward_error(A, b, x) < 1e-14


def test_threshold_pivoting_heeds_the_memory_and_can_be_interrupted():
    solver = solver_of(hollow_mesh(36, "general", False, 3))
    analysis, shares = solver.analysis, []
    with memory.limited_to(3e7), pytest.raises(SetUpFailed, match="of memory"):
        PivotedFactors(analysis, solver.A)

    def observer(phase, share):
        if phase == "factorisation":
            shares.append(share)
        if shares and shares[-1] > 0.2:
            raise KeyboardInterrupt

    with slices.observed(observer), pytest.raises(KeyboardInterrupt):
        PivotedFactors(analysis, solver.A)
    assert shares[-1] < 0.6


def test_a_stars_zero_pivots_need_no_large_front():
    n = 50_000
    spokes = sp.csr_array(normal(n)[None, :])
    with memory.limited_to(1e8):
        star = solver_of(sp.block_array([[None, spokes], [spokes.T, None]]))
        assert determinant.inertia(star) == (1, 1, n - 1)
        assert determinant.slogdet(star) == (0, -np.inf)


def test_inertia_of_many_components():
    A = sp.kron(sp.eye_array(3000), poisson(3, 2, neumann))
    assert krylane.Solver(A).inertia() == (24_000, 0, 3000)
    assert krylane.Solver(sp.block_diag([A, -A])).inertia() == (24_000, 24_000, 6000)


def test_an_eigenvalue_that_no_pivot_shows_counts_as_zero():
    # A dimerised chain has two edge states, whose energies are about 2⁻⁵⁰⁰.
    hops = sp.diags_array(np.tile([0.5, 1.0], 500)[:-1], offsets=1)
    ladder = sp.kron(hops + hops.T, [[2.0, 1], [1, 2]])
    assert krylane.Solver(ladder).inertia() in ((998, 998, 4), (1000, 1000, 0))


@pytest.mark.parametrize("n", [100, 400])
def test_a_determinant_that_is_insensitive_survives_a_huge_inverse(n):
    A = sp.diags_array([0.1, 1.0, 1.6], offsets=[-1, 0, 1], shape=(n, n))
    values = 1 + 2 * np.sqrt(0.16) * np.cos(np.arange(1, n + 1) * np.pi / (n + 1))
    assert np.linalg.cond(A.toarray()) > 1e25
    np.testing.assert_allclose(krylane.Solver(A).slogdet(), (1, np.log(values).sum()), atol=1e-8)


@pytest.mark.parametrize("superlu", [True, False])
@pytest.mark.parametrize("kind", ["definite", "indefinite", "general"])
def test_singular_is_said_with_a_null_vector_and_only_if_b_is_out_of_reach(kind, superlu):
    L, units = poisson(25, 2, neumann), sp.diags_array(10 ** normal(625))
    A = {
        "definite": units @ L @ units,
        "indefinite": sp.block_array([[None, L @ units], [units @ L, None]]),
        "general": units @ L,
    }[kind]
    solver, b = solver_of(A, superlu=superlu), A @ normal(A.shape[0])
    solver.solve(solver.A.A, b, x := np.empty_like(b), 0.0)
    assert np.linalg.norm(b - A @ x) < 1e-12 * np.linalg.norm(b)
    with pytest.raises(SetUpFailed, match="a vector z") as failure:
        solver.solve(solver.A.A, np.ones_like(b), x, 0.0)
    assert failure.value.stop.status is Status.SINGULAR
    assert determinant.slogdet(solver) == (0, -np.inf)


@pytest.mark.parametrize("superlu", [True, False])
def test_a_nearly_singular_matrix_is_solved_better_than_by_superlu(superlu):
    A = sp.csr_array(poisson(30, 2, neumann) + 2.0**-40 * sp.eye_array(900))
    solver, b = solver_of(A, superlu=superlu), np.ones(900)
    solver.solve(solver.A.A, b, x := np.empty_like(b), 0.0)
    assert abs(x * 2.0**-40 - 1).max() < 1e-10 < abs(splu(A.tocsc()).solve(b) * 2.0**-40 - 1).max()
