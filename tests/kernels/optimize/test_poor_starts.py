"""Starts from which a relative tolerance, or a weak penalty, could end far from the answer."""

import numpy as np
import pytest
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


@pytest.mark.parametrize("options", [{"rtol": 1e-6}, {"atol": 1e6}])
def test_a_loose_tolerance_that_was_asked_for_ends_the_call(options):
    result = krylane.minimize(lambda x: np.exp(x[0]) - 2 * x[0], [30], **options)
    assert result.history[-1] <= result.tolerance < result.history[:-1].min()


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


def test_a_sum_of_squares_is_never_called_unbounded():
    t = np.linspace(0, 100, 60)
    with pytest.warns(ConvergenceWarning):
        result = krylane.least_squares(
            lambda p: p[0] * np.exp(p[1] * t) + p[2] - 5 * np.exp(-t / 20), [1, 1, 1]
        )
    assert result.status is Status.DIVERGED
