"""Block Jacobi and the incomplete factorisations, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import splu

import krylane
from krylane.analysis.matching import weighted_matching
from krylane.operators.wrapped import as_operator
from krylane.preconditioners.block_jacobi import block_jacobi
from krylane.preconditioners.ic import IncompleteCholesky
from tests.marks import may_fall_short
from tests.matrices import (
    assert_solved,
    convection,
    iterations_for_the_norm,
    normal,
    poisson,
    saddle_point,
)


def dense(M):
    columns = np.eye(M.shape[0], dtype=M.dtype)
    for column in columns:
        M.apply(column.copy(), column)
    return columns.T


def test_block_jacobi_inverts_the_blocks_and_a_shorter_last_one():
    A = normal(11, 11)
    mask = np.arange(11)[:, None] // 3 == np.arange(11) // 3
    M = block_jacobi(as_operator("A", A), 3, positive=False)
    np.testing.assert_allclose(dense(M), np.linalg.inv(A * mask), atol=1e-10)


def test_incomplete_cholesky_matches_a_on_its_pattern():
    twist = 0.1j * sp.eye_array(36, k=1)
    A = (poisson(6) + twist - twist.T).toarray()
    product = np.linalg.inv(dense(IncompleteCholesky(as_operator("A", A))))
    np.testing.assert_allclose(product[A != 0], A[A != 0], atol=1e-12)


def test_incomplete_cholesky_with_a_hub_in_the_middle():
    A = poisson(20) + np.eye(400)
    A[300, :] = A[:, 300] = -0.1
    A[300, 300], A[350, 7], A[7, 350] = 50, -0.2, -0.2
    product = np.linalg.inv(dense(IncompleteCholesky(as_operator("A", A))))
    np.testing.assert_allclose(product[A != 0], A[A != 0], atol=1e-12)


def test_incomplete_cholesky_shifts_where_it_would_break_down():
    A = np.array([[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])  # Kershaw's
    solver = krylane.Solver(A, method="cg", preconditioner="ic")
    assert_solved(A, np.ones(4), solver.solve(np.ones(4)))
    assert "shifted by 0.256" in str(solver)


@pytest.mark.parametrize("seed", range(10))
def test_the_matching_is_optimal_and_its_scales_equilibrate(seed):
    rng = np.random.default_rng(seed)
    pattern = (rng.random((40, 40)) < 0.1) | np.eye(40, dtype=bool)[rng.permutation(40)]
    A = pattern * 10 ** rng.uniform(-6, 6, (40, 40))
    rows, row_scales, column_scales = weighted_matching(as_operator("A", A))
    with np.errstate(divide="ignore"):
        best = linear_sum_assignment(-np.log(A))
    assert np.log(A[rows].diagonal()).sum() == pytest.approx(np.log(A[best]).sum())
    scaled = (row_scales[:, None] * A * column_scales)[rows]
    np.testing.assert_allclose(scaled.diagonal(), 1)
    assert scaled.max() < 1 + 1e-9


@pytest.mark.parametrize(
    "A",
    [
        convection(50, 5.0),
        saddle_point(2000, 700),
        poisson(40)[np.random.default_rng(0).permutation(1600)] * np.logspace(-8, 8, 1600),
    ],
    ids=["convection", "saddle point", "permuted and scaled"],
)
def test_threshold_lu_needs_few_iterations(A):
    b = A @ normal(A.shape[0])
    result = krylane.solve(A, b, method="gmres", preconditioner="ilu")
    assert_solved(A, b, result)
    assert iterations_for_the_norm(result) < 20


@pytest.mark.parametrize("preconditioner", ["ilu", "block-jacobi"])
@may_fall_short
def test_entries_of_an_extreme_range_give_a_status(preconditioner):
    A = sp.diags_array([1e155, 1e-155, 1, 1])
    result = krylane.solve(A, np.ones(4), preconditioner=preconditioner)
    assert result.status == "preconditioner-failed"


@pytest.mark.parametrize("shift", [0.0, 0.05, 2.0, 3.999])
def test_complete_factors_fill_in_no_more_than_scipys(shift):
    A, b = poisson(70) - shift * sp.eye_array(4900), normal(4900)
    solver = krylane.Solver(A, method="direct")
    assert_solved(A, b, solver.solve(b))
    assert solver._system.state.M.nbytes <= 1.1 * 12 * splu(A.tocsc()).nnz
