import re

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsmr

import krylane
from benchmarks.fitting import fixed_effects
from krylane import InputError, Status
from krylane.operators import dense
from tests import corpus
from tests.marks import may_fall_short
from tests.matrices import assert_near, normal

both_methods = pytest.mark.parametrize("method", ["lsmr", "cgls"])


def design(m, n, decades=0.0, imaginary=0):
    rng = np.random.default_rng(0)
    A = sp.random_array((m, n), density=0.3, rng=rng, data_sampler=lambda size: normal(size))
    A = A + imaginary * sp.random_array((m, n), density=0.3, rng=rng) if imaginary else A
    return sp.csr_array(A @ sp.diags_array(np.logspace(-decades, decades, n)))


@both_methods
@pytest.mark.parametrize("wrap", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("shape", [(120, 40), (40, 120)])
@pytest.mark.parametrize("damp", [0.0, 0.7])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_weights_and_damping_match_the_dense_least_norm_answer(
    method, wrap, shape, damp, imaginary
):
    A, b, weights = design(*shape, 0.7, imaginary), normal(shape[0]), normal(shape[0], seed=2) ** 2
    weights[:3] = 0
    result = krylane.lstsq(wrap(A), b, damp=damp, weights=weights, method=method, rtol=1e-12)
    stacked = np.vstack([weights[:, None] ** 0.5 * A.toarray(), damp * np.eye(shape[1])])
    padded = np.r_[weights**0.5 * b, np.zeros(shape[1])]
    assert result.converged
    assert_near(result.x, np.linalg.lstsq(stacked, padded)[0], 1e-6)
    gradient = stacked.conj().T @ (padded - stacked @ result.x)
    assert np.linalg.norm(gradient) <= 1.01e-12 * np.linalg.norm(stacked.conj().T @ padded)
    assert result.fun == pytest.approx(np.linalg.norm(padded - stacked @ result.x) ** 2 / 2)


@both_methods
@may_fall_short
def test_column_scaling_pays(method):
    A, b = design(1500, 600, 2), normal(1500)
    scaled = krylane.lstsq(A, b, method=method)
    plain = krylane.lstsq(A, b, method=method, preconditioner="none", max_iterations=300)
    assert (scaled.converged, scaled.preconditioner, plain.converged) == (True, "jacobi", False)
    assert scaled.iterations < 80


@both_methods
@pytest.mark.parametrize(("a", "c"), [(1e-150, 1), (1e150, 1), (1, 1e150), (1e-100, 1e-100)])
def test_units_do_not_matter(method, a, c):
    A, b = design(100, 30, 1), normal(100)
    plain, result = (krylane.lstsq(p * A, q * b, method=method) for p, q in ((1, 1), (a, c)))
    assert (result.status, result.iterations) == (Status.CONVERGED, plain.iterations)
    assert_near(result.x * a / c, plain.x, 1e-7)


@both_methods
@may_fall_short
def test_nothing_to_do_and_limits(method):
    A, b = design(100, 30), normal(100)
    for matrix, rhs in ((A, 0 * b), (0 * A, b), (np.ones((0, 3)), []), (np.ones((3, 0)), b[:3])):
        result = krylane.lstsq(matrix, rhs, method=method)
        assert (result.converged, result.iterations, result.x.any()) == (True, 0, False)
    exact = np.linalg.lstsq(A.toarray(), b)[0]
    assert krylane.lstsq(A, b, x0=exact, method=method).iterations == 0
    cut = krylane.lstsq(A, b, method=method, max_iterations=3)
    assert cut.status is Status.MAX_ITERATIONS
    assert cut.residual_norm == pytest.approx(np.linalg.norm(A.T @ (b - A @ cut.x)))
    endless = krylane.lstsq(A, b, method=method, rtol=0)
    assert (endless.status, endless.iterations < 300) == (Status.ROUNDING_LIMIT, True)
    assert_near(endless.x, exact, 1e-13)


@both_methods
@pytest.mark.parametrize(("m", "n", "rank"), [(200, 50, 20), (50, 200, 20), (900, 700, 300)])
@pytest.mark.parametrize("consistent", [False, True])
@may_fall_short
def test_dependent_columns_do_not_blow_up_past_rounding(method, m, n, rank, consistent):
    A = normal(m, rank) @ normal(rank, n, seed=1)
    b = A @ normal(n, seed=2) if consistent else normal(m, seed=2)
    result = krylane.lstsq(A, b, method=method, rtol=0)
    assert result.status is Status.ROUNDING_LIMIT
    assert_near(result.x, np.linalg.lstsq(A, b)[0], 1e-9)


def dense_answer(A, b, damp=0.0):
    A = A.toarray() if sp.issparse(A) else A
    stacked = np.vstack([A, damp * np.eye(A.shape[1])])
    return np.linalg.lstsq(stacked, np.r_[b, np.zeros(A.shape[1])], rcond=1e-13)[0]


def plans(result):
    return [(attempt.method, attempt.preconditioner) for attempt in result.attempts]


def graded(m, n, decades, imaginary=0):
    U, V = (np.linalg.qr(normal(k, n) + imaginary * normal(k, n, seed=1))[0] for k in (m, n))
    return U * np.logspace(0, -decades, n) @ V.conj().T


def smoothing(n, order, weight):
    """Differences of this order, and a weak pull on every hundredth unknown."""
    D = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return sp.vstack([D, weight * sp.eye_array(n, format="csr")[::100]], format="csr")


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize(("decades", "method"), [(1, "cholesky"), (4, "cholesky"), (9, "svd")])
def test_dense_plans_are_as_accurate_as_qr(decades, method, imaginary):
    A, x = graded(600, 80, decades, imaginary), normal(80)
    result = krylane.lstsq(A, A @ x)
    assert (result.converged, result.method) == (True, method)
    assert_near(result.x, x, 10.0**decades * 1e-15)


@pytest.mark.parametrize("shape", [(30, 8), (400, 90), (90, 400), (8, 30)])
@pytest.mark.parametrize("damp", [0.0, 0.7])
def test_dense_plans_take_weights_damping_and_a_complex_b(shape, damp):
    A, roots = normal(*shape) * np.logspace(-1, 1, shape[1]), np.arange(shape[0]) % 3
    b = normal(shape[0], seed=1) + 1j * normal(shape[0], seed=2)
    result = krylane.lstsq(A, b, weights=roots**2, damp=damp, rtol=1e-11)
    assert result.converged
    assert_near(result.x, dense_answer(roots[:, None] * A, roots * b, damp), 1e-7)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize(("m", "n", "rank"), [(20, 6, 4), (500, 120, 117), (500, 120, 60)])
def test_dependent_columns_of_unlike_size_get_the_least_norm(form, m, n, rank):
    A = normal(m, rank) @ normal(rank, n, seed=1) * np.logspace(-1, 1, n)
    b, x0 = normal(m, seed=2), normal(n, seed=3)
    result = krylane.lstsq(form(A), b)
    assert result.converged
    assert_near(result.x, dense_answer(A, b), 1e-7)
    assert_near(krylane.lstsq(form(A), b, x0=x0).x, x0 + dense_answer(A, b - A @ x0), 1e-7)


def test_weakly_linked_fixed_effects_go_to_multigrid():
    A = fixed_effects(np.random.default_rng(0), 8000, 400, reach=3)
    result = krylane.lstsq(A, b := normal(A.shape[0]))
    assert plans(result) == [("lsmr", "jacobi"), ("cgls", "amg")] and result.iterations < 60
    assert result.converged
    assert_near(result.x, lsmr(A, b, atol=1e-14, btol=1e-14, conlim=0, maxiter=10**5)[0], 1e-5)


@pytest.mark.parametrize("variant", ["plain", "dense row", "dependent", "complex"])
def test_a_slow_sparse_fit_goes_to_factors(variant):
    A = smoothing(700, 2, 1.0)
    if variant == "dense row":
        A = sp.vstack([A, sp.csr_array(np.ones((1, 700)))], format="csr")
    elif variant == "dependent":
        A = sp.hstack([A, 9 * A[:, [5]] + A[:, [300]]], format="csr")
    b = normal(A.shape[0]) * (1 + 1j if variant == "complex" else 1)
    result = krylane.lstsq(A, b)
    assert result.converged and ("cgls", "cholesky") in plans(result) and result.iterations < 150
    assert_near(result.x, dense_answer(A, b), 1e-7)


@pytest.mark.parametrize("order", [1, 2])
@may_fall_short
def test_a_singular_fit_keeps_the_least_norm_past_rounding(order):
    A = sp.vstack([smoothing(600, order, 0.0)] * 2, format="csr")
    result = krylane.lstsq(A, b := normal(A.shape[0]), rtol=0)
    assert result.status is Status.ROUNDING_LIMIT
    assert_near(result.x, dense_answer(A, b), 1e-8)


@may_fall_short
def test_beyond_the_normal_equations_comes_the_augmented_system():
    A = smoothing(1500, 5, 1.0)
    result = krylane.lstsq(A, b := normal(A.shape[0]))
    exact = dense_answer(A, b)
    assert ("augmented", "none") in plans(result)
    assert_near(result.x, exact, 1e-5)


@may_fall_short
def test_a_limit_within_a_set_up_keeps_the_iterate():
    A, seen = smoothing(700, 2, 1.0), []
    b = normal(A.shape[0])
    switch = krylane.lstsq(A, b).attempts[0].iterations
    result = krylane.lstsq(A, b, callback=lambda step: seen.append(1) or step.iteration == switch)
    assert (result.status, result.iterations) == (Status.STOPPED_BY_CALLBACK, len(seen) - 1)
    assert result.fun == pytest.approx(np.linalg.norm(b - A @ result.x) ** 2 / 2)
    assert result.fun < b @ b / 4


def test_several_right_hand_sides():
    A, b = design(100, 30), normal(100, 3)
    assert_near(krylane.lstsq(A, b).x, np.linalg.lstsq(A.toarray(), b)[0], 1e-7)


def test_bad_input_is_named():
    A, b = design(10, 3), np.ones(10)
    with pytest.raises(InputError, match=r"weights\[0\] is negative"):
        krylane.lstsq(A, b, weights=-b)
    with pytest.raises(InputError, match="too small for double"):
        krylane.lstsq(1e-165 * A, 1e-165 * b)
    with pytest.raises(InputError, match="damp must be"):
        krylane.lstsq(A, b, damp=-1)
    with pytest.raises(InputError, match="no rmatvec"):
        krylane.lstsq(LinearOperator(A.shape, A.__matmul__), b)


@both_methods
@pytest.mark.parametrize("path", corpus.files("least-squares"))
@may_fall_short
def test_published_problems_match_a_dense_solution(path, method):
    A, supplied = krylane.read_matrix(path), corpus.right_hand_side(path)
    if A.shape[1] > 2000:
        A = A[:, ::3]  # keeps the dense solution quick; the service's tests take it whole
    b = krylane.read_vector(supplied) if supplied else normal(A.shape[0])
    result = krylane.lstsq(A, b, method=method, rtol=1e-12)
    assert_near(result.x, np.linalg.lstsq(A.toarray(), b, rcond=1e-10)[0], 1e-4)


@pytest.mark.parametrize("path", [p for p in corpus.files("nist") if "nonlinear" not in str(p)])
@may_fall_short
def test_certified_regressions_are_as_accurate_as_a_dense_solver(path):
    text = path.read_text()
    terms = re.findall(r"^\s*B(\d+)\s+(\S+)", text, re.MULTILINE)
    powers, certified = np.array(terms, float).T
    y, *columns = np.loadtxt(text.splitlines()[60:]).T
    X = (
        columns[0][:, None] ** powers
        if len(columns) == 1
        else np.c_[y * 0 + 1, np.array(columns).T]
    )
    ours, dense = krylane.lstsq(X, y, rtol=0).x, np.linalg.lstsq(X, y)[0]
    error, dense_error = (np.abs(x / certified - 1).max() for x in (ours, dense))
    assert error <= 2 * max(dense_error, 1e-15)  # both are rounding errors, equal only in size


@pytest.mark.parametrize("n", [1, 7, 33, 100])
def test_the_gram_matrix_of_a_tall_array(n, monkeypatch):
    monkeypatch.setattr(dense, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(dense, "_SLICE", 700 * n * n)
    rng = np.random.default_rng(n)
    X, weights, columns = rng.normal(size=(1501, n)), rng.random(1501), np.arange(0, n, 3)
    np.testing.assert_allclose(dense.Dense(X).gram(None), X.T @ X, atol=1e-10)
    part = X[:, columns]
    np.testing.assert_allclose(
        dense.Dense(X).gram(weights, columns), weights * part.T @ part, atol=1e-10
    )


@pytest.mark.parametrize("seed", range(20))
def test_least_norm_for_a_signed_graph_with_any_cycles(seed):
    rng = np.random.default_rng(seed)
    ends = np.array([rng.choice(150, 2, replace=False) for _ in range(400)])
    signs = rng.choice([-1.0, 1.0], 150)
    values = signs[ends] * [1, -1] * rng.uniform(1, 30, (400, 1))
    values[: seed % 2, 0] *= -1  # which leaves no signs that make it a Laplacian
    A = sp.csr_array((values.ravel(), ends.ravel(), np.arange(0, 801, 2)), (400, 150))
    b = rng.standard_normal(400)
    result = krylane.lstsq(A, b, preconditioner="jacobi", rtol=1e-12)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A.toarray(), b, rcond=1e-10)[0], atol=1e-8)
