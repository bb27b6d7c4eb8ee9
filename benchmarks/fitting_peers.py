"""Other libraries on the problems of `fitting.py`. Each fit takes a tolerance and returns x."""

from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from krylane import LeastSquares, LinearModel

Fit = Callable[[float], np.ndarray]
Fits = Iterator[tuple[str, Fit]]


class Peer(NamedTuple):
    package: str
    module: str
    problem: type
    fits: Callable[[Any, Any], Fits]


def _estimator(kind: Any, X: Any, y: np.ndarray, tolerance: str = "tol", **settings: Any) -> Fit:
    return lambda tol: kind(fit_intercept=False, **settings, **{tolerance: tol}).fit(X, y).coef_


def _by_columns(X: Any) -> Any:
    """Peers are given the layout that they work in."""
    return sp.csc_matrix(X) if sp.issparse(X) else np.asfortranarray(X)


def _scikit_learn(module: Any, model: LinearModel) -> Fits:
    X, y, (m, n) = model.X, model.y, model.X.shape
    newton = "newton-cholesky" if n <= 1000 else "newton-cg"
    if model.loss == "squared" and model.l1:
        settings = {"alpha": model.l1 / m, "precompute": m > n, "max_iter": 10**5}
        yield "Lasso", _estimator(module.Lasso, _by_columns(X), y, **settings)
    elif model.loss == "squared":
        yield "Ridge", _estimator(module.Ridge, X, y, alpha=model.l2)
    elif model.loss == "poisson":
        settings = {"alpha": model.l2 / m, "solver": newton}
        yield newton, _estimator(module.PoissonRegressor, X, y, **settings)
    elif not model.l1:
        yield newton, _estimator(module.LogisticRegression, X, y, C=1 / model.l2, solver=newton)


def _skglm(module: Any, model: LinearModel) -> Fits:
    if model.l1:
        kind = module.Lasso if model.loss == "squared" else module.SparseLogisticRegression
        alpha = model.l1 / len(model.y)
        fit = _estimator(kind, _by_columns(model.X), model.y, alpha=alpha, max_iter=200)
        yield "", lambda tol: fit(tol * alpha)


def _glum(module: Any, model: LinearModel) -> Fits:
    if model.X.shape[1] <= 1000:  # it forms the whole Hessian
        family = {"squared": "normal", "logistic": "binomial", "poisson": "poisson"}[model.loss]
        y = (model.y > 0) * 1.0 if model.loss == "logistic" else model.y
        settings = {"alpha": (model.l1 + model.l2) / len(y), "l1_ratio": float(model.l1 > 0)}
        kind = module.GeneralizedLinearRegressor
        yield "", _estimator(kind, model.X, y, "gradient_tol", family=family, **settings)


def _liblinear(module: Any, model: LinearModel) -> Fits:
    if model.loss != "logistic":
        return
    data = module.problem(model.y, sp.csr_matrix(model.X))
    solver, cost = (6, 1 / model.l1) if model.l1 else (0, 1 / model.l2)

    def fit(tol: float) -> np.ndarray:
        trained = module.train(data, f"-q -s {solver} -c {cost} -e {tol}")
        w, given = np.zeros(model.X.shape[1]), trained.get_nr_feature()
        w[:given] = np.ctypeslib.as_array(trained.w, (given,))
        return w * trained.get_labels()[0]

    yield "", fit


def _scipy(module: Any, problem: LeastSquares) -> Fits:
    A, b, damp = problem.A, problem.b, problem.damp
    if not sp.issparse(A):
        yield "gelsy", lambda tol: la.lstsq(A, b, lapack_driver="gelsy")[0]
        yield "normal equations", lambda tol: la.solve(A.T @ A, A.T @ b, assume_a="pos")
        return

    def fit(tol: float) -> np.ndarray:
        squares = np.ones(A.shape[1]) if damp else np.bincount(A.indices, A.data**2, A.shape[1])
        scales = 1 / np.sqrt(np.where(squares > 0, squares, 1))
        scaled = sp.csr_array((A.data * scales[A.indices], A.indices, A.indptr), A.shape)
        return scales * lsmr(scaled, b, damp, tol, tol, conlim=0, maxiter=10**5)[0]

    yield "lsmr", fit


def _within(module: Any, problem: LeastSquares) -> Fits:
    A = problem.A
    if sp.issparse(A) and (np.diff(A.indptr) == 2).all() and (A.data == 1).all():
        levels, codes = zip(
            *(np.unique(A.indices[k::2], return_inverse=True) for k in range(2)), strict=True
        )
        categories = np.asfortranarray(np.transpose(codes), np.uint32)

        def fit(tol: float) -> np.ndarray:
            x, options = np.zeros(A.shape[1]), module.LsmrOptions(tol=tol)
            x[np.concatenate(levels)] = module.solve(categories, problem.b, options=options).x
            return x

        yield "", fit


PEERS = (
    Peer("within-py", "within", LeastSquares, _within),
    Peer("SciPy", "scipy", LeastSquares, _scipy),
    Peer("skglm", "skglm", LinearModel, _skglm),
    Peer("scikit-learn", "sklearn.linear_model", LinearModel, _scikit_learn),
    Peer("glum", "glum", LinearModel, _glum),
    Peer("LIBLINEAR", "liblinear.liblinearutil", LinearModel, _liblinear),
)


def is_installed(peer: Peer) -> bool:
    return find_spec(peer.module.partition(".")[0]) is not None


def fits(problem: LinearModel | LeastSquares) -> Fits:
    for peer in filter(is_installed, PEERS):
        if isinstance(problem, peer.problem):
            for variant, fit in peer.fits(import_module(peer.module), problem):
                yield f"{peer.package} {variant}".strip(), fit
