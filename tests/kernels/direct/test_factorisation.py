"""The direct solver against dense LAPACK, and on published matrices."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import eigsh, splu

import krylane
from krylane import InputError, Status
from krylane.direct import solver as direct_solver
from tests import corpus
from tests.marks import may_fall_short
from tests.matrices import (
    assert_near,
    assert_solved,
    convection,
    neumann,
    normal,
    poisson,
    stokes,
)

pytestmark = pytest.mark.usefixtures("own_kernels")


def backward_error(A, b, x):
    return np.linalg.norm(b - A @ x) / np.linalg.norm(abs(A) @ abs(x) + abs(b))


def factors_of(solver):
    return solver._system.state.direct.factors


@pytest.mark.parametrize(
    "path", corpus.files("spd", "nonsymmetric", "sym-indefinite", "complex", "laplacian")
)
@pytest.mark.parametrize("single_from", [0, np.inf])
def test_published_matrices_are_solved_to_rounding(path, single_from, monkeypatch):
    monkeypatch.setattr(direct_solver, "SINGLE_FROM", single_from)
    A = krylane.read_matrix(path)
    if path.name.startswith(("bcspwr", "luxembourg")):  # graphs
        A = sp.diags_array(A.sum(axis=1)) - A
    b = A @ normal(A.shape[0])
    result = krylane.solve(A, b, method="direct")
    assert_solved(A, b, result)
    assert backward_error(A, b, result.x) < 1e-14


@st.composite
def matrices(draw, kinds=("definite", "hermitian", "hollow", "saddle", "symmetric", "general")):
    """A matrix of modest condition, and scales for its rows and columns."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, kind = draw(st.sampled_from([1, 2, 5, 17, 60, 200, 330])), draw(st.sampled_from(kinds))
    is_complex, density = draw(st.booleans()), draw(st.sampled_from([1, 2, 4, 12, 400])) / n
    A = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if is_complex else 0)
    A *= rng.random((n, n)) < density
    A += np.diag(rng.uniform(1, 3, n))[rng.permutation(n)]
    if kind == "definite":
        A = A @ A.conj().T + np.eye(n)
    elif kind != "general":
        A = A + (A.T if kind == "symmetric" else A.conj().T)
    if kind == "hollow":
        np.fill_diagonal(A, 0)
    if kind == "saddle":
        A[n - n // 3 :, n - n // 3 :] = 0
    values = np.linalg.svd(A, compute_uv=False)
    if not values[-1] > 1e-6 * values[0]:
        A = A + 0.37 * np.eye(n)
    rows, columns = 10 ** (draw(st.sampled_from([0, 0, 2, 20])) * rng.uniform(-1, 1, (2, n)))
    return A, rows, columns if kind == "general" else rows


@settings(max_examples=300)
@given(matrices(), st.sampled_from("NTH"), st.sampled_from([1, 3, 37]))
def test_answers_are_those_of_lapack(drawn, trans, count):
    A, rows, columns = drawn
    solver = krylane.Solver(sp.csr_array(rows[:, None] * A * columns), method="direct")
    if trans != "N":
        A, rows, columns = A.T if trans == "T" else A.conj().T, columns, rows
    B = normal(len(A), count)
    result = solver.solve(rows[:, None] * B, trans=trans)
    assert result.status in (Status.CONVERGED, Status.ROUNDING_LIMIT)
    assert_near(columns[:, None] * result.x, np.linalg.solve(A, B), 1e-11 * np.linalg.cond(A))


@settings(max_examples=200)
@given(matrices())
def test_determinants_are_those_of_lapack(drawn):
    A, rows, columns = drawn
    sign, logarithm = krylane.Solver(sp.csr_array(rows[:, None] * A * columns)).slogdet()
    expected = np.linalg.slogdet(A)
    assert sign == pytest.approx(expected[0], abs=1e-6)
    assert logarithm == pytest.approx(expected[1] + np.log(rows * columns).sum(), abs=1e-6)


@settings(max_examples=200)
@given(matrices(("definite", "hermitian", "hollow", "saddle")), st.integers(0, 3))
def test_inertia_counts_the_eigenvalues(drawn, nullity):
    A, scales, _ = drawn
    expected = np.linalg.eigvalsh(A)
    copies = np.r_[np.arange(len(A)), np.arange(nullity) % len(A)]  # each repeat is a null vector
    singular = (scales[:, None] * A * scales)[copies][:, copies]
    solver = krylane.Solver(sp.csr_array(singular), method="direct")
    assert solver.inertia() == ((expected > 0).sum(), (expected < 0).sum(), nullity)


@may_fall_short
@settings(max_examples=100)
@given(matrices())
def test_a_singular_matrix_is_named_unless_b_is_in_reach(drawn):
    A = drawn[0][np.r_[0, : len(drawn[0])]][:, np.r_[0, : len(drawn[0])]]
    b = A @ normal(len(A))
    result = krylane.solve(sp.csr_array(A), b, method="direct")
    if result.status is not Status.SINGULAR or np.allclose(A, A.conj().T):
        assert_solved(A, b, result)
    b[0] += np.linalg.norm(b)
    with pytest.warns(krylane.ConvergenceWarning):
        result = krylane.solve(sp.csr_array(A), b, method="direct")
    assert result.status in (Status.SINGULAR, Status.INCONSISTENT)


KINDS = {
    "Cholesky": poisson(24, 3),
    "indefinite": poisson(24, 3) - 1.3 * sp.eye_array(24**3),
    "complex symmetric": poisson(130) - (0.4 + 0.01j) * sp.eye_array(130**2),
    "saddle point": stokes(70),
    "LU": convection(130, 3.0),
    "matched": convection(130, 3.0)[np.random.default_rng(0).permutation(130**2)],
}


@pytest.mark.parametrize("name", KINDS)
def test_any_thread_count_repeats_its_bits(name):
    A = KINDS[name]
    b = A @ normal(A.shape[0])
    for threads in (1, 2, 16):
        first, second = (krylane.solve(A, b, method="direct", threads=threads) for _ in range(2))
        assert backward_error(A, b, first.x) < 1e-14
        np.testing.assert_array_equal(first.x, second.x)
        B = np.outer(b, np.arange(1, 41))
        X = krylane.Solver(A, method="direct", threads=threads).solve(B).x
        assert backward_error(A, B, X) < 1e-14


def test_several_python_threads_get_the_bits_of_one():
    def solve(name):
        return krylane.solve(KINDS[name], np.ones(KINDS[name].shape[0]), method="direct").x

    with ThreadPoolExecutor(6) as pool:
        for name, x in zip([*KINDS] * 2, pool.map(solve, [*KINDS] * 2), strict=True):
            np.testing.assert_array_equal(x, solve(name))


@pytest.mark.parametrize("name", KINDS)
def test_update_keeps_the_analysis(name):
    A = sp.csr_array(KINDS[name], copy=True)
    solver, b = krylane.Solver(A, method="direct"), normal(A.shape[0])
    analysis = factors_of(solver).analysis
    scales = sp.diags_array(np.random.default_rng(0).uniform(0.5, 2, len(b)))
    solver.update(A := sp.csr_array(scales @ A @ scales))
    assert backward_error(A, b, solver.solve(b).x) < 1e-14
    assert factors_of(solver).analysis is analysis


def test_update_to_values_that_the_analysis_does_not_suit():
    A, b = poisson(40), normal(1600)
    solver = krylane.Solver(A, method="direct")
    for values in (np.where(A.data > 0, 1e-30, normal(A.nnz)), normal(A.nnz), A.data):
        solver.update(new := sp.csr_array((values, A.indices, A.indptr)))
        assert backward_error(new, b, solver.solve(b).x) < 1e-14


@pytest.mark.parametrize("shift", [1.0, 1e-6, 1e-11])
def test_single_precision_is_kept_only_where_it_serves(shift, monkeypatch):
    monkeypatch.setattr(direct_solver, "SINGLE_FROM", 0)
    made, make = [], direct_solver.Factors.__init__

    def recording(self, analysis, A, dtype):
        made.append(dtype)
        make(self, analysis, A, dtype)

    monkeypatch.setattr(direct_solver.Factors, "__init__", recording)
    A = sp.block_diag([poisson(3, 2, neumann)] * 50, "csr") + shift * sp.eye_array(450)
    b = A @ normal(450)
    assert backward_error(A, b, krylane.solve(A, b, method="direct").x) < 1e-14
    assert made[0] == np.float32
    assert shift == 1e-6 or made[1:] == ([] if shift == 1 else [np.float64])


def test_the_counts_are_known_before_the_factors_and_are_exact():
    A = poisson(18, 3)
    factors = factors_of(krylane.Solver(A, method="direct"))
    analysis, order = factors.analysis, factors.structure.order
    settings = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "relax": 1}
    L = splu(sp.csc_array(A[order][:, order]), **settings).L
    below = np.diff(L.indptr) - 1.0
    # Merging supernodes stores a few zeros, and the counts include them.
    assert L.nnz <= analysis.entries <= 1.15 * L.nnz
    assert 1 <= analysis.multiplications / (below * (below + 3) / 2).sum() <= 1.1
    arrays = [factors.values, factors.pivots, factors.exchanges]
    assert 0.8 < sum(array.nbytes for array in arrays) / factors.nbytes < 1


