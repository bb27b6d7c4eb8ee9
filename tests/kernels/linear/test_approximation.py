"""Preconditioners that are built from another matrix than A, or used by other solvers than ours."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, bicg, cg, gmres, lobpcg, spsolve

import krylane
from krylane import InputError
from tests.matrices import assert_near, assert_solved, convection, neumann, normal, poisson, stokes

P = poisson(100)
N = P.shape[0]
#: Nine points in place of five, with the same spectrum to within a factor of two.
WIDE = sp.csr_array(P - P @ P / 16)
B = normal(N)


def with_identity_rows(A):
    held = 1.0 * (np.arange(N) % 100 == 0)
    return sp.csr_array(sp.diags_array(1 - held) @ A + sp.diags_array(held))


PAIRS = {
    "definite": (WIDE, P),
    "negative": (-WIDE, -P),
    "in other units": (1e40 * WIDE, 1e35 * P),
    "convection": (convection(100, 0.05), P),
    "both nonsymmetric": (convection(100, 1.0), convection(100, 1.3)),
    "indefinite": (P - 0.006 * sp.eye_array(N), P),
    "complex": (WIDE + 0.01j * sp.eye_array(N), P),
    "complex approximation": (WIDE, P + 0.001j * sp.eye_array(N)),
    "identity rows": (with_identity_rows(WIDE), with_identity_rows(P)),
    "singular approximation": (
        poisson(100, line=neumann) + 1e-3 * sp.eye_array(N),
        poisson(100, line=neumann),
    ),
}


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("method", ["auto", "iterative"])
@pytest.mark.parametrize("name", PAIRS)
def test_few_iterations_reach_the_answer_of_a_itself(name, method, form):
    A, near = PAIRS[name]
    result = krylane.solve(form(A), B, approximation=near, method=method)
    assert_solved(A, B, result)
    assert_near(result.x, spsolve(A.tocsc(), B), 1e-6)
    assert result.iterations < 60, result.attempts
    assert method == "auto" or result.preconditioner == "amg"


@pytest.mark.parametrize("units", [1e-9, 1, 1e9])
@pytest.mark.parametrize("gap", [1e-6, 1e-12])
def test_an_operators_small_field_is_found_from_the_approximation(gap, units):
    A = sp.block_diag([WIDE, gap * WIDE], "csr")
    near = sp.block_diag([WIDE, gap * (P + 0.02 * sp.eye_array(N))], "csr")
    result = krylane.solve(aslinearoperator(A), np.r_[B, gap * B], approximation=units * near)
    for field in np.split(result.x, 2):
        assert_near(field, spsolve(WIDE.tocsc(), B), 1e-5)


@pytest.mark.parametrize("units", [1e-9, 1, 1e9])
@pytest.mark.parametrize("penalty", [0, 1e10, 1e20])
def test_an_operator_with_penalty_rows_and_a_point_source(penalty, units):
    held = sp.diags_array(penalty * (np.arange(N) < 100), dtype=float)
    A, b = sp.csr_array(WIDE + held), held @ np.ones(N) + 10 * (np.arange(N) == 5050)
    result = krylane.solve(aslinearoperator(A), b, approximation=units * (P + held))
    assert_near(result.x, spsolve(A.tocsc(), b), 1e-5)
    assert result.iterations < 40


@pytest.mark.parametrize("name", ["jacobi", "amg", "ic", "ilu", "pyamg-rs"])
def test_a_named_preconditioner_is_built_from_it(name):
    result = krylane.solve(aslinearoperator(P), B, approximation=P, preconditioner=name)
    np.testing.assert_allclose(
        result.x, (same := krylane.solve(P, B, preconditioner=name)).x, atol=1e-5
    )
    assert (result.preconditioner, result.iterations) == (name, same.iterations)


def test_an_approximation_that_multigrid_does_not_suit_is_factorised():
    near = sp.csr_array(P @ P)
    A = near + 1e-6 * sp.diags_array(np.linspace(0, 1, N))
    result = krylane.solve(aslinearoperator(A), b := A @ B, approximation=near)
    assert_solved(A, b, result)
    assert (result.preconditioner, result.attempts[-1].iterations < 15) == ("direct", True)


def test_a_solver_keeps_its_own_copy_through_updates_transposes_and_pickles():
    near, A = convection(100, 1.3), convection(100, 1.0)
    solver = krylane.Solver(A, approximation=near, preconditioner="amg")
    built, iterations = solver._system.state.M, solver.solve(B).iterations
    near.data[:] = np.nan
    assert_solved(A.T, B, solver.solve(B, trans="T"))
    solver.update(2 * A)
    assert solver._system.state.M is built
    for each in (solver, pickle.loads(pickle.dumps(solver))):
        assert_solved(2 * A, B, result := each.solve(B))
        assert result.iterations == iterations


def test_the_determinant_is_that_of_a():
    A = poisson(20)
    got = krylane.Solver(A, approximation=A + sp.eye_array(400)).slogdet()
    assert got == pytest.approx(tuple(np.linalg.slogdet(A.toarray())))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"approximation": poisson(3)}, r"approximation has shape \(9, 9\)"),
        ({"approximation": np.nan * P}, r"approximation\[0, 0\] is nan"),
        ({"approximation": "amg"}, "approximation must hold numbers"),
        ({"approximation": LinearOperator(P.shape, P.dot)}, "give it as preconditioner"),
        ({"approximation": P, "method": "direct"}, "takes no approximation"),
        ({"approximation": P, "preconditioner": aslinearoperator(P)}, "not both"),
    ],
)
def test_a_bad_approximation_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        krylane.solve(WIDE, B, **options)


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_a_matrix_near_a_given_as_preconditioner_is_warned_of(form):
    A, b = form(poisson(6) + 0.1 * sp.eye_array(36)), np.ones(36)
    for call in (
        lambda **given: krylane.solve(A, b, **given),
        lambda **given: krylane.Solver(A, **given),
    ):
        with pytest.warns(UserWarning, match="Give it as approximation") as caught:
            call(preconditioner=poisson(6))
        assert caught[0].filename == __file__
        with warnings.catch_warnings(action="error"):
            for inverse in (sp.eye_array(36) / 4, np.linalg.inv(poisson(6).toarray())):
                call(preconditioner=inverse)
    with warnings.catch_warnings(action="error"):
        krylane.solve(form(poisson(6) / 4), b, preconditioner=sp.eye_array(36))


@pytest.mark.parametrize("options", [{}, {"preconditioner": "amg"}, {"method": "direct"}], ids=str)
@pytest.mark.parametrize("A", [P, -1e40 * P, poisson(24, 3)], ids=["plain", "scaled", "cube"])
def test_a_solvers_preconditioner_is_linear_and_symmetric_and_serves_scipy(A, options):
    M, (u, v) = krylane.Solver(A, **options).preconditioner(), normal(2, A.shape[0])
    assert_near(M @ (u + 3 * v), M @ u + 3 * (M @ v), 1e-10)
    assert u @ (M @ v) == pytest.approx(v @ (M @ u), rel=1e-8)
    assert_near(M @ np.c_[u, 1j * v], np.c_[M @ u, 1j * (M @ v)], 1e-10)
    x, info = cg(A, u, M=M, rtol=1e-9, maxiter=25)
    assert info == 0
    assert_near(x, spsolve(A.tocsc(), u), 1e-7)


@pytest.mark.parametrize(
    ("A", "options"),
    [
        (with_identity_rows(P), {"preconditioner": "amg"}),
        (convection(100, 1.0), {"preconditioner": "ilu"}),
        (stokes(40), {"preconditioner": "schur"}),
        (WIDE, {"approximation": P}),
    ],
)
def test_it_is_one_for_the_users_own_matrix(A, options):
    b, M = normal(A.shape[0]), krylane.Solver(A, **options).preconditioner()
    x, info = gmres(A, b, M=M, rtol=1e-9, restart=80, maxiter=3)
    assert info == 0
    assert_near(x, spsolve(A.tocsc(), b), 1e-6)


def test_it_has_an_adjoint_and_follows_updates():
    A = sp.csr_array(convection(30, 1.0) + 0.2j * sp.eye_array(900))
    solver, b = krylane.Solver(A, method="direct"), normal(900)
    M = solver.preconditioner()
    assert_near(A.conj().T @ (M.H @ b), b, 1e-10)
    assert bicg(A, b + 0j, M=M, maxiter=3)[1] == 0
    solver.update(2 * A)
    assert_near(2 * A @ (M @ b), b, 1e-10)


def test_it_serves_lobpcg():
    M = krylane.Solver(P, preconditioner="amg").preconditioner()
    values = lobpcg(P, normal(N, 1), M=M, largest=False, tol=1e-8, maxiter=30)[0]
    assert values[0] == pytest.approx(4 - 4 * np.cos(np.pi / 101))


def test_one_that_cannot_be_built_says_why():
    with pytest.raises(InputError, match="saddle point"):
        krylane.Solver(P, preconditioner="schur").preconditioner() @ B
