"""Robust losses and covariances, beside SciPy's and beside dense inverses."""

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import krylane
from benchmarks.robust_fits import FITS
from krylane import ConvergenceWarning, InputError

T = np.linspace(0, 4, 60)
Y = 2 * np.exp(-T / 2) + 0.5 + np.random.default_rng(0).normal(0, 0.03, 60) + 2 * (T * 59 % 28 < 1)
FORMS = [np.asarray, sp.csr_array, aslinearoperator]


def model(t, a, k, c):
    return a * np.exp(-k * t) + c


def jacobian(p):
    return np.c_[np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(60)]


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan"])
@pytest.mark.parametrize("form", [None, *FORMS])
def test_losses_and_covariance_agree_with_curve_fit(loss, form):
    settings = {"loss": loss, "f_scale": 0.1}
    result = krylane.least_squares(
        lambda p: model(T, *p) - Y,
        [1.5, 1, 0.7],
        jac=form and (lambda p: form(jacobian(p))),
        covariance=True,
        **settings,
    )
    tight = {"method": "trf", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    x, covariance = so.curve_fit(model, T, Y, [2, 0.5, 0.5], **tight, **settings)
    assert result.converged and result.iterations < 30
    np.testing.assert_allclose(result.x, x, rtol=1e-5)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-4)


@pytest.mark.parametrize("kind", FITS)
def test_a_large_robust_fit_and_its_sparse_covariance(kind):
    fit = FITS[kind](2400, np.random.default_rng(1))
    result = krylane.least_squares(**fit._asdict(), covariance=True)
    peer = so.least_squares(**fit._replace(x0=result.x)._asdict(), max_nfev=3)
    assert result.converged and result.iterations < 40
    assert result.fun == pytest.approx(peer.cost, rel=1e-10)
    J, entries = peer.jac, sp.coo_array(result.covariance)
    inverse = np.linalg.inv((J.T @ J).toarray()) * 2 * peer.cost / (J.shape[0] - J.shape[1])
    assert entries.nnz >= (abs(J).T @ abs(J)).nnz
    errors = np.sqrt(inverse.diagonal())
    misses = (entries.data - inverse[entries.coords]) / errors[entries.row] / errors[entries.col]
    assert np.abs(misses).max() < 1e-3


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("damp", [0, 0.5])
def test_the_covariance_of_lstsq(form, imaginary, damp):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 4)) + imaginary * rng.standard_normal((30, 4))
    b, weights = rng.standard_normal((30, 2)), np.r_[0, rng.random(29)]
    result = krylane.lstsq(form(A), b, weights=weights, damp=damp, covariance=True)
    inverse = np.linalg.inv(A.conj().T @ (weights[:, None] * A) + damp**2 * np.eye(4))
    for column, y in zip(result.columns, b.T, strict=True):
        misfit = weights @ abs(A @ column.x - y) ** 2 + damp**2 * np.linalg.norm(column.x) ** 2
        np.testing.assert_allclose(column.covariance, inverse * misfit / (29 if damp else 25))
    assert krylane.lstsq(A, b[:, 0]).covariance is None


@pytest.mark.parametrize("n", [3, 2500])
def test_unknowns_that_the_data_do_not_determine(n):
    twice = sp.vstack([sp.eye_array(n), sp.eye_array(n)], format="csc")
    A, b = sp.hstack([twice, twice[:, [1]]]), np.cos(np.arange(2 * n))
    with pytest.warns(ConvergenceWarning, match=rf"do not determine x\[1\], x\[{n}\],"):
        result = krylane.lstsq(A, b, covariance=True)
    variances = result.covariance.diagonal()
    assert np.flatnonzero(np.isinf(variances)).tolist() == [1, n]
    assert variances[0] == pytest.approx(result.fun / (n - 1))


def test_a_redundant_parameter_and_too_few_residuals():
    with pytest.warns(ConvergenceWarning, match=r"do not determine x\[0\], x\[1\],"):
        krylane.least_squares(lambda p: p[0] * p[1] * T + p[2] - Y, [1, 2, 3], covariance=True)
    with pytest.warns(ConvergenceWarning, match="more residuals"):
        assert np.isinf(krylane.lstsq(np.eye(2), [1, 2], covariance=True).covariance).all()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"loss": "hubert"}, "Did you mean 'huber'"),
        ({"f_scale": 0}, "more than zero"),
        ({"f_scale": np.nan}, "f_scale"),
        ({"covariance": "yes"}, "True or False"),
        ({"covariance": True, "jac": lambda x: aslinearoperator(sp.eye_array(2001))}, "operator"),
    ],
)
def test_bad_input(settings, cause):
    with pytest.raises(InputError, match=cause):
        krylane.least_squares(np.sin, np.ones(2001), **settings)