def test_the_transpose_is_solved_with_the_same_factors():
    A, b = convection(40, 2.0) + 0.1j * sp.eye_array(1600, k=2), normal(1600)
    solver = krylane.Solver(A, method="direct")
    assert_solved(A.T, b, solver.solve(b, trans="T"))
    assert_solved(A.conj().T, b, solver.solve(b, trans="H"))
    assert solver._system._transposed.direct.factors is factors_of(solver)
    with pytest.raises(InputError, match="unknown trans 'C'"):
        solver.solve(b, trans="C")


def test_the_inverse_serves_shift_and_invert():
    A = poisson(30)
    inverse = krylane.Solver(A - 1.01 * sp.eye_array(900), method="direct").inverse()
    exact = np.linalg.eigvalsh(A.toarray())
    nearest = np.sort(exact[np.argsort(abs(exact - 1.01))[:4]])
    np.testing.assert_allclose(np.sort(eigsh(A, 4, sigma=1.01, OPinv=inverse)[0]), nearest)


def test_inertia_of_a_large_neumann_problem_and_of_a_saddle_point():
    assert krylane.Solver(-poisson(150, 2, neumann)).inertia() == (0, 150**2 - 1, 1)
    assert krylane.Solver(poisson(9, 1, neumann)).slogdet() == (0, -np.inf)
    assert krylane.Solver(stokes(40)).inertia() == (2 * 40 * 39, 40**2 - 1, 0)
    with pytest.raises(InputError, match="symmetric or Hermitian"):
        krylane.Solver(convection(5, 1.0)).inertia()


