"""`LinearModel` against scikit-learn and against plain NumPy."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor
from sklearn.svm import LinearSVC

import krylane
from benchmarks import workloads
from krylane import InputError, LinearModel
from krylane.core.driver import Hooks
from krylane.core.space import Space
from krylane.optimize.minimization import solve_minimization
from krylane.options import Options
from krylane.problems import LOSSES
from tests import corpus

METHODS = pytest.mark.parametrize("method", ["auto", "newton-cg", "lbfgs"])


def plain(model, w):
    """Return f and its subgradient of least norm."""
    X, y, n = model.X, np.asarray(model.y), model.X.shape[1]
    z = X @ w[:n] + (w[n] if model.intercept else 0)
    if model.loss == "logistic":
        y = np.where(y == y.max(), 1.0, -1.0)
        values, slopes = np.logaddexp(0, -y * z), -y * expit(-y * z)
    elif model.loss == "squared-hinge":
        y = np.where(y == y.max(), 1.0, -1.0)
        values, slopes = np.maximum(0, 1 - y * z) ** 2, -2 * y * np.maximum(0, 1 - y * z)
    elif model.loss == "poisson":
        values, slopes = np.exp(z) - y * z, np.exp(z) - y
    else:
        delta = model.huber_delta if model.loss == "huber" else np.inf
        slopes = np.clip(z - y, -delta, delta)
        values = slopes * (z - y - slopes / 2)
    weights = np.ones(len(y)) if model.sample_weights is None else model.sample_weights
    w = w[:n]
    g = X.T @ (weights * slopes) + model.l2 * w
    g += np.where(w == 0, np.clip(-g, -model.l1, model.l1), model.l1 * np.sign(w))
    f = weights @ values + model.l2 * w @ w / 2 + model.l1 * np.abs(w).sum()
    return f, np.append(g, weights @ slopes) if model.intercept else g


def data(loss, m=300, n=20):
    rng = np.random.default_rng(0)
    X = sp.random_array((m, n), density=0.3, rng=rng, data_sampler=rng.standard_normal).tocsr()
    z = X @ (rng.standard_normal(n) * (np.arange(n) < 8)) / 2 + 0.5
    if loss == "poisson":
        return X, rng.poisson(np.exp(z))
    noisy = z + rng.standard_normal(m)
    return X, noisy if loss in ("squared", "huber") else np.where(noisy > 0, 4, 2)


def assert_optimal(model, result, rtol=1e-8):
    f, g = plain(model, result.x)
    assert result.converged
    assert result.fun == pytest.approx(f, rel=1e-11)
    assert np.linalg.norm(g) <= 1.01 * rtol * np.linalg.norm(plain(model, 0 * result.x)[1])


@METHODS
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("l2", "l1"), [(1, 0), (0, 0), (0, 8), (2, 3)])
@pytest.mark.parametrize("extras", [False, True])
def test_every_loss_and_penalty(method, loss, l2, l1, extras):
    weights = np.arange(300) % 3 if extras else None
    model = LinearModel(*data(loss), loss, l2, l1, extras, sample_weights=weights, huber_delta=0.5)
    assert_optimal(model, krylane.minimize(model, method=method))


@METHODS
@pytest.mark.parametrize(
    ("loss", "l2", "l1", "peer"),
    [
        ("logistic", 0, 5, LogisticRegression(C=0.2, l1_ratio=1, solver="saga", random_state=0)),
        ("logistic", 2, 0, LogisticRegression(C=0.5, solver="newton-cholesky")),
        ("squared", 6, 6, ElasticNet(alpha=12 / 300, l1_ratio=0.5)),
        ("poisson", 3, 0, PoissonRegressor(alpha=3 / 300, solver="newton-cholesky")),
        ("squared-hinge", 2, 0, LinearSVC(C=0.5, fit_intercept=False, dual=False)),
    ],
)
def test_same_coefficients_as_scikit_learn(method, loss, l2, l1, peer):
    X, y = data(loss)
    peer.set_params(tol=1e-12, max_iter=10_000).fit(X.toarray(), y)
    model = LinearModel(X, y, loss, l2, l1, peer.fit_intercept)
    w = krylane.minimize(model, method=method, rtol=1e-10).x
    np.testing.assert_allclose(w, np.append(peer.coef_, peer.intercept_)[: len(w)], atol=1e-6)
    assert (w[:20] == 0).tolist() == (peer.coef_.ravel() == 0).tolist()
    assert (w == 0).any() == (l1 > 0)


@METHODS
@pytest.mark.parametrize("path", corpus.files("glm-binary", "glm-regression"))
def test_published_data_sets(method, path):
    X, y = load_svmlight_file(path)
    loss = "logistic" if len(set(y)) == 2 else "squared"
    for model in (LinearModel(X, y, loss), LinearModel(X[:2000], y[:2000], loss, 0, 1, True)):
        assert_optimal(model, krylane.minimize(model, method=method))


@METHODS
def test_lasso_with_more_features_than_rows(method):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 200)) + rng.standard_normal((40, 1))
    model = LinearModel(X, X[:, :5].sum(axis=1) + rng.standard_normal(40), "squared", 0, 0.5)
    result = krylane.minimize(model, method=method)
    assert_optimal(model, result)
    assert np.count_nonzero(result.x) <= 40


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("l1", [0, 3])
@pytest.mark.parametrize("method", ["auto", "newton-cg", "newton"])
def test_a_dense_matrix_gives_the_sparse_answer(loss, l1, method):
    X, y = data(loss)
    l1 = 0 if method == "newton" else l1
    sparse, dense = (
        LinearModel(M, y, loss, 1, l1, True, sample_weights=np.arange(300) % 3)
        for M in (X, X.toarray())
    )
    assert_optimal(dense, result := krylane.minimize(dense, method=method))
    np.testing.assert_allclose(result.x, krylane.minimize(sparse, method="lbfgs").x, atol=1e-5)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("l2", "intercept"), [(1, False), (0.1, True), (1e-7, True)])
def test_wide_ridge_works_on_the_rows(loss, l2, intercept):
    X, y = data(loss, 60, 200)
    model = LinearModel(
        X.toarray() + 1, y, loss, l2, 0, intercept, sample_weights=np.arange(60) % 3
    )
    assert_optimal(model, result := krylane.minimize(model))
    assert l2 < 0.1 or ("hessp" not in result.evaluations and result.iterations <= 30)


@pytest.mark.parametrize("l1", [0, 50])
def test_few_correlated_features_need_one_gram_matrix(l1):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((3000, 40)) + 10 * rng.standard_normal((3000, 1))
    model = LinearModel(X, X[:, :5].sum(axis=1) + rng.standard_normal(3000), "squared", 1, l1, True)
    assert_optimal(model, result := krylane.minimize(model))
    assert result.evaluations["hess"] == 1 and sum(result.evaluations.values()) <= 5


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("m", "n", "density"), [(100, 1000, 1), (600, 3000, 0.01)])
def test_a_weak_l1_term_on_wide_data(loss, m, n, density):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, n)) * (rng.random((m, n)) < density)
    y = X[:, :10].sum(axis=1) + rng.standard_normal(m)
    if loss not in ("squared", "huber"):
        y = rng.poisson(np.exp(y / 2)) if loss == "poisson" else np.sign(y)
    l1 = (0.001 if density == 1 else 0.03) * np.abs(X.T @ y).max()
    model = LinearModel(X, y, loss, 0, l1, intercept=density < 1)
    assert_optimal(model, result := krylane.minimize(model))
    assert result.iterations <= 60 and np.count_nonzero(result.x) <= m


@METHODS
def test_bounds_together_with_l1(method):
    model = LinearModel(*data("logistic"), l1=2.0)
    result = krylane.minimize(model, bounds=(-0.1, 0.3), method=method)
    w, g = result.x, plain(model, result.x)[1]
    assert result.converged and (w.min(), w.max()) == (-0.1, 0.3)
    np.testing.assert_allclose(w, np.clip(w - g, -0.1, 0.3), atol=1e-6)
    np.testing.assert_allclose(result.bound_multipliers, g, atol=1e-6)


@METHODS
def test_a_warm_start_keeps_the_tolerance(method):
    model = LinearModel(*data("logistic"))
    cold = krylane.minimize(model, method=method)
    warm = krylane.minimize(model, cold.x, method=method)
    assert (warm.converged, warm.iterations, warm.tolerance) == (True, 0, cold.tolerance)


@pytest.mark.parametrize("x0", [None, np.ones(20)])
def test_a_large_l1_gives_zero(x0):
    result = krylane.minimize(LinearModel(*data("logistic"), l1=1e6), x0)
    assert result.converged and not result.x.any()


@METHODS
@pytest.mark.parametrize("loss", ["poisson", "huber", "squared"])
def test_large_targets(method, loss):
    X, y = data("poisson")
    model = LinearModel(X, 1e5 * y + 1e4, loss, intercept=True)
    assert_optimal(model, krylane.minimize(model, method=method))


def test_any_two_labels_and_any_form_of_matrix():
    X, y = data("logistic")
    expected = krylane.minimize(LinearModel(X, y)).x
    for matrix, labels in [
        (X.toarray().tolist(), y > 3),
        (X.tocoo(), np.where(y > 3, "yes", "no")),
        (X.tocsc(), (y - 3)[:, None]),
    ]:
        np.testing.assert_allclose(krylane.minimize(LinearModel(matrix, labels)).x, expected)


def test_threads_agree_and_repeat():
    model = LinearModel(*data("logistic", 40_000, 40), intercept=True)
    one, three, again = (krylane.minimize(model, threads=count) for count in (1, 3, 3))
    assert_optimal(model, three)
    assert three.x.tolist() == again.x.tolist()
    np.testing.assert_allclose(three.x, one.x, atol=1e-7)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"loss": "logistc"}, "Did you mean 'logistic'"),
        ({"y": [0, 1, 2]}, "more than two"),
        ({"y": [1, 1, 1]}, "one value"),
        ({"y": [0, 1]}, "length 3"),
        ({"y": [0, 1, np.nan]}, r"y\[2\]"),
        ({"y": [0, -1, 1], "loss": "poisson"}, "negative"),
        ({"X": np.eye(3) * 1j}, "real"),
        ({"l2": -1}, "l2"),
        ({"huber_delta": 0}, "huber_delta"),
        ({"intercept": "yes"}, "intercept"),
        ({"sample_weights": [1, -1, 1]}, r"sample_weights\[1\]"),
    ],
)
def test_bad_input(fields, cause):
    with pytest.raises(InputError, match=cause):
        krylane.minimize(LinearModel(**{"X": np.eye(3), "y": [0, 1, 1], **fields}))


def test_text_like_data_needs_few_passes():
    problem = workloads.build("logistic", 0.02)
    result = krylane.minimize(LinearModel(problem["A"], problem["b"]), rtol=1e-6)
    assert result.converged and sum(result.evaluations.values()) <= 30


@METHODS
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("l1", [0, 2])
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_runs_to_the_limit_of_rounding(method, loss, l1):
    model = LinearModel(*data(loss), loss, l1=l1, intercept=True)
    result = krylane.minimize(model, method=method, rtol=0)
    assert result.status is krylane.Status.ROUNDING_LIMIT and result.iterations < 300
    assert np.linalg.norm(plain(model, result.x)[1]) < 1e-11


def test_coefficients_that_sum_to_one():
    model = LinearModel(*data("squared"), "squared", l1=3.0)
    total = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}
    result = krylane.minimize(model, constraints=total, bounds=(0, None))
    w = result.x
    assert result.converged and w.sum() == pytest.approx(1) and w.min() == 0
    np.testing.assert_allclose(plain(model, w)[1][w > 0], result.multipliers[0], rtol=1e-6)


class SharedRows(Space):
    """One of two holders of the rows, each a thread."""

    def __init__(self, rank, board, barrier):
        self.rank, self.board, self.barrier = rank, board, barrier

    def gathered(self, local):
        self.board[self.rank] = np.copy(local)
        self.barrier.wait()
        values = list(self.board)
        self.barrier.wait()
        return values

    def total(self, local):
        return sum(self.gathered(local))

    def largest(self, local):
        return max(self.gathered(local))


@pytest.mark.parametrize(("method", "l1"), [("newton-cg", 0), ("lbfgs", 2), ("newton", 0)])
def test_rows_split_so_that_each_holder_sees_one_class(method, l1):
    X, y = data("logistic")
    board, barrier = [None, None], threading.Barrier(2, timeout=120)

    def fit(rank):
        mine = y == (2, 4)[rank]
        problem = krylane.Minimization(LinearModel(X[mine], y[mine], l1=l1, intercept=True))
        rows = SharedRows(rank, board, barrier)
        return solve_minimization(problem, Options(method=method), Hooks(), rows)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(fit, range(2))
    assert first.x.tolist() == second.x.tolist()
    assert_optimal(LinearModel(X, y, l1=l1, intercept=True), first)
