"""Stationary points that are no answer, and right answers that must be reached in few calls."""

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp

import krylane
from krylane import ConvergenceWarning, Status

CURVATURES, CENTRE = np.array([1.0, 2, 3, 5]), np.array([1.0, -2, 3, 0.5])


def bowl(x):
    return CURVATURES @ (x - CENTRE) ** 2


@pytest.mark.parametrize("bounds", [None, (0, np.inf)])
def test_a_fit_leaves_a_maximum_at_zero(bounds):
    a = np.random.default_rng(1).standard_normal((40, 4))
    y = (a @ [1.0, 2.0, 0.5, 3.0]) ** 2
    result = krylane.least_squares(lambda x: (a @ x) ** 2 - y, np.zeros(4), bounds=bounds)
    assert result.converged and np.abs(result.x) == pytest.approx([1, 2, 0.5, 3])


def test_a_fit_separates_two_terms_that_start_alike():
    t = np.linspace(0, 5, 50)
    y = np.exp(-t / 2) + np.exp(-3 * t)
    result = krylane.least_squares(lambda k: np.exp(-np.outer(t, k)).sum(axis=1) - y, [1, 1])
    assert result.converged and sorted(result.x) == pytest.approx([0.5, 3])


@pytest.mark.parametrize("method", ["lbfgs", "newton-cg", "bfgs", "nonlinear-cg"])
@pytest.mark.parametrize("start", [0.0, 0.3])
def test_a_factorisation_leaves_the_saddle_of_equal_columns(method, start):
    factor = np.random.default_rng(0).standard_normal((40, 2))
    target = factor @ factor.T

    def fun(x):
        misfit = (U := x.reshape(40, 2)) @ U.T - target
        return np.sum(misfit**2) / 4, (misfit @ U).ravel()

    result = krylane.minimize(fun, np.full(80, start), jac=True, method=method)
    assert result.converged and result.fun < 1e-8


@pytest.mark.parametrize("method", ["auto", "penalty"])
def test_a_symmetric_start_leaves_a_maximum_along_a_constraint(method):
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = krylane.minimize(np.prod, [1, 1], constraints=circle, method=method)
    assert result.converged and result.fun == pytest.approx(-0.5)


def test_a_long_first_step_onto_a_shelf():
    t = np.array([1.3, 1.45, 1.5, 1.55, 1.6, 1.7])
    result = krylane.minimize(lambda b: np.sum(((b[0] * t) ** b[1] - (0.9 * t) ** 4) ** 2), [1, 6])
    assert result.converged and np.abs(result.x) == pytest.approx([0.9, 4])


def peak(p):
    t = np.linspace(500, 600, 101)
    return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2)) - 3 * np.exp(-(((t - 550) / 5) ** 2))


def test_a_start_on_a_plateau_is_left():
    assert krylane.least_squares(peak, [1, 1, 1]).fun < 1e-12


@pytest.mark.parametrize(
    ("call", "fun"),
    [
        (krylane.least_squares, lambda p: peak([3, p[0], 0.01]) + p[1]),
        (krylane.minimize, lambda p: np.sum((peak([3, p[0], 0.01]) + p[1]) ** 2)),
    ],
)
def test_a_plateau_that_cannot_be_left_is_warned_of(call, fun):
    with pytest.warns(ConvergenceWarning, match=r"does not depend on x\[0\] near"):
        call(fun, [1.0, 1.0])


def samples(form):
    rng = np.random.default_rng(3)
    X = rng.standard_normal((400, 5))
    X[:, 3] = rng.random(400) < 0.05
    return X, form(X), X[:, 0] + rng.logistic(size=400) > 0, rng.poisson(2, 400)