@pytest.mark.parametrize("options", [{"method": "direct"}, {"preconditioner": "amg"}])
def test_a_solver_survives_a_pickle(options):
    solver, b = krylane.Solver(poisson(40), **options), normal(1600)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solver)).solve(b).x, solver.solve(b).x)


@pytest.mark.parametrize("penalty", [1.0, 1e30])
def test_columns_are_solved_as_a_block_with_dirichlet_rows(penalty):
    A = sp.lil_array(-poisson(30))
    A[:30] = A[:30] * (penalty > 1) + penalty * sp.eye_array(30, 900)
    B = normal(900, 5) + 1j * normal(900, 5, seed=1)
    B[:30], B[:, 2] = penalty * B[:30], 0
    result = krylane.solve(A, B, method="direct")
    assert [column.iterations for column in result.columns] == [1, 1, 0, 1, 1]
    assert_near(result.x, np.linalg.solve(A.toarray(), B), 1e-12)


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (1, 1e4), (1e4, 1), (1e-5, 1e-5)])
def test_flow_needs_no_matching_whatever_the_units_of_pressure(rows, columns):
    A = stokes(30, viscosity=0.01)
    is_pressure = A.diagonal() == 0
    left, right = (sp.diags_array(np.where(is_pressure, each, 1.0)) for each in (rows, columns))
    upwind = sp.diags_array(0.3 * ~is_pressure) @ (
        sp.eye_array(len(is_pressure)) - sp.eye_array(len(is_pressure), k=-2)
    )
    A = sp.csr_array(left @ (A + upwind) @ right)
    solver, b = krylane.Solver(A, method="direct"), A @ normal(A.shape[0])
    assert backward_error(A, b, solver.solve(b).x) < 1e-14
    assert factors_of(solver).analysis.matching is None
