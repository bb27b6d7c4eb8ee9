"""Everyday regression and classification problems, for `python -m benchmarks fitting`."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane import LeastSquares, LinearModel

Generator = np.random.Generator


def correlated(rng: Generator, m: int, n: int) -> np.ndarray:
    """Neighbouring columns have a correlation of 0.9."""
    X = rng.standard_normal((n, m))
    for j in range(1, n):
        X[j] = 0.9 * X[j - 1] + 0.19**0.5 * X[j]
    return np.ascontiguousarray(X.T)


def indicators(columns: np.ndarray, n: int) -> sp.csr_array:
    m, width = columns.shape
    starts = np.arange(0, m * width + 1, width, dtype=np.int32)
    X = sp.csr_array((np.ones(m * width), columns.ravel().astype(np.int32), starts), (m, n))
    X.sum_duplicates()
    return X


def zipf(rng: Generator, n: int, shape: tuple[int, int]) -> np.ndarray:
    frequency = 1 / np.arange(3, n + 3)
    return rng.choice(n, shape, p=frequency / frequency.sum())


def one_hot(rng: Generator, m: int, factors: int, levels: int) -> sp.csr_array:
    codes = zipf(rng, levels, (m, factors)) + levels * np.arange(factors)
    return indicators(codes, factors * levels)


def text(rng: Generator, m: int, n: int) -> sp.csr_array:
    """Word counts in rows of unit length."""
    X = indicators(zipf(rng, n, (m, 60)), n)
    X.data /= np.repeat(np.sqrt(X.power(2).sum(axis=1)), np.diff(X.indptr))
    return X


def fixed_effects(rng: Generator, workers: int, firms: int, reach: int) -> sp.csr_array:
    """Five periods, in each of which 5% of the workers move by up to `reach` firms on a ring."""
    moves = rng.integers(-reach, reach + 1, (workers, 5)) * (rng.random((workers, 5)) < 0.05)
    firm = (rng.integers(firms, size=(workers, 1)) + moves.cumsum(axis=1)) % firms
    pairs = np.c_[np.arange(workers).repeat(5), workers + firm.ravel()]
    return indicators(pairs, workers + firms)


def tomography(side: int, angles: int) -> sp.csr_array:
    """Parallel rays, each pixel shared between the two nearest."""
    x, y = np.indices((side, side)).reshape(2, -1, 1) - (side - 1) / 2
    turns, rays = np.linspace(0, np.pi, angles, endpoint=False), int(1.5 * side) + 2
    place = x * np.cos(turns) + y * np.sin(turns) + (rays - 1) / 2
    near, share = place.astype(np.int32) + rays * np.arange(angles, dtype=np.int32), place % 1
    ends = (np.c_[near, near + 1].ravel(), np.arange(side**2, dtype=np.int32).repeat(2 * angles))
    return sp.csr_array((np.c_[1 - share, share].ravel(), ends), (rays * angles, side**2))


def _model(rng: Generator, X: Any, loss: str, l1_share: float = 0.0) -> LinearModel:
    """l1 is a share of the least that gives zero; without it l2 is one."""
    m, n = X.shape
    z = X @ (rng.standard_normal(n) * (rng.random(n) < max(0.1 if m > n / 5 else 0.0, 20 / n)))
    z = (z - z.mean()) / z.std()
    if loss == "logistic":
        y = np.where(2 * z + rng.logistic(size=m) > 0, 1.0, -1.0)
    else:
        y = rng.poisson(np.exp(z / 2)) * 1.0 if loss == "poisson" else z + rng.normal(0, 0.5, m)
    slopes = {"logistic": y / 2, "poisson": y - 1, "squared": y}[loss]
    return LinearModel(X, y, loss, float(not l1_share), l1_share * np.abs(X.T @ slopes).max())


def _fit(rng: Generator, A: Any, damp: float = 0.0) -> LeastSquares:
    b = A @ rng.standard_normal(A.shape[1]) + rng.standard_normal(A.shape[0])
    return LeastSquares(A, b, damp=damp)


def problems(scale: float) -> Iterator[tuple[str, LinearModel | LeastSquares]]:
    rng = np.random.default_rng(0)
    size: Callable[[int], int] = lambda full: max(20, round(full * scale))  # noqa: E731
    X = correlated(rng, size(100_000), 100)
    yield "dense tall, least squares", _fit(rng, X)
    yield "dense tall, ridge", _model(rng, X, "squared")
    yield "dense tall, lasso", _model(rng, X, "squared", 0.01)
    yield "dense tall, logistic", _model(rng, X, "logistic")
    yield "dense tall, Poisson", _model(rng, X, "poisson")
    X = correlated(rng, size(500), size(5000))
    yield "dense wide, ridge", _model(rng, X, "squared")
    yield "dense wide, lasso", _model(rng, X, "squared", 0.01)
    yield "dense wide, l1 logistic", _model(rng, X, "logistic", 0.02)
    X = one_hot(rng, size(200_000), 10, 50)
    yield "one-hot, logistic", _model(rng, X, "logistic")
    yield "one-hot, Poisson", _model(rng, X, "poisson")
    X = text(rng, size(20_000), size(50_000))
    yield "text, logistic", _model(rng, X, "logistic")
    yield "text, l1 logistic", _model(rng, X, "logistic", 0.01)
    yield "text, lasso", _model(rng, X, "squared", 0.01)
    workers, firms = size(100_000), size(5000)
    yield "fixed effects, well linked", _fit(rng, fixed_effects(rng, workers, firms, firms))
    yield "fixed effects, weakly linked", _fit(rng, fixed_effects(rng, workers, firms, 3))
    yield "tomography", _fit(rng, tomography(max(8, round(128 * scale**0.5)), 90), damp=1.0)
