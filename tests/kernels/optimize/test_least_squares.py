"""Nonlinear least squares on NIST's certified problems, and `lstsq` by the optimisers."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from numpy import arctan, cos, exp, pi, sin
from scipy.optimize import least_squares, lsq_linear
from scipy.sparse.linalg import aslinearoperator

import krylane
from benchmarks.functions import broyden_tridiagonal
from krylane import InputError, Status
from tests import corpus


def enso(b, x):
    waves = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


def gauss(b, x):
    peaks = (height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:8]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


MODELS = {
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Gauss": gauss,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos": lambda b, x: b[::2] @ exp(-np.outer(b[1::2], x)),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}
NIST = [
    each
    for each in corpus.files("nist")
    if each.values[0] is None or each.values[0].parent.name == "nonlinear"
]


@pytest.mark.parametrize("path", NIST)
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("exact", [True, False], ids=["jac", "differences"])
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_nist_to_six_digits(path, start, exact):
    text = path.read_text()
    table = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)$", text, re.MULTILINE))
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    y = np.log(y) if path.stem == "Nelson" else y
    model = next(model for name, model in MODELS.items() if path.stem.startswith(name))

    def jac(b):
        return np.array([model(b + 1e-99j * unit, *x).imag for unit in np.eye(len(b))]).T * 1e99

    result = krylane.least_squares(
        lambda b: model(b, *x) - y,
        table[:, start],
        jac=jac if exact else None,
        rtol=0,
        covariance=True,
    )
    assert result.status in (Status.ROUNDING_LIMIT, Status.CONVERGED)
    np.testing.assert_allclose(result.x, table[:, 2], rtol=1e-6)
    # The residuals of Lanczos1 are rounding errors, and so is its estimate of the noise.
    rtol = 1e-2 if path.stem == "Lanczos1" else 1e-5
    np.testing.assert_allclose(np.sqrt(result.covariance.diagonal()), table[:, 3], rtol=rtol)


def chain(x):
    return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x])


def chain_jacobian(x):
    n = len(x)
    links = sp.diags_array([-20 * x[:-1], np.full(n - 1, 10.0)], offsets=[0, 1], shape=(n - 1, n))
    return sp.vstack([links, -sp.eye_array(n)])


@pytest.mark.parametrize("form", [sp.coo_array.toarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_forms_of_jacobian_and_units(form, unit):
    def fun(x):
        return unit * chain(x), form(sp.coo_array(unit * chain_jacobian(x)))

    result = krylane.least_squares(fun, np.full(40, 3.0), jac=True, rtol=1e-12)
    assert result.converged and result.iterations < 40
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_cut_short():
    result = krylane.least_squares(chain, [-1.2, 1], jac=chain_jacobian, max_iterations=3)
    r = chain(result.x)
    assert (result.status, len(result.history)) == (Status.MAX_ITERATIONS, 4)
    assert result.fun == pytest.approx(r @ r / 2)
    assert result.residual_norm == pytest.approx(np.linalg.norm(chain_jacobian(result.x).T @ r))


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_troubles_are_named():
    wrong = krylane.least_squares(lambda x: x, [1, 2], jac=lambda x: -np.eye(2))
    assert wrong.status is Status.WRONG_GRADIENT
    assert krylane.least_squares(lambda x: x * np.nan, [1]).status is Status.NOT_FINITE
    with pytest.raises(InputError, match=r"must have shape \(3, 2\)"):
        krylane.least_squares(chain, [0, 0], jac=lambda x: np.eye(2))


def test_trial_outside_the_domain_and_a_large_constant_residual():
    result = krylane.least_squares(lambda x: [np.log(100 * x[0]), 1e6], [0.5])
    assert result.converged and result.x[0] == pytest.approx(0.01)


@pytest.mark.parametrize("form", [None, np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("seed", range(4))
def test_bounds_against_scipy(form, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((30, 10)), rng.standard_normal(30)
    lower, upper = -rng.random(10) / 4, rng.random(10) / 4

    def fun(x):
        assert (lower <= x).all() and (x <= upper).all()
        return A @ np.sinh(x) - b

    jac = form and (lambda x: form(A * np.cosh(x)))
    result = krylane.least_squares(fun, np.ones(10), jac=jac, bounds=(lower, upper))
    expected = lsq_linear(A, b, (np.sinh(lower), np.sinh(upper)), method="bvls", tol=1e-14)
    assert result.converged and result.iterations < 20
    np.testing.assert_allclose(result.x, np.arcsinh(expected.x), atol=1e-7)
    assert np.sign(result.bound_multipliers).tolist() == (-expected.active_mask).tolist()


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-np.inf, 0.9)])
def test_jac_sparsity_takes_few_evaluations(bounds):
    n = 2000
    pattern = sp.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(n, n)).astype(bool)

    def fun(x):
        return broyden_tridiagonal(-1.4 * x)

    result = krylane.least_squares(
        fun, np.full(n, 0.8), jac_sparsity=pattern, bounds=(bounds[0], bounds[1] / 2)
    )
    expected = least_squares(
        fun,
        np.full(n, 0.4),
        jac_sparsity=pattern,
        bounds=(bounds[0], bounds[1] / 2),
        gtol=1e-13,
        ftol=1e-14,
        xtol=1e-14,
    )
    assert result.converged and result.evaluations["fun"] < 200
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"jac_sparsity": np.ones((3, 3))}, "jac_sparsity has 3 columns"),
        ({"jac_sparsity": np.ones((2, 2))}, "jac_sparsity has 2 rows"),
        ({"jac_sparsity": [1, 1]}, "must be a matrix"),
        ({"bounds": (1, 0)}, "no number lies"),
    ],
)
def test_bad_bounds_and_sparsity(arguments, cause):
    with pytest.raises(InputError, match=cause):
        krylane.least_squares(chain, [0, 0], **arguments)


OPTIMISERS = pytest.mark.parametrize("method", ["newton-cg", "lbfgs"])


@OPTIMISERS
@pytest.mark.parametrize("shape", [(40, 12), (12, 40)])
@pytest.mark.parametrize("damp", [0, 0.7])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_lstsq_gives_the_answer_of_least_norm(method, shape, damp, imaginary):
    rng = np.random.default_rng(0)
    A = rng.standard_normal(shape) + imaginary * rng.standard_normal(shape)
    A *= np.geomspace(0.1, 10, shape[1])
    b, weights = rng.standard_normal(shape[0]), rng.random(shape[0]) + 0.1
    result = krylane.lstsq(A, b, damp=damp, weights=weights, method=method, rtol=1e-11)
    roots = np.sqrt(weights)
    stacked = np.vstack([roots[:, None] * A, damp * np.eye(shape[1])])
    assert result.converged and result.method == method
    assert result.tolerance == pytest.approx(1e-11 * np.linalg.norm(A.conj().T @ (weights * b)))
    expected = np.linalg.lstsq(stacked, np.append(roots * b, np.zeros(shape[1])))[0]
    np.testing.assert_allclose(result.x, expected, atol=1e-7)


@OPTIMISERS
@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("bounds", [(0, np.inf), (0.1, 0.3)])
@pytest.mark.parametrize("shape", [(60, 30), (30, 45)])
def test_lstsq_with_bounds(method, form, bounds, shape):
    rng = np.random.default_rng(1)
    A = rng.standard_normal(shape) * np.geomspace(0.1, 10, shape[1])
    b = 10 * rng.standard_normal((shape[0], 2))
    result = krylane.lstsq(form(A), b, bounds=bounds, method=method, rtol=1e-10)
    assert result.converged and result.x.min() == bounds[0] and result.x.max() <= bounds[1]
    for x, column in zip(result.x.T, b.T, strict=True):
        expected = lsq_linear(A, column, bounds, method="bvls", tol=1e-14, max_iter=1000).x
        np.testing.assert_allclose(A @ x, A @ expected, atol=1e-5)


@OPTIMISERS
@pytest.mark.parametrize(("of_A", "of_b"), [(1e-150, 1), (1e150, 1), (1, 1e-150), (1, 1e150)])
def test_lstsq_in_any_units(method, of_A, of_b):
    rng = np.random.default_rng(2)
    A, b = rng.standard_normal((30, 8)), rng.standard_normal(30)
    result = krylane.lstsq(of_A * A, of_b * b, method=method)
    assert result.converged
    np.testing.assert_allclose(result.x * of_A / of_b, np.linalg.lstsq(A, b)[0], atol=1e-7)


def test_lstsq_refuses_bounds_it_cannot_take():
    with pytest.raises(InputError, match="cannot take bounds"):
        krylane.lstsq(np.eye(3), np.ones(3), bounds=(0, 1), method="lsmr")
    with pytest.raises(InputError, match="real"):
        krylane.lstsq(np.eye(3), 1j * np.ones(3), bounds=(0, 1))


@pytest.mark.parametrize("path", [p for p in corpus.files("nist") if "nonlinear" not in str(p)])
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_nist_standard_errors_of_linear_fits(path):
    text = path.read_text()
    terms = re.findall(r"^\s*B(\d+)\s+(\S+)\s+(\S+)", text, re.MULTILINE)
    powers, _, certified = np.array(terms, float).T
    y, *columns = np.loadtxt(text.splitlines()[60:]).T
    X = columns[0][:, None] ** powers if len(columns) == 1 else np.column_stack([y**0, *columns])
    errors = np.sqrt(krylane.lstsq(X, y, rtol=0, covariance=True).covariance.diagonal())
    np.testing.assert_allclose(errors, certified, rtol=1e-5, atol=0 if certified.any() else 1e-8)
