"""Each operator against its assembled twin."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import krylane
from krylane import InputError
from krylane.operators import Diagonal, Kronecker, KroneckerSum, LowRank, Stencil, Sum
from krylane.operators.terms import terms_of
from krylane.runtime import threads
from tests.matrices import assert_solved, normal, poisson, tridiagonal


@given(
    st.lists(st.tuples(st.integers(1, 7), st.sampled_from([1, 3, 5])), min_size=1, max_size=4),
    st.booleans(),
)
def test_a_stencil_is_a_correlation(monkeypatch, axes, periodic):
    monkeypatch.setattr(threads, "GRAIN", 5)
    grid, widths = zip(*axes, strict=True)
    weights, x, y = normal(*widths), normal(*grid, seed=1), normal(*grid, seed=2).ravel()
    stencil = Stencil(weights, grid, periodic)
    expected = scipy.ndimage.correlate(x, weights, mode="wrap" if periodic else "constant").ravel()
    with threads.limited_to(3):
        np.testing.assert_allclose(stencil @ x.ravel(), expected, atol=1e-12)
    np.testing.assert_allclose(stencil.tocsr() @ x.ravel(), expected, atol=1e-12)
    assert stencil.rmatvec(y) @ x.ravel() == pytest.approx(y @ expected)
    assert stencil.diagonal()[0] == pytest.approx((stencil @ np.eye(1, x.size)[0])[0])


P, Q, R = normal(4, 4) + 1j * normal(4, 4, seed=1), normal(3, 3, seed=2), normal(2, 5, seed=3)
d, U, V = normal(12, seed=4), normal(12, 2) * 1j, normal(12, 2, seed=5) + 1j
K, DENSE_K = Kronecker([P, sp.csr_array(Q)]), np.kron(P, Q)
LINE = Stencil([-1.5, 2, -0.5], (3,))
TWINS = {
    "diagonal": (Diagonal(d), np.diag(d)),
    "low rank": (LowRank(U, V), U @ V.conj().T),
    "rank one": (LowRank(d), np.outer(d, d)),
    "kronecker": (K, DENSE_K),
    "rectangular": (Kronecker([R.T, aslinearoperator(P), R]), np.kron(np.kron(R.T, P), R)),
    "nested": (
        Kronecker([Diagonal(d), LINE]),
        np.kron(np.diag(d), tridiagonal(3, -1.5, -0.5).toarray()),
    ),
    "kronecker sum": (KroneckerSum([P, Q]), np.kron(P, np.eye(3)) + np.kron(np.eye(4), Q)),
    "sum": (K - Diagonal(d) + sp.eye_array(12), DENSE_K - np.diag(d) + np.eye(12)),
    "product": (Diagonal(d) @ K @ Diagonal(d), d[:, None] * DENSE_K * d),
    "hollow": (
        Diagonal(d[:3]) + Stencil([1, 0, 1], 3),
        np.diag(d[:3]) + np.eye(3, k=1) + np.eye(3, k=-1),
    ),
    "summed": (sum([K, K]), 2 * DENSE_K),
    "scaled": (np.float64(2) * K * 1j / 4, 0.5j * DENSE_K),
    "transposed": (K.T, DENSE_K.T),
    "adjoint": (K.H, DENSE_K.conj().T),
}


@pytest.mark.parametrize("name", TWINS)
def test_products_adjoints_and_diagonals(name):
    operator, matrix = TWINS[name]
    np.testing.assert_allclose(operator.toarray(), matrix, atol=1e-12)
    y = normal(len(matrix)) + 1j
    np.testing.assert_allclose(aslinearoperator(operator).H @ y, matrix.conj().T @ y, atol=1e-12)
    if name != "rectangular":
        np.testing.assert_allclose(operator.diagonal(), matrix.diagonal(), atol=1e-12)


def test_solving_uses_the_diagonal():
    spread = np.logspace(0, 6, 900)
    A = Stencil([[0, -1, 0], [-1, 4, -1], [0, -1, 0]], (30, 30)) + Diagonal(spread)
    result = krylane.solve(A, b := normal(900), preconditioner="jacobi")
    assert_solved(poisson(30) + sp.diags_array(spread), b, result)
    assert (result.method, result.preconditioner, result.iterations < 40) == ("cg", "jacobi", True)
    with pytest.raises(InputError, match="needs the diagonal"):
        krylane.solve(A @ A, b, preconditioner="jacobi")
    with pytest.raises(InputError, match="needs the entries"):
        krylane.solve(A + aslinearoperator(poisson(30)), b, preconditioner="amg")


@pytest.mark.parametrize(
    "make",
    [
        lambda: Stencil([1, 2], (5,)),
        lambda: Stencil([1, 2, 1], (5, 5)),
        lambda: Stencil([1, np.nan, 1], (5,)),
        lambda: Stencil([[1]], (2**20, 2**20)),
        lambda: Diagonal(np.eye(2)),
        lambda: LowRank(np.ones((4, 2)), np.ones((4, 3))),
        lambda: Diagonal(d) + Diagonal(d[:3]),
        lambda: Diagonal(d) @ Diagonal(d[:3]),
        lambda: Diagonal(d) * Diagonal(d),
        lambda: Diagonal(d) @ d[:3],
        lambda: KroneckerSum([R]),
        lambda: Kronecker([]),
    ],
)
def test_bad_operators_are_refused(make):
    with pytest.raises(InputError):
        make()


@pytest.mark.parametrize("name", TWINS)
def test_block_products(name):
    operator, matrix = TWINS[name]
    X, Y = normal(matrix.shape[1], 3) * (1 + 2j), normal(len(matrix), 3)
    np.testing.assert_allclose(operator.matmat(X), matrix @ X, atol=1e-11)
    np.testing.assert_allclose(operator.rmatmat(Y), matrix.conj().T @ Y, atol=1e-11)
    assert (operator @ X[:, :0]).shape == (len(matrix), 0)


@pytest.mark.parametrize("name", TWINS)
def test_what_is_sparse_is_assembled(name):
    operator, matrix = TWINS[name]
    if name in ("low rank", "rank one", "rectangular"):
        with pytest.raises(InputError, match=r"LowRank is dense|no entries"):
            operator.tocsr()
    else:
        np.testing.assert_allclose(operator.tocsr().toarray(), matrix, atol=1e-12)


@pytest.mark.parametrize("name", [name for name in TWINS if name != "rectangular"])
def test_the_terms_add_up(name):
    operator, matrix = TWINS[name]
    whole = 2j * (operator + LowRank(normal(len(matrix)), normal(len(matrix), seed=1) + 1j))
    for A in (whole.T, -whole.H):
        terms = terms_of(A)
        total = sum(each.toarray() for each in (terms.low_rank, *terms.others))
        np.testing.assert_allclose(total + np.diag(terms.diagonal), A.toarray(), atol=1e-11)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.parametrize(("grid", "widths"), [((300,), (701,)), ((9, 30), (21, 45))])
def test_a_wide_stencil_is_multiplied_by_fft(grid, widths, unit, periodic):
    stencil = Stencil(normal(*widths) + unit * normal(*widths, seed=1), grid, periodic)
    matrix, X = stencil.tocsr(), normal(stencil.shape[0], 2) * 1j + 1
    assert stencil.is_wide
    np.testing.assert_allclose(stencil @ X, matrix @ X, atol=1e-11)
    np.testing.assert_allclose(stencil.rmatvec(X[:, 0].real), matrix.conj().T @ X[:, 0].real)


def test_too_many_entries_are_refused_before_they_are_made():
    with pytest.raises(InputError, match=r"takes 1e\+10 entries"):
        Stencil(np.ones(199_999), (100_000,)).tocsr()


def test_a_matvec_for_flat_vectors_is_never_given_a_column():
    flat = LinearOperator((12, 12), lambda v: d * v, lambda v: d * v, dtype=float)
    for operator in (flat, flat + flat.T):
        np.testing.assert_allclose(Sum([operator]).toarray(), np.diag(operator @ np.ones(12)))