@pytest.mark.parametrize("method", ["auto", "newton-cg", "lbfgs"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_separated_data_are_named(method, form):
    X, given, labels, counts = samples(form)
    rare = X[:, 3] > 0
    for y, loss, cause in (
        (labels & ~rare, "logistic", "column 3 of"),
        (counts * ~rare, "poisson", "column 3 of"),
        (X[:, 1] > 0, "logistic", "columns? 1"),
    ):
        with pytest.warns(ConvergenceWarning, match=f"separated by {cause}"):
            model = krylane.LinearModel(given, y, loss, l2=0, intercept=True)
            assert krylane.minimize(model, method=method).status is Status.UNBOUNDED


def test_a_penalty_a_bound_or_an_overlap_gives_a_minimum():
    X, _, labels, _ = samples(np.asarray)
    y = labels | (X[:, 3] > 0)
    assert krylane.minimize(krylane.LinearModel(X, y, l2=1e-6, intercept=True)).converged
    assert krylane.minimize(krylane.LinearModel(X, y, l2=0), bounds=(-15, 15)).converged
    X[0, 0] = 60 if labels[0] else -60  # one sample that is fitted perfectly
    assert krylane.minimize(krylane.LinearModel(X, labels, l2=0)).converged


@pytest.mark.parametrize("on_the_valley_floor", [False, True])
def test_a_linkage_with_precise_lengths_and_rough_angles(on_the_valley_floor):
    angles = np.array([0.4, -1.0, 2.0])

    def ends(a):
        return 2000 * np.r_[np.cumsum(np.cos(a)), np.cumsum(np.sin(a))]

    def residuals(p):
        return np.r_[1e3 * (p[3:] - ends(p[:3])), 10 * (p[:3] - angles)]

    start = np.r_[angles + 0.1, ends(angles + 0.1 * on_the_valley_floor)]
    result = krylane.least_squares(residuals, start)
    assert result.converged and result.iterations < 60
    np.testing.assert_allclose(result.x[:3], angles, rtol=1e-6)


@pytest.mark.parametrize("seed", [1, 2, 4])
@pytest.mark.parametrize("exact", [False, True])
def test_a_mixture_with_trace_amounts(seed, exact):
    rng, totals = np.random.default_rng(seed), np.array([3.0, 11, 2])
    atoms = np.c_[2 * np.eye(3), rng.integers(0, 4, (3, 6))]
    energies = np.r_[0, 0, 0, rng.integers(-50, 25, 6)]
    problem = {
        "fun": lambda n: n @ (energies + np.log(n / n.sum())),
        "x0": np.ones(9),
        "bounds": [(1e-30, None)] * 9,
        "constraints": so.LinearConstraint(atoms, totals, totals),
    }
    result = krylane.minimize(**problem, jac=exact and (lambda n: energies + np.log(n / n.sum())))
    assert result.converged and result.evaluations["fun"] < 2500
    assert result.fun < so.minimize(**problem, tol=1e-12).fun + 1e-6


@pytest.mark.parametrize("assets", [4, 9])
def test_the_best_sharpe_ratio_without_a_gradient(assets):
    rng = np.random.default_rng(assets)
    mean, covariance = rng.uniform(0, 0.2, assets), np.cov(rng.standard_normal((assets, 60))) / 25
    problem = {
        "fun": lambda w: -(mean @ w) / np.sqrt(w @ covariance @ w),
        "x0": np.ones(assets) / assets,
        "bounds": [(0, 1)] * assets,
        "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1},
    }
    result = krylane.minimize(**problem)
    assert result.converged and result.evaluations["fun"] < 800
    assert result.fun < so.minimize(**problem, tol=1e-13).fun + 1e-9


@pytest.mark.parametrize("origin", [(0, 0), (5e5, 5.4e6)])
def test_a_position_from_four_ranges_is_not_polished_for_long(origin):
    stations = np.array([[0, 0], [900, 50], [100, 800], [1000, 1000.0]]) + origin
    ranges = np.linalg.norm(stations - origin - [420, 330], axis=1) + np.array([0.5, -0.5, 0.2, 0])

    def misfit(x):
        return np.linalg.norm(stations - x, axis=1) - ranges

    result = krylane.minimize(lambda x: misfit(x) @ misfit(x), stations.mean(axis=0))
    assert result.converged and result.evaluations["fun"] < 250
    expected = so.least_squares(lambda x: misfit(x + origin), [400, 300], gtol=1e-14, ftol=1e-15)
    np.testing.assert_allclose(result.x - origin, expected.x, atol=1e-4)


@pytest.mark.parametrize("floor", [0, 1])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("constraints", [None, so.LinearConstraint(np.ones(4), ub=1)])
def test_the_units_of_f_change_nothing(floor, exact, constraints):
    def run(unit):
        jac = exact and (lambda x: 2 * unit * CURVATURES * (x - CENTRE))
        result = krylane.minimize(
            lambda x: unit * (floor + bowl(x)), np.zeros(4), jac=jac, constraints=constraints
        )
        return result.converged, result.evaluations, result.x.tolist()

    assert run(2.0**-20) == run(1) == run(2.0**20) and run(1)[0]


def test_single_precision_stops_when_f_shows_no_more():
    with pytest.warns(ConvergenceWarning, match="rounding-limit"):
        result = krylane.minimize(lambda x: np.float32(1 + bowl(x)), np.zeros(4))
    assert result.fun == 1 and result.evaluations["fun"] < 400


@pytest.mark.parametrize(
    ("call", "fun"),
    [
        (krylane.minimize, lambda x: np.sum(np.exp(x) - 1.1 * CURVATURES * x)),
        (krylane.least_squares, lambda x: np.r_[np.exp(x) - 1.1 * CURVATURES, x.sum()]),
        (krylane.root, lambda x: np.exp(x) - 1.1 * CURVATURES - x[::-1] / 7),
    ],
)
def test_a_start_at_the_answer_converges(call, fun):
    first = call(fun, CENTRE)
    again = call(fun, first.x)
    assert again.converged and again.residual_norm <= again.tolerance < 1e-6
    np.testing.assert_allclose(again.x, first.x, atol=1e-5)
