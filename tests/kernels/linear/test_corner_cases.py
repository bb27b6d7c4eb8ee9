"""Features of `solve` where they meet: probing, approximations, small fields and null spaces."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu, spsolve

import krylane
from benchmarks import matrix_free
from krylane import ConvergenceWarning
from tests.matrices import normal, poisson
from tests.operators import Counted

SIDE = 50
SIZE = SIDE**2


def error(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def neumann():
    A = poisson(SIDE)
    return sp.csr_array(A - sp.diags_array(A @ np.ones(SIZE)))


def small_source():
    A, b = poisson(SIDE), normal(SIZE)
    return sp.block_diag([A + 0.01 * sp.eye_array(SIZE), A], "csr"), np.r_[b, 1e-10 * b]


def small_rows():
    A, b = poisson(SIDE), normal(SIZE)
    return sp.block_diag([A + sp.eye_array(SIZE), 1e-10 * A], "csr"), np.r_[b, 1e-10 * b]


def penalties():
    springs = np.where(np.arange(SIZE) < SIDE, 1e30, 0.0)
    return sp.csr_array(neumann() + sp.diags_array(springs)), (1 + springs) * normal(SIZE)


@pytest.mark.parametrize("preconditioner", ["jacobi", "amg"])
@pytest.mark.parametrize("problem", [small_source, small_rows, penalties])
def test_a_probed_operator_is_solved_field_by_field(problem, preconditioner):
    A, b = problem()
    result = krylane.solve(Counted(A), b, sparsity=A, preconditioner=preconditioner)
    assert result.converged
    for x, exact in zip(np.split(result.x, 2), np.split(spsolve(A.tocsc(), b), 2), strict=True):
        assert error(x, exact) < 1e-6


@pytest.mark.parametrize("side", [20, 24, 32, 50])
def test_cg_with_exact_factors_stops_soon_at_rounding(side):
    A, b = poisson(side), np.ones(side**2)
    factors = splu(A.tocsc())
    own = LinearOperator(A.shape, factors.solve, dtype=float)
    for given, options in ((Counted(A), {"sparsity": A}), (A, {"preconditioner": own})):
        with pytest.warns(ConvergenceWarning, match="Rounding"):
            result = krylane.solve(given, b, rtol=0, **options)
        assert (result.method, result.iterations <= 8) == ("cg", True)
        assert error(result.x, factors.solve(b)) < 1e-12


def test_an_approximation_is_factorised_where_that_saves_products():
    given = matrix_free.hessian_source_inversion()
    A, b = given["operator"], given["b"]
    result = krylane.solve(box := Counted(A), b, approximation=given["approx"])
    assert np.linalg.norm(b - A @ result.x) <= 1e-8 * np.linalg.norm(b)
    assert (result.preconditioner, box.products <= 30) == ("direct", True)


def least_norm(A, b):
    """Solve a Neumann problem for the part of b that is within reach."""
    x = np.r_[0.0, spsolve(A[1:, 1:].tocsc(), (b - b.mean())[1:])]
    return x - x.mean()


@pytest.mark.parametrize("preconditioner", ["auto", "amg"])
def test_an_operator_shares_the_null_space_of_its_approximation(preconditioner):
    A, b = neumann(), 1 + normal(SIZE)
    solver = krylane.Solver(Counted(3 * A), approximation=A, preconditioner=preconditioner)
    with pytest.warns(ConvergenceWarning, match="null space"):
        result = solver.solve(b)
    assert (result.status, result.iterations < 20) == ("inconsistent", True)
    assert error(result.x, least_norm(3 * A, b)) < 1e-6
    solver.update(Counted(regular := A + 1e-4 * sp.eye_array(SIZE)))
    assert error(solver.solve(b).x, spsolve(regular.tocsc(), b)) < 1e-6


@pytest.mark.parametrize("preconditioner", ["auto", "amg"])
def test_the_preconditioner_of_a_neumann_problem_is_symmetric(preconditioner):
    M = krylane.Solver(neumann(), preconditioner=preconditioner).preconditioner()
    V = 1 + normal(SIZE, 4)
    gram = V.T @ (M @ V)
    assert error(gram, gram.T) < 1e-6
    assert np.linalg.eigvalsh(gram).min() > 0


def test_a_failed_plan_does_not_make_a_solver_forget_a_probed_null_space():
    A, b = neumann(), 1 + normal(SIZE)
    solver = krylane.Solver(box := Counted(A), sparsity=A)
    box._matmat = lambda X: np.full_like(X, np.nan)
    with pytest.warns(ConvergenceWarning):
        solver.solve(b)
    del box._matmat
    with pytest.warns(ConvergenceWarning, match="null space"):
        assert error(solver.solve(b).x, least_norm(A, b)) < 1e-6


def test_a_kept_solver_refines_only_as_far_as_it_is_asked_to():
    A, b = poisson(SIDE), normal(SIZE)
    exact, solver = spsolve(A.tocsc(), b), krylane.Solver(A, rtol=1e-2)
    result = solver.solve(b, rtol=1e-13)
    assert (result.method, result.converged) == ("direct", True)
    assert error(result.x, exact) < 1e-12
    assert solver._system.state.M.rtol > 0
    assert krylane.Solver(A, method="direct")._system.state.M.rtol == 0


@pytest.mark.parametrize("side", [10, 12, 14, 16])
def test_lstsq_has_the_least_norm_when_lsmr_resumes_after_a_preconditioner(side):
    steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    A = sp.vstack([sp.kron(steps, sp.eye_array(side)), sp.kron(sp.eye_array(side), steps)], "csr")
    b = np.random.default_rng(1).standard_normal((A.shape[0], 2))[:, 0]
    assert error(krylane.lstsq(Counted(A), b).x, np.linalg.lstsq(A.toarray(), b, 1e-12)[0]) < 1e-7
