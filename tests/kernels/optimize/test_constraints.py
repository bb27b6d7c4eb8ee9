"""Bounds, projections and constraints."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import krylane
from krylane import Status
from krylane.optimize.constraints.conditions import Constraints
from krylane.optimize.constraints.merit import Merit
from krylane.optimize.objectives.user import UserObjective

HALF_SQUARE = {"fun": lambda x: x @ x / 2, "jac": lambda x: x}
BARRIERS = [{"method": "barrier", "barrier": kind} for kind in ("logarithmic", "inverse")]
PENALTIES = [{"method": "penalty", "penalty": k} for k in ("augmented-lagrangian", "quadratic")]
EVERY = pytest.mark.parametrize("settings", [{"method": "sqp"}, *BARRIERS, *PENALTIES], ids=str)


@pytest.mark.parametrize("method", ["auto", "lbfgs", "newton-cg", "gradient"])
@pytest.mark.parametrize("seed", range(4))
def test_bounds_against_an_active_set_solver(method, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((40, 25)) + seed / 4, 3 * rng.standard_normal(40)
    lower, upper = -rng.random(25), rng.random(25)

    def fun(x):
        assert (lower <= x).all() and (x <= upper).all()
        return np.sum((A @ x - b) ** 2) / 2, A.T @ (A @ x - b)

    result = krylane.minimize(
        fun, np.ones(25), jac=True, bounds=Bounds(lower, upper), method=method, rtol=1e-11
    )
    expected = scipy.optimize.lsq_linear(A, b, (lower, upper), method="bvls", tol=1e-14)
    assert result.converged
    np.testing.assert_allclose(result.x, expected.x, atol=1e-7)
    assert np.sign(result.bound_multipliers).tolist() == (-expected.active_mask).tolist()
    np.testing.assert_allclose(result.bound_multipliers, fun(result.x)[1], atol=1e-6)


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (-3, None)],
        ((-np.inf, 0.5), (-3, np.inf)),
        np.array([[-9, 0.5], [-3, 9]]),
        (np.array([-9, -3]), np.array([0.5, 9])),
        (None, [0.5, 9]),
        (-3, 0.5),
        Bounds(ub=0.5),
        [(0.5, 0.5), (None, None)],
    ],
)
def test_forms_of_bounds_with_differences_that_stay_inside(bounds):
    def fun(x):
        assert x[0] <= 0.5
        return rosen(x)

    result = krylane.minimize(fun, [-1.2, 1], bounds=bounds)
    assert result.converged and result.x[0] == 0.5
    assert result.x[1] == pytest.approx(0.25, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_projection_onto_a_ball(unit):
    centre = np.array([3.0, 4.0])
    result = krylane.minimize(
        lambda x: unit * np.sum((x - centre) ** 2),
        [-5, 1],
        jac=lambda x: 2 * unit * (x - centre),
        projection=lambda x: x / max(1, np.linalg.norm(x)),
    )
    assert result.converged and result.method == "gradient"
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=1e-7)


@pytest.mark.parametrize("epsilon", [1, 0.1, 1e-3])
def test_the_path_of_the_log_barrier(epsilon):
    x0 = np.array([3.0, 1.0])
    merit = Merit(
        UserObjective(krylane.Minimization(HALF_SQUARE["fun"], jac=lambda x: x), x0, None),
        Constraints(LinearConstraint([1, 0], lb=2), x0, None),
        np.zeros(1),
        1.0,
        "logarithmic",
        epsilon,
    )
    x = krylane.minimize(
        lambda x: merit.at(x).f, x0, jac=lambda x: merit.gradient(merit.at(x)), rtol=1e-11
    ).x
    np.testing.assert_allclose(x, [1 + np.sqrt(1 + epsilon), 0], atol=1e-9)
    assert merit.at(x).cache.multipliers[0] == pytest.approx(2, abs=epsilon)


@EVERY
@pytest.mark.parametrize(("f_unit", "c_unit"), [(1, 1), (1e20, 1e-6), (1e-20, 1e6)])
def test_half_plane(settings, f_unit, c_unit):
    result = krylane.minimize(
        lambda x: f_unit * (x @ x) / 2,
        [3, 1],
        jac=lambda x: f_unit * x,
        constraints={"type": "ineq", "fun": lambda x, a: c_unit * (x[0] - a), "args": (2,)},
        **settings,
    )
    assert result.converged
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-7)
    assert result.multipliers * c_unit / f_unit == pytest.approx([2], abs=1e-6)


@EVERY
def test_hock_schittkowski_71(settings):
    result = krylane.minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1.5, 4.5, 4.5, 1.5],
        bounds=(1, 5),
        constraints=[
            NonlinearConstraint(np.prod, 25, np.inf),
            {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x},
        ],
        **settings,
    )
    assert result.converged
    np.testing.assert_allclose(result.x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-6)
    x, (product, sphere) = result.x, result.multipliers
    gradient = np.array(
        [x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()]
    )
    forces = product * x.prod() / x + sphere * 2 * x + result.bound_multipliers
    np.testing.assert_allclose(gradient, forces, atol=1e-6)


@EVERY
def test_rosenbrock_in_a_disc(settings):
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
    result = krylane.minimize(rosen, [0, 0], jac=rosen_der, constraints=disc, **settings)
    assert result.converged
    np.testing.assert_allclose(result.x, [0.78641515, 0.61769831], atol=1e-6)
    assert result.multipliers[0] < 0  # an upper limit


@EVERY
@pytest.mark.parametrize("seed", range(3))
def test_quadratic_programmes_meet_the_kkt_conditions(settings, seed):
    rng = np.random.default_rng(seed)
    A, target = rng.standard_normal((20, 12)), 3 * rng.standard_normal(12)
    curvatures = np.geomspace(1, 100, 12)
    result = krylane.minimize(
        lambda x: curvatures @ (x - target) ** 2 / 2,
        np.zeros(12),
        jac=lambda x: curvatures * (x - target),
        constraints=LinearConstraint(sp.csr_array(A), -1, 2),
        **settings,
    )
    rows, multipliers = A @ result.x, result.multipliers
    assert result.converged and rows.min() > -1 - 1e-7 and rows.max() < 2 + 1e-7
    np.testing.assert_allclose(curvatures * (result.x - target), A.T @ multipliers, atol=1e-5)
    assert np.abs(multipliers * np.where(multipliers > 0, rows + 1, rows - 2)).max() < 1e-4


@pytest.mark.parametrize("settings", BARRIERS, ids=str)
def test_a_barrier_asks_for_f_only_inside(settings):
    def fun(x):
        assert x[0] > 2
        return x @ x / 2, x

    constraint = LinearConstraint([1, 0], lb=2)
    assert krylane.minimize(fun, [3, 1], jac=True, constraints=constraint, **settings).converged


@pytest.mark.parametrize("repeats", [1, 2])
def test_newton_solves_an_equality_constrained_quadratic_in_one_step(repeats):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((3, 8)), rng.standard_normal(3)
    rows, limits = np.tile(A, (repeats, 1)), np.tile(b, repeats)
    result = krylane.minimize(
        x0=np.ones(8),
        **HALF_SQUARE,
        hess=lambda x: sp.eye_array(8),
        constraints=LinearConstraint(rows, limits, limits),
    )
    assert (result.converged, result.method, result.iterations) == (True, "newton", 1)
    np.testing.assert_allclose(result.x, np.linalg.pinv(A) @ b, atol=1e-10)
    np.testing.assert_allclose(rows.T @ result.multipliers, result.x, atol=1e-9)


@pytest.mark.parametrize("method", ["newton", "penalty", "sqp"])
def test_maximum_entropy_from_an_infeasible_start(method):
    faces = np.arange(1.0, 7.0)
    result = krylane.minimize(
        lambda p: p @ np.log(p),
        np.ones(6),
        jac=lambda p: np.log(p) + 1,
        hess=lambda p: np.diag(1 / p),
        constraints=LinearConstraint([np.ones(6), faces], [1, 5.5], [1, 5.5]),
        method=method,
    )
    assert result.converged
    assert (result.x.sum(), faces @ result.x) == pytest.approx((1, 5.5), abs=1e-6)
    np.testing.assert_allclose(np.diff(np.log(result.x), 2), 0, atol=1e-6)


def test_newton_needs_curvature_only_along_the_constraints():
    result = krylane.minimize(
        lambda x: -x[0] * x[1],
        [5, -1],
        jac=lambda x: -x[::-1],
        constraints=LinearConstraint([1, 1], 2, 2),
        method="newton",
    )
    assert result.converged and result.iterations <= 2
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.parametrize(
    "settings", [{}, {"method": "sqp"}, *PENALTIES, {"method": "newton"}], ids=str
)
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_infeasible(settings):
    both = LinearConstraint([[1, 0], [1, 0]], [1, 2], [1, 2])
    result = krylane.minimize(x0=[0, 1], **HALF_SQUARE, constraints=both, **settings)
    assert result.status is Status.INFEASIBLE


@pytest.mark.parametrize("x0", [[0, 0], [1e-12, 0]])
@pytest.mark.parametrize(("asked", "used"), [("auto", "sqp"), ("penalty", "penalty")])
def test_starting_at_the_unconstrained_minimum(x0, asked, used):
    result = krylane.minimize(
        x0=x0, **HALF_SQUARE, constraints=LinearConstraint([1, 0], lb=2), method=asked
    )
    assert result.converged and result.method == used
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-7)
