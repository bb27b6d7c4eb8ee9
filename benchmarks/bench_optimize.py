"""Logistic regression, L-BFGS's own time, and evaluations on standard functions, beside peers."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import scipy.optimize
from scipy.special import expit
from threadpoolctl import threadpool_limits

import krylane
from benchmarks.functions import FUNCTIONS, Function
from benchmarks.harness import best_time, peer_time, table, workload

LOGISTIC_RTOL = 1e-6
FUNCTIONS_RTOL = 1e-8
MOST_EVALUATIONS = 5000


def run(scale: float) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table(["logistic", "seconds", "‖∇f‖ / ‖∇f(0)‖", "times Krylane's"], logistic(scale))
        table(["L-BFGS, 10 pairs", "own ms an iteration", "times Krylane's"], own_time(scale))
        header = ["evaluations", "lbfgs", "SciPy L-BFGS-B", "newton-cg", "SciPy Newton-CG"]
        table(header, evaluations())


def logistic(scale: float) -> Iterator[list[Any]]:
    """Each peer gets the loosest of several tolerances that reaches the same gradient norm."""
    from liblinear import liblinearutil
    from sklearn.linear_model import LogisticRegression

    X, y, _ = workload("logistic", scale)

    def gradient(w: np.ndarray) -> np.ndarray:
        return w - X.T @ (y * expit(-y * (X @ w)))

    def reduction(w: np.ndarray) -> float:
        return float(np.linalg.norm(gradient(w)) / np.linalg.norm(gradient(0 * w)))

    def ours() -> np.ndarray:
        return krylane.minimize(krylane.LinearModel(X, y), rtol=LOGISTIC_RTOL).x

    data = liblinearutil.problem(y, X)  # its conversion to LIBLINEAR's layout is not counted

    def liblinear(tolerance: float) -> np.ndarray:
        model = liblinearutil.train(data, f"-s 0 -c 1 -e {tolerance} -q")
        w = np.zeros(X.shape[1])
        w[: model.nr_feature] = np.ctypeslib.as_array(model.w, (model.nr_feature,))
        return w * model.get_labels()[0]

    def scikit_learn(solver: str, tolerance: float) -> np.ndarray:
        settings = {"solver": solver, "tol": tolerance, "fit_intercept": False, "max_iter": 10_000}
        return LogisticRegression(**settings).fit(X, y).coef_[0]

    ours()
    seconds, w = best_time(ours)
    yield ["Krylane", seconds, reduction(w), 1.0]
    # LIBLINEAR's test is relative to the smaller class's share; scikit-learn's is on the largest
    # entry of the mean gradient.
    share = min(np.mean(y > 0), np.mean(y < 0))
    largest = np.abs(gradient(0 * w)).max() / len(y)
    for name, fit, unit in (
        ("LIBLINEAR", liblinear, 1 / share),
        ("scikit-learn newton-cg", partial(scikit_learn, "newton-cg"), largest),
        ("scikit-learn lbfgs", partial(scikit_learn, "lbfgs"), largest),
    ):
        for slack in (10, 3, 1, 0.3, 0.1, 0.03):
            if reduction(fit(tolerance := slack * LOGISTIC_RTOL * unit)) <= LOGISTIC_RTOL:
                break
        theirs, w = peer_time(partial(fit, tolerance))
        yield [name, theirs, reduction(w), theirs / seconds]


def own_time(scale: float) -> Iterator[list[Any]]:
    """Time the iterations after the memory has filled, less the time in the objective."""
    n = max(100, round(1_000_000 * scale))
    curvatures, x0 = np.geomspace(1, 1e6, n), np.ones(n)

    def milliseconds(minimise: Callable[[Any, Any], Any]) -> float:
        inside, marks = 0.0, []

        def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal inside
            start = time.perf_counter()
            g = curvatures * x
            f = np.einsum("i,i", x, g) / 2
            inside += time.perf_counter() - start
            return f, g

        minimise(fun, lambda _: marks.append(time.perf_counter() - inside))
        return 1000 * (marks[-1] - marks[-31]) / 30

    def ours(fun: Any, callback: Any) -> None:
        krylane.minimize(fun, x0, jac=True, rtol=0, max_iterations=45, callback=callback)

    def theirs(fun: Any, callback: Any) -> None:
        options = {"maxcor": 10, "maxiter": 45, "ftol": 0, "gtol": 0}
        scipy.optimize.minimize(
            fun, x0, jac=True, method="L-BFGS-B", options=options, callback=callback
        )

    best = min(milliseconds(ours) for _ in range(3))
    yield ["Krylane", best, 1.0]
    with threadpool_limits(1):
        alone = milliseconds(theirs)
    peer = min(alone, milliseconds(theirs))
    yield ["SciPy L-BFGS-B", peer, peer / best]


def evaluations() -> Iterator[list[Any]]:
    columns = [[evaluations_needed(each, solver) for each in FUNCTIONS] for solver in SOLVERS]
    for each, *counts in zip(FUNCTIONS, *columns, strict=True):
        yield [each.name, *(count if count < math.inf else "not solved" for count in counts)]
    yield ["solved", *(sum(count < math.inf for count in column) for column in columns)]
    yield ["median", *(median(column) for column in columns)]


def evaluations_needed(function: Function, solver: str) -> float:
    """Count calls of (f, ∇f) and of Hessian products until a gradient meets the common test.

    The solvers' own stopping rules are switched off, so that all are judged alike.
    """
    calls, needed = 0, math.inf
    target = FUNCTIONS_RTOL * np.linalg.norm(function.gradient(function.x0))

    def count() -> None:
        nonlocal calls
        calls += 1
        if calls > MOST_EVALUATIONS:
            raise _Finished

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal needed
        count()
        f, g = function.value(x), function.gradient(x)
        if np.linalg.norm(g) <= target and f <= function.value(function.x0):
            needed = calls
            raise _Finished
        return f, g

    def hessp(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        count()
        return function.hessian_product(x, v)

    with suppress(_Finished):
        SOLVERS[solver](fun, function.x0, hessp)
    return needed


class _Finished(Exception):
    pass


_SCIPY = partial(scipy.optimize.minimize, jac=True)
SOLVERS: dict[str, Callable[[Any, Any, Any], Any]] = {
    "lbfgs": lambda fun, x0, _: krylane.minimize(fun, x0, jac=True, method="lbfgs", rtol=0),
    "L-BFGS-B": lambda fun, x0, _: _SCIPY(
        fun, x0, method="L-BFGS-B", options={"ftol": 0, "gtol": 0}
    ),
    "newton-cg": lambda fun, x0, hessp: krylane.minimize(
        fun, x0, jac=True, hessp=hessp, method="newton-cg", rtol=0
    ),
    "Newton-CG": lambda fun, x0, hessp: _SCIPY(
        fun, x0, hessp=hessp, method="Newton-CG", options={"xtol": 1e-300, "maxiter": 10_000}
    ),
}
