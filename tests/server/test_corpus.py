"""Other people's matrices and data sets, solved through a server."""

import numpy as np
import pytest
import scipy.linalg
from sklearn.linear_model import LogisticRegression, Ridge

import krylane
from krylane import LinearModel, Status
from tests import corpus


@pytest.mark.parametrize("preconditioner", ["jacobi", "pyamg-sa"])
@pytest.mark.parametrize("path", corpus.files("spd"))
@pytest.mark.filterwarnings("ignore:max-iterations:krylane.ConvergenceWarning")
def test_positive_definite_systems(client, path, preconditioner):
    A = krylane.read_matrix(path)
    b, seen = A @ np.ones(A.shape[0]), []
    options = {"method": "cg", "preconditioner": preconditioner, "max_iterations": 5000}
    result = client.solve(A, b, callback=seen.append, **options)
    residual = np.linalg.norm(b - A @ result.x)
    assert result.residual_norm == pytest.approx(residual, rel=1e-3, abs=1e-15 * np.linalg.norm(b))
    assert result.converged == (residual <= 1e-8 * np.linalg.norm(b))
    assert result.converged or (result.status, result.iterations) == (Status.MAX_ITERATIONS, 5000)
    assert result.preconditioner == preconditioner and len(seen) == result.iterations + 1


@pytest.mark.parametrize("path", corpus.files("least-squares"))
def test_least_squares_against_a_dense_solution(client, path):
    A, supplied = krylane.read_matrix(path), corpus.right_hand_side(path)
    rows, columns = A.shape
    b = krylane.read_vector(supplied) if supplied else np.random.default_rng(0).normal(size=rows)
    if columns > 1000:
        # The one large matrix is well conditioned on its range, so a dense Cholesky factor of its
        # Gram matrix, slightly shifted, refines to the answer of least norm at far less cost.
        factor = scipy.linalg.cho_factor((A.T @ A).toarray() + 1e-5 * np.eye(columns))
        dense = np.zeros(columns)
        for _ in range(5):
            dense += scipy.linalg.cho_solve(factor, A.T @ (b - A @ dense))
    else:
        dense = np.linalg.lstsq(A.toarray(), b)[0]
    # Rounding in the gradient itself reaches 3e-12 of the reference on one of these matrices.
    result = client.lstsq(A, b, rtol=1e-11, max_iterations=100_000)
    assert result.converged, result.message
    assert np.linalg.norm(result.x - dense) <= 1e-5 * np.linalg.norm(dense)


@pytest.mark.parametrize("path", corpus.files("glm-binary", "glm-regression"))
def test_linear_models_against_scikit_learn(client, path):
    X, y = krylane.read_libsvm(path)
    if len(np.unique(y)) == 2:
        loss, signs = "logistic", np.where(y == y.max(), 1, -1)
        solver = "newton-cholesky" if X.shape[1] < 1000 else "newton-cg"
        peer = LogisticRegression(fit_intercept=False, solver=solver, tol=1e-10, max_iter=1000)

        def objective(w):
            return np.logaddexp(0, -signs * (X @ w)).sum() + w @ w / 2
    else:
        loss, peer = "squared", Ridge(fit_intercept=False, solver="cholesky")

        def objective(w):
            return np.sum((X @ w - y) ** 2) / 2 + w @ w / 2

    optimum = objective(peer.fit(X, y).coef_.ravel())
    for method in ("newton-cg", "lbfgs"):
        result = client.minimize(LinearModel(X, y, loss, l2=1.0), method=method, rtol=1e-11)
        assert result.converged, result.message
        assert result.fun == pytest.approx(objective(result.x), rel=1e-10)
        assert objective(result.x) <= optimum * (1 + 1e-8)
