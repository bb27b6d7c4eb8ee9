"""Arrays as other libraries hand them over."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, spilu

import krylane
from krylane import InputError
from tests.matrices import assert_near, normal, poisson, tridiagonal


def test_a_pandas_frame_of_floats_and_dummies():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"size": normal(30), "kind": list("abc") * 10})
    X, y = pandas.get_dummies(frame), normal(30, seed=1)
    assert np.asarray(X).dtype == object
    assert_near(krylane.lstsq(X, y).x, np.linalg.lstsq(X.to_numpy(float), y)[0], 1e-6)


def test_python_numbers_of_every_kind():
    A = np.array([[Fraction(1, 2), np.False_], [True, Decimal("2.5")]], object)
    assert_near(krylane.solve(A, np.array([1j, 10**20], object)).x, [2j, 4e19 - 0.8j], 1e-8)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (None, r"b\[1\] is None"),
        ("1.5", r"b\[1\] is '1.5'"),
        (np.nan, r"b\[1\] is nan"),
        (10**400, "does not fit in double precision"),
    ],
    ids=["None", "text", "NaN", "huge"],
)
def test_objects_that_are_not_finite_numbers(entry, message):
    with pytest.raises(InputError, match=message):
        krylane.solve(np.eye(2), np.array([1.0, entry], object))


@pytest.mark.parametrize("form", ["coo", "gcxs", "dok"])
def test_pydata_sparse(form):
    sparse = pytest.importorskip("sparse")
    A, b = poisson(6), normal(36)
    given = sparse.COO.from_scipy_sparse(A).asformat(form)
    x = krylane.solve(given, sparse.COO.from_numpy(b)).x
    assert_near(x, np.linalg.solve(A.toarray(), b), 1e-7)


def test_pydata_sparse_with_a_fill_value():
    sparse = pytest.importorskip("sparse")
    with pytest.raises(InputError, match="fill value 1"):
        krylane.solve(sparse.COO.from_numpy(np.eye(2)) + 1, [1, 2])


@pytest.mark.parametrize("options", [{}, {"method": "cgls"}, {"bounds": (-9, 9)}])
def test_real_unknowns_fitted_to_complex_data(options):
    M, b = normal(12, 4) + 1j * normal(12, 4, seed=1), normal(12, seed=2) + 1j * normal(12, seed=3)
    A = LinearOperator(M.shape, M.dot, lambda y: (M.conj().T @ y).real, dtype=float)
    weights = np.arange(1.0, 13)
    x = krylane.lstsq(A, b, weights=weights, damp=2.0, **options).x
    weighted = M.conj().T * weights
    assert x.dtype == float
    assert_near(x, np.linalg.solve((weighted @ M).real + 4 * np.eye(4), (weighted @ b).real), 1e-6)


def test_a_complex_operator_declared_real_is_refused():
    M = normal(5, 2) * 1j
    with pytest.raises(InputError, match="dtype is float64, must be real"):
        krylane.lstsq(LinearOperator(M.shape, M.dot, M.conj().T.dot, dtype=float), M[:, 0])


def test_functions_and_factorisations_are_told_to_be_wrapped():
    A, b = tridiagonal(30).tocsc(), np.ones(30)
    factors = spilu(A)
    for given in ({"A": A, "preconditioner": factors}, {"A": A, "preconditioner": factors.solve}):
        with pytest.raises(InputError, match=r"preconditioner.*LinearOperator\(shape, function\)"):
            krylane.solve(b=b, **given)
    with pytest.raises(InputError, match=r"A is <.*LinearOperator"):
        krylane.solve(lambda x: A @ x, b)
    result = krylane.solve(A, b, preconditioner=LinearOperator(A.shape, factors.solve))
    assert_near(result.x, np.linalg.solve(A.toarray(), b), 1e-7)
