"""Inputs that trouble other optimisers, for every method to which they apply."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, rosen, rosen_der
from scipy.special import expit

import krylane
from krylane import Status

BETAS = ("polak-ribiere-plus", "polak-ribiere", "fletcher-reeves", "hestenes-stiefel", "dai-yuan")
NAMES = ("lbfgs", "newton-cg", "trust-cg", "cubic", "newton", "bfgs", "dfp", "gradient", "nesterov")
CONSTRAINED = ("sqp", "barrier", "penalty")
VARIANTS = {
    **{name: {"method": name} for name in (*NAMES, "subgradient", *CONSTRAINED)},
    **{beta: {"method": "nonlinear-cg", "beta": beta} for beta in BETAS},
    "exact": {"method": "gradient", "step_rule": "exact"},
    **{f"boxed-{name}": {"method": name, "bounds": (-1e40, 1e40)} for name in NAMES[:2]},
}
CURVATURES, CENTRE = np.array([1.0, 2, 3, 5]), np.array([1.0, -2, 3, 0.5])


@pytest.fixture(params=VARIANTS)
def minimize(request):
    settings = VARIANTS[request.param]

    def call(fun, x0, **options):
        if settings["method"] in CONSTRAINED:  # a constraint that never binds
            options["constraints"] = LinearConstraint(np.eye(1, len(x0)), lb=-1e3)
        return krylane.minimize(fun, x0, **settings, **options)

    call.method = settings["method"]
    return call


def quadratic(x):
    return CURVATURES @ (x - CENTRE) ** 2 / 2


def slope(x):
    return CURVATURES * (x - CENTRE)


def test_differences_of_f_lost_in_rounding(minimize):
    result = minimize(lambda x: 1e12 + quadratic(x), np.zeros(4), jac=slope)
    assert result.converged
    assert np.linalg.norm(slope(result.x)) <= 2e-8 * np.linalg.norm(slope(np.zeros(4)))


def test_rounding_hidden_inside_f(minimize):
    result = minimize(lambda x: (1e8 + quadratic(x)) - 1e8, np.zeros(4), jac=slope)
    assert result.converged
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_wrong_gradient(minimize):
    result = minimize(lambda x: x @ x, np.array([1.0, 2.0]), jac=lambda x: -2 * x)
    assert result.status is Status.WRONG_GRADIENT
    assert "disagrees" in result.message
    assert result.fun == result.x @ result.x <= 5 + 1e-9


def test_trial_point_outside_the_domain(minimize):
    result = minimize(lambda x: 100 * x[0] - np.log(x[0]), [0.5], jac=lambda x: 100 - 1 / x)
    assert result.converged
    assert result.x[0] == pytest.approx(0.01, rel=1e-6)


@pytest.mark.parametrize("jac", [None, np.zeros_like, np.ones_like])
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_nan_from_the_start(minimize, jac):
    result = minimize(lambda x: np.nan, [1.0, 2.0], jac=jac)
    assert (result.status, result.converged, result.iterations) == (Status.NOT_FINITE, False, 0)
    assert result.x.tolist() == [1, 2]


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_unbounded_below(minimize):
    result = minimize(lambda x: -(x @ x), np.array([1.0, 2.0]), jac=lambda x: -2 * x)
    assert (result.status, result.converged) == (Status.UNBOUNDED, False)
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_units(minimize, unit):
    result = minimize(lambda x: unit * quadratic(x), np.zeros(4), jac=lambda x: unit * slope(x))
    assert result.converged
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)


def test_unscaled_features(minimize):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 5))
    y = np.sign(X @ np.ones(5) + 2 * rng.standard_normal(200))
    X[:, 2] *= 1e5

    def gradient(w):
        return w - X.T @ (y * expit(-y * (X @ w)))

    result = minimize(krylane.LinearModel(X, y), np.zeros(5))
    assert result.converged
    assert np.linalg.norm(gradient(result.x)) <= 1.01e-8 * np.linalg.norm(gradient(np.zeros(5)))


def test_negative_curvature(minimize):
    result = minimize(
        lambda x: np.sum((x**2 - 1) ** 2), np.full(5, 0.1), jac=lambda x: 4 * x * (x**2 - 1)
    )
    assert result.converged
    np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-6)


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_iterations": 0}, Status.MAX_ITERATIONS),
        ({"max_iterations": 7}, Status.MAX_ITERATIONS),
        ({"time_limit": 0}, Status.TIME_LIMIT),
        ({}, Status.STOPPED_BY_CALLBACK),
    ],
)
def test_cut_short(minimize, limit, status):
    seen = []

    def callback(progress):
        seen.append(progress)
        return not limit and progress.iteration == 5

    with pytest.warns(krylane.ConvergenceWarning):
        result = minimize(rosen, [-1.2, 1], jac=rosen_der, callback=callback, **limit)
    assert result.status is status
    assert result.fun == rosen(result.x)
    assert [each.residual_norm for each in seen] == result.history.tolist()
    assert len(seen) == result.iterations + 1
    if minimize.method in CONSTRAINED:
        assert result.residual_norm == result.history.min()
    else:
        assert result.fun == min(each.fun for each in seen)
        assert result.residual_norm == pytest.approx(np.linalg.norm(rosen_der(result.x)))


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_tolerance_below_rounding_stops_soon(minimize):
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((30, 4)), rng.standard_normal(30)
    result = minimize(
        lambda x: np.sum((A @ x - b) ** 2), np.zeros(4), jac=lambda x: 2 * A.T @ (A @ x - b), rtol=0
    )
    assert result.status in (Status.ROUNDING_LIMIT, Status.CONVERGED)
    assert result.iterations < (20_000 if minimize.method == "subgradient" else 1000)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, b)[0], atol=1e-12)


def test_nothing_to_do(minimize):
    result = minimize(quadratic, CENTRE, jac=slope)
    assert (result.converged, result.iterations) == (True, 0)
    assert result.x.tolist() == CENTRE.tolist() and result.x is not CENTRE


def test_functions_that_overwrite_and_reuse_arrays(minimize):
    buffer, x0 = np.empty((4, 1)), np.zeros(4)

    def fun(x):
        value = quadratic(x)
        x[:] = np.nan
        return [value]

    def jac(x):
        buffer[:, 0] = slope(x)
        x[:] = np.nan
        return buffer

    untidy, clean = minimize(fun, x0, jac=jac), minimize(quadratic, x0, jac=slope)
    assert untidy.x.tolist() == clean.x.tolist()
    assert not x0.any()


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_differences_never_claim_a_gradient_they_cannot_see(minimize):
    result = minimize(lambda x: 1e20 + quadratic(x), np.zeros(4))
    assert result.status is Status.ROUNDING_LIMIT
    assert "jac" in result.message
