"""Starts from which a relative tolerance, or a weak penalty, could end far from the answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import rosen, rosen_der

import krylane
from krylane import ConvergenceWarning, Status


def inequality(fun):
    return {"type": "ineq", "fun": fun}


def assert_reaches(result, x):
    assert result.converged, result.message
    assert result.x == pytest.approx(x, rel=1e-3)


@pytest.mark.parametrize("method", ["lbfgs", "newton-cg", "trust-cg", "bfgs"])
def test_a_huge_first_gradient_does_not_end_the_search_early(method):
    assert_reaches(krylane.minimize(rosen, [-120, 100], jac=rosen_der, method=method), [1, 1])
    result = krylane.minimize(lambda x: np.exp(x[0]) - 2 * x[0], [30], method=method)
    assert_reaches(result, [np.log(2)])


def test_an_absolute_tolerance_is_taken_at_its_word():
    result = krylane.minimize(lambda x: np.exp(x[0]) - 2 * x[0], [30], atol=1e6)
    assert result.history[-1] <= result.tolerance < result.history[:-1].min()


@pytest.mark.parametrize("rtol", [1e-7, 1e-4])
def test_a_looser_rtol_gives_fewer_digits_of_the_same_answer(rtol):
    assert_reaches(krylane.minimize(rosen, [-1000, 1000], jac=rosen_der, rtol=rtol), [1, 1])
    result = krylane.minimize(lambda x: np.exp(x[0]) - 2 * x[0], [30], rtol=rtol)
    assert result.converged and result.x[0] == pytest.approx(np.log(2), rel=rtol**0.5)


@pytest.mark.parametrize(
    "settings", [{}, {"method": "penalty", "constraints": inequality(lambda x: 1e4 - x[0])}]
)
@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_iterations": 30}, Status.MAX_ITERATIONS),
        ({"callback": lambda progress: progress.iteration == 30}, Status.STOPPED_BY_CALLBACK),
    ],
)
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_limit_is_reported_though_the_norm_passes(settings, limit, status):
    result = krylane.minimize(rosen, [-1000, 1000], jac=rosen_der, **settings, **limit)
    assert rosen(result.x) > 100 and result.residual_norm <= result.tolerance
    assert result.status is status and "accuracy" in result.message


@pytest.mark.parametrize("start", [(1, 1), (1, 8), (150, 900)])
@pytest.mark.parametrize("exact", [False, True])
def test_a_fit_leaves_a_plateau(start, exact):
    t, y = np.array([1, 2, 3, 5, 7, 10]), np.array([109, 149, 149, 191, 213, 224])

    def jac(p):
        return np.c_[1 - np.exp(-p[1] * t), p[0] * t * np.exp(-p[1] * t)]

    result = krylane.least_squares(
        lambda p: p[0] * (1 - np.exp(-p[1] * t)) - y, start, jac=exact and jac
    )
    assert_reaches(result, [213.80941, 0.54723749])  # NIST's BoxBOD


@pytest.mark.parametrize("method", ["auto", "newton", "broyden", "secant"])
@pytest.mark.parametrize(
    ("fun", "x0"), [(lambda x: x**2 + 1, 2e4), (lambda x: 1e-9 * np.cosh(x), 40)]
)
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_no_root_is_never_converged(method, fun, x0):
    assert krylane.root(fun, [x0], method=method).status is Status.STAGNATED


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_callback_does_not_cut_short_the_estimate_of_the_error_into_a_success():
    def jac(x):
        return sp.csr_array([[-20 * x[0], 10], [-1, 0]])

    result = krylane.least_squares(
        lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]],
        [-1e4, 1e4],
        jac=jac,
        callback=lambda progress: progress.residual_norm <= progress.tolerance,
    )
    assert result.fun > 1 and result.status is Status.STOPPED_BY_CALLBACK


def test_a_fit_from_a_start_with_huge_residuals():
    t = np.linspace(0, 100, 60)
    result = krylane.least_squares(lambda p: p[0] * np.exp(p[1] * t) - np.exp(0.03 * t), [1, 0.2])
    assert_reaches(result, [1, 0.03])


@pytest.mark.parametrize("method", ["newton", "broyden", "secant"])
def test_a_root_from_a_start_with_a_huge_value(method):
    assert_reaches(krylane.root(lambda x: np.exp(x) - 2, 30, method=method), [np.log(2)])


def mixed_units(x):
    return (x[0] / 1e6 - 2) ** 2 + x[1] ** 2


def test_a_large_unknown_does_not_loosen_a_constraint_on_a_small_one():
    result = krylane.minimize(mixed_units, [1e6, 1], constraints=inequality(lambda x: x[1] - 0.5))
    assert_reaches(result, [2e6, 0.5])


@pytest.mark.parametrize("x0", [[1e6, 1], [1e9, 1e9]])
def test_constraints_that_contradict_never_converge(x0):
    apart = inequality(lambda x: [x[1] - 0.51, 0.5 - x[1]])
    with pytest.warns(ConvergenceWarning):
        assert krylane.minimize(mixed_units, x0, constraints=apart).status is Status.INFEASIBLE


def test_the_can_of_least_surface_is_not_called_infeasible():
    volume = {"type": "eq", "fun": lambda x: np.pi * x[0] ** 2 * x[1] - 330}
    result = krylane.minimize(
        lambda x: 2 * np.pi * x[0] * x.sum(), [1, 1], bounds=[(0, None)] * 2, constraints=volume
    )
    assert_reaches(result, np.cbrt(330 / 2 / np.pi) * np.array([1, 2]))


def test_a_start_where_f_and_the_constraint_are_both_flat():
    result = krylane.minimize(
        lambda x: x @ x, [0, 0], constraints=inequality(lambda x: x.prod() - 1)
    )
    assert result.converged and result.fun == pytest.approx(2)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_feature_and_a_target_with_large_offsets(method):
    Z = np.random.default_rng(2).standard_normal((500, 4))
    X, y = Z * [1e-4, 1, 1e3, 1e8] + [0, 0, 0, 1e13], Z @ [1, -1, 0.5, 0.7] + 1e6
    model = krylane.LinearModel(X, y, "squared", l2=0, intercept=True)
    result = krylane.minimize(model, method=method)
    assert result.converged and np.abs(X @ result.x[:-1] + result.x[-1] - y).max() < 1e-2


def test_a_fit_from_a_start_with_an_overwhelming_exponential():
    t = np.linspace(0, 100, 60)
    result = krylane.least_squares(
        lambda p: p[0] * np.exp(p[1] * t) + p[2] - 5 * np.exp(-t / 20), [1, 1, 1]
    )
    assert result.converged and result.x == pytest.approx([5, -0.05, 0], abs=1e-8)


def test_a_sum_of_squares_is_never_called_unbounded():
    with pytest.warns(ConvergenceWarning):
        assert krylane.least_squares(lambda p: p**-0.5, [1]).status is Status.DIVERGED


def growth(p):
    return p[0] / (1 + np.exp(-p[1] * (np.linspace(1900, 2020, 25) - p[2])))


def reaction_rate(p):
    return p[0] * np.exp(-p[1] / 8.314 / np.linspace(300, 400, 15))


@pytest.mark.parametrize(
    ("model", "start", "answer"),
    [
        (growth, [1e8, 0.05, 1950], [3e8, 0.04, 1960]),
        (growth, [1e8, 0.1, 1970], [3e8, 0.04, 1960]),
        (reaction_rate, [1e8, 5e4], [1e10, 7e4]),
        (lambda p: np.tanh(p[0] * np.arange(1, 5)) + 1e3 * p[1], [-0.3, 0], [0.2, 0]),
    ],
)
def test_a_minimisation_leaves_a_plateau(model, start, answer):
    result = krylane.minimize(lambda p: np.sum((model(p) - model(answer)) ** 2), start)
    assert result.converged and result.x == pytest.approx(answer, rel=1e-3, abs=1e-6)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_steep_slope_is_not_taken_for_noise():
    def f(p):
        return np.sum((growth(p) - growth([3e8, 0.04, 1960])) ** 2)

    assert krylane.minimize(f, start := [1e8, 0.1, 1950]).fun < f(start)


def test_a_fit_leaves_a_corner_where_the_model_jumps():
    def response(p):
        dose = np.logspace(-9, -4, 20)
        return p[0] * dose ** p[2] / (p[1] ** p[2] + dose ** p[2])

    answer = [100, 1e-6, 1.3]
    result = krylane.least_squares(
        lambda p: response(p) - response(answer), [10, 1e-5, 1], bounds=(0, np.inf)
    )
    assert_reaches(result, answer)


@pytest.mark.parametrize("seed", range(30))
def test_a_stiff_minimum_is_polished_where_rounding_hides_the_gain(seed):
    rng = np.random.default_rng(seed)
    V = np.vander(rng.uniform(30, 55, 30), 4)
    y = V @ (rng.standard_normal(4) * [0.01, 0.1, 1, 1]) + rng.standard_normal(30)

    def gradient(x):
        return 2 * V.T @ (V @ x - y)

    result = krylane.minimize(lambda x: np.sum((V @ x - y) ** 2), np.zeros(4), jac=gradient)
    assert result.converged and np.abs(gradient(result.x)).max() <= 1e-5 * result.fun
    assert result.fun == pytest.approx(np.linalg.lstsq(V, y)[1][0])
