"""An answer is right field by field, or the call says that it is not."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, splu, spsolve

import krylane
from krylane import Status
from tests.fields import assert_right_by_field, diffusion, sealed, two_fields
from tests.marks import may_fall_short
from tests.matrices import (
    assert_near,
    assert_solved,
    convection,
    iterations_for_the_norm,
    normal,
    poisson,
    stokes,
)

SIDE, N = 70, 70**2
ACROSS, ALONG = np.meshgrid(*[np.linspace(0, 1, SIDE)] * 2)


@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize("coupling", ["one way", "both ways", "symmetric"])
@pytest.mark.parametrize("scale", [1e-4, 1e-9, 1e-22])
def test_a_small_field_beside_a_large_one(scale, coupling, driven):
    A, b, fields = two_fields(SIDE, scale, coupling, driven=driven)
    assert_solved(A, b, result := krylane.solve(A, b, method="iterative"))
    assert_right_by_field(A, b, result.x, fields)


def test_a_small_field_of_a_complex_system():
    A, b, fields = two_fields(SIDE, 1e-10)
    result = krylane.solve((1 + 1j) * A, 2j * b, method="iterative")
    assert result.converged
    assert_right_by_field(A, b, (result.x / (1 + 1j)).real, fields)


def test_a_small_field_that_is_cut_short_is_named():
    A, b, _ = two_fields(SIDE, 1e-10)
    enough = iterations_for_the_norm(krylane.solve(A, b, preconditioner="amg"))
    with pytest.warns(krylane.ConvergenceWarning, match="4,900 equations are on a much smaller"):
        result = krylane.solve(A, b, preconditioner="amg", max_iterations=enough)
    assert (result.status, result.residual_norm < result.tolerance) == (Status.MAX_ITERATIONS, True)


def test_scipys_forms_and_an_atol_stop_at_the_norm():
    A, b, _ = two_fields(SIDE, 1e-10)
    result = krylane.solve(A, b, preconditioner="amg", rtol=0, atol=1e-6)
    assert result.converged and result.iterations == iterations_for_the_norm(result)
    norms = []
    krylane.compat.gmres(A, b, callback=norms.append, callback_type="pr_norm", rtol=1e-3)
    assert norms[-1] <= 1e-3 < norms[-2]


@pytest.mark.parametrize("method", ["auto", "iterative"])
@pytest.mark.parametrize("spread", ["gradual", "random"])
@pytest.mark.parametrize("M", [poisson(SIDE), convection(SIDE, 1.0)], ids=["diffusion", "upwind"])
def test_rows_in_unlike_units(M, spread, method):
    exponents = (
        np.linspace(0, -14, N)
        if spread == "gradual"
        else np.random.default_rng(0).uniform(-7, 7, N)
    )
    rows, x = sp.diags_array(10**exponents), 1 + np.random.default_rng(1).random(N)
    result = krylane.solve(rows @ M, rows @ (M @ x), method=method)
    assert result.converged
    np.testing.assert_allclose(result.x, x, rtol=1e-4)


@pytest.mark.parametrize("units", [1e3, 1e10])
def test_velocity_and_pressure_in_their_own_units(units):
    S, velocities = stokes(30), 2 * 30 * 29
    is_velocity = np.arange(S.shape[0]) < velocities
    f, scales = normal(S.shape[0]) * is_velocity, np.where(is_velocity, units, 1 / units)
    result = krylane.solve(scales[:, None] * S * scales, scales * f, method="iterative")
    assert result.converged
    assert_right_by_field(S, f, scales * result.x, [is_velocity, ~is_velocity])


@pytest.mark.parametrize("preconditioner", ["auto", "amg", "jacobi", "ic"])
@pytest.mark.parametrize("start", [None, 0.5])
@pytest.mark.parametrize(("contrast", "width"), [(1e-6, 0.02), (1e-9, 0.02), (1e-9, 0.2)])
def test_cells_behind_a_tight_layer(contrast, width, start, preconditioner):
    A, b = sealed(SIDE, contrast, width)
    x0 = None if start is None else np.full(N, start)
    result = krylane.solve(A, b, method="iterative", preconditioner=preconditioner, x0=x0)
    assert result.converged
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


def test_a_cluster_that_hangs_on_a_network_by_one_weak_link():
    links = sp.block_diag([sp.random_array((3000, 3000), density=5e-3, rng=1)] * 2, "lil")
    links[0, 3000] = 1e-6
    links, ground = sp.csr_array(links + links.T), 1.0 * (np.arange(6000) < 3000)
    result = krylane.solve(sp.diags_array(links.sum(axis=1) + ground) - links, ground)
    assert (result.converged, result.preconditioner) == (True, "jacobi")
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("step", [0.01, 1.0, 100.0])
@pytest.mark.parametrize("start", ["point", "bell", "step"])
def test_a_tail_that_dies_away_is_no_field(start, step):
    distance = np.hypot(ACROSS - ACROSS[0, 35], ALONG - ALONG[35, 0])
    b = {"point": distance == 0, "bell": np.exp(-1000 * distance**2), "step": ACROSS < 0.3}[start]
    A, b = sp.eye_array(N) + step * diffusion(np.ones((SIDE, SIDE))), 1.0 * b.ravel()
    assert_solved(A, b, result := krylane.solve(A, b, method="iterative"))
    assert result.iterations == iterations_for_the_norm(result)


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("method", ["auto", "iterative", "direct"])
@pytest.mark.parametrize(
    "source", [5e-5 * np.eye(1, N, 2000)[0], 1e-7 * ACROSS.ravel()], ids=["point", "spread"]
)
def test_time_steps_from_the_last_state_follow_a_slow_source(source, method, form):
    A = sp.csr_array(sp.eye_array(N) + diffusion(np.ones((SIDE, SIDE))))
    solver = krylane.Solver(A if method == "direct" else form(A), method=method)
    state, change, factors = np.full(N, 293.15), np.zeros(N), splu(A.tocsc())
    for _ in range(10):
        state, change = solver.solve(state + source, x0=state).x, factors.solve(change + source)
    assert_near(state - 293.15, change, 1e-2)


@pytest.mark.parametrize("start", [0.0, 1.0 + 1e-10, 1e20])
def test_the_answer_of_the_factors_does_not_depend_on_the_start(start):
    A, b = convection(SIDE, 2.0), normal(N)
    x = krylane.solve(A, b, method="direct").x
    np.testing.assert_array_equal(krylane.solve(A, b, method="direct", x0=start * x).x, x)


@pytest.mark.parametrize("method", ["auto", "direct"])
@pytest.mark.parametrize("heavy", [1e6, 1e12, 1e30])
def test_a_large_diagonal_beside_a_zero_one_is_no_penalty_row(heavy, method):
    A = np.array([[1, 0, 0], [0, heavy, 1], [0, 1, 0]])
    assert krylane.inspect(A).penalty_rows == 0
    x = krylane.solve(A, [1, 2 * heavy, 1], method=method).x
    np.testing.assert_allclose(x, [1, 1, heavy], rtol=1e-12)


@pytest.mark.parametrize("penalty", [1e6, 1e10, 1e14, 1e30])
def test_a_penalty_of_any_size_leaves_the_other_unknowns_right(penalty):
    weights = penalty * (ACROSS == 0).ravel()
    A, b = sp.csr_array(poisson(SIDE) + sp.diags_array(weights)), 1e-3 + weights * ALONG.ravel()
    result = krylane.solve(A, b, method="iterative")
    assert (result.converged, result.method) == (True, "cg")
    assert_near(result.x, spsolve(A.tocsc(), b), 1e-7)


def test_rows_in_unlike_units_are_no_evidence_of_a_singular_matrix():
    A = np.tile([1.0, 1e17], 4)[:, None] * (
        np.eye(8) + 0.3 * np.eye(8, k=1) + 0.2 * np.eye(8, k=-3)
    )
    with pytest.warns(krylane.ConvergenceWarning):
        result = krylane.solve(A, np.cos(np.arange(8.0)), method="gmres", preconditioner="none")
    assert result.status is not Status.SINGULAR


@may_fall_short  # the norm of the residual cannot pass in such units
@pytest.mark.parametrize("corner", [0.0, 1.0])
def test_a_row_with_couplings_one_way_is_no_penalty_row(corner):
    B = np.eye(30) + 0.9 * np.eye(30, k=1) + corner * np.eye(30, k=-29)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        (rows, columns), x = 10 ** rng.uniform(-15, 15, (2, 30)), rng.standard_normal(30)
        result = krylane.solve(sp.csr_array(rows[:, None] * B * columns), rows * (B @ x))
        assert_near(columns * result.x, x, 1e-10)
