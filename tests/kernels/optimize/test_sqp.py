"""Sequential quadratic programming, and the quadratic programmes inside it."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import krylane
from benchmarks.control import LIMIT, Control
from krylane import InputError, Status
from krylane.core.driver import Driver, Hooks
from krylane.optimize.constraints.kkt_matrix import KktMatrix
from krylane.optimize.constraints.quadratic_program import QuadraticProgram
from krylane.options import Options


def rosen_suzuki():
    squares = np.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    linear = np.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    curvatures, slopes = np.array([2.0, 2, 4, 2]), np.array([-5, -5, -21, 7])
    return {
        "fun": lambda x: curvatures @ x**2 / 2 + slopes @ x,
        "x0": np.zeros(4),
        "jac": lambda x: curvatures * x + slopes,
        "hess": lambda x: np.diag(curvatures),
        "constraints": NonlinearConstraint(
            lambda x: squares @ x**2 + linear @ x,
            -np.inf,
            [8, 10, 5],
            lambda x: 2 * squares * x + linear,
            lambda x, v: np.diag(2 * v @ squares),
        ),
    }


@pytest.mark.parametrize("exact", [False, True])
def test_hock_schittkowski_43_takes_few_evaluations(exact):
    result = krylane.minimize(**rosen_suzuki() | ({} if exact else {"hess": None}))
    assert (result.converged, result.method) == (True, "sqp")
    np.testing.assert_allclose(result.x, [0, 1, 2, -1], atol=1e-7)
    np.testing.assert_allclose(result.multipliers, [-1, 0, -2], atol=1e-6)
    assert result.evaluations["fun"] <= 15 and ("hess" in result.evaluations) == exact


def heat_exchanger(x):
    a, b, c, d, e, f, g, h = x
    linear = [1 - (d + f) / 400, 1 - (e + g - d) / 400, 1 - (h - e) / 100]
    return np.r_[
        linear,
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]


@pytest.mark.parametrize("method", ["auto", "penalty"])
def test_hock_schittkowski_106_is_feasible_in_its_own_units(method):
    result = krylane.minimize(
        lambda x: x[:3].sum(),
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        bounds=[(100, 1e4)] + [(1e3, 1e4)] * 2 + [(10, 1e3)] * 5,
        constraints={"type": "ineq", "fun": heat_exchanger},
        method=method,
    )
    assert result.converged and heat_exchanger(result.x).min() >= -1e-6
    assert result.fun == pytest.approx(7049.248, abs=1e-3)


@pytest.mark.parametrize("side", [8, 30], ids=["dense", "sparse"])
def test_a_control_problem_meets_its_optimality_system(side):
    problem = Control(side)
    result = krylane.minimize(**problem.arguments())
    assert (result.converged, result.method) == (True, "sqp") and result.iterations <= 6
    assert max(problem.errors(result.x)) < 1e-5
    assert 0.1 < np.mean(np.abs(result.x[problem.n :]) == LIMIT) < 0.9


@pytest.mark.parametrize("n", [10, 600], ids=["dense", "sparse"])
def test_the_inertia_steers_away_from_a_maximum(n):
    """Pairs of unknowns lie on circles, and start near the top, where Newton's step would go."""
    pairs = sp.csr_array(sp.kron(sp.eye_array(n // 2), [[1.0, 1.0]]))
    circles = NonlinearConstraint(
        lambda x: pairs @ x**2,
        1,
        1,
        lambda x: pairs @ sp.diags_array(2 * x),
        lambda x, v: sp.diags_array(2 * v @ pairs),
    )
    height, x0 = np.tile([0.0, 1.0], n // 2), np.tile([0.1, 1.0], n // 2)
    result = krylane.minimize(
        lambda x: height @ x,
        x0,
        jac=lambda x: height,
        hess=lambda x: sp.csr_array((n, n)),
        constraints=circles,
        method="sqp",
    )
    assert result.converged
    np.testing.assert_allclose(result.x, -height, atol=1e-6)


@pytest.mark.parametrize("n", [15, 250], ids=["dense", "sparse"])
def test_a_linear_programme_with_repeated_rows(n):
    rng = np.random.default_rng(n)
    A = sp.random_array((n // 2, n), density=4 / n, rng=rng, format="csr")
    A, cost = sp.vstack([A, A[:3], -A]), rng.standard_normal(n)
    limits = A @ rng.random(n) + 0.1
    result = krylane.minimize(
        lambda x: cost @ x,
        np.zeros(n),
        jac=lambda x: cost,
        hess=lambda x: sp.csr_array((n, n)),
        bounds=(0, 1),
        constraints=LinearConstraint(A, ub=limits),
        method="sqp",
    )
    assert result.converged
    assert result.fun == pytest.approx(linprog(cost, A, limits, bounds=(0, 1)).fun, abs=1e-7)


def test_linearised_constraints_that_contradict_each_other():
    rows = [{"type": "ineq", "fun": lambda x: x**2 - 4}, {"type": "ineq", "fun": lambda x: 3 - x}]
    result = krylane.minimize(lambda x: x[0] ** 2, [0.1], constraints=rows, method="sqp")
    assert result.converged and result.x == pytest.approx([2])


@pytest.mark.parametrize("seed", range(10))
def test_the_interior_point_method_against_every_active_set(seed):
    rng, driver = np.random.default_rng(seed), Driver(Options(), Hooks())
    R, J = rng.standard_normal((3, 3)), rng.standard_normal((4, 3))
    H, g, h = R @ R.T + np.eye(3) / 10, 3 * rng.standard_normal(3), rng.random(4)
    lowest = np.inf
    for held in map(np.array, product([False, True], repeat=4)):
        K = np.block([[H, J[held].T], [J[held], np.zeros((held.sum(),) * 2)]])
        d = np.linalg.lstsq(K, -np.r_[g, h[held]])[0][:3]
        if (h + J @ d).min() > -1e-10:
            lowest = min(lowest, g @ d + d @ H @ d / 2)
    (matrix := KktMatrix(driver)).assemble(H, sp.csr_array(J))
    lower, upper = np.r_[np.full(3, -np.inf), np.zeros(4)], np.full(7, np.inf)
    d = QuadraticProgram(matrix, 3, np.r_[g, h], lower, upper, driver)._by_interior_points().w[:3]
    assert (h + J @ d).min() > -1e-10 and g @ d + d @ H @ d / 2 == pytest.approx(lowest, abs=1e-10)


def test_many_unknowns_without_hessians():
    problem = {"fun": lambda x: (x @ x / 2, x), "x0": np.zeros(3000), "jac": True}
    problem["constraints"] = LinearConstraint(np.ones(3000), lb=3000)
    result = krylane.minimize(**problem)
    assert (result.status, result.method) == (Status.CONVERGED, "penalty")
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    with pytest.raises(InputError, match="needs sparse matrices from hess"):
        krylane.minimize(**problem, method="sqp")


@pytest.mark.parametrize(
    ("slack", "answer"),
    [
        (lambda x: 1 - x @ x, [0.6, 0.8]),
        (lambda x: 1 - x.sum(), [0.0, 1.0]),
        (lambda x: (x - [3, 4]) @ (x - [3, 4]) + 0.1 * (x[0] - 3) ** 2 - 1, None),
    ],
    ids=["disc", "half-plane", "not convex"],
)
def test_from_inside_the_inequalities_f_is_never_evaluated_outside(slack, answer):
    def f(x):
        assert slack(x) > 0
        return (x - [3, 4]) @ (x - [3, 4]), 2 * (x - [3, 4])

    constraint = {"type": "ineq", "fun": slack}
    result = krylane.minimize(f, [0.1, -0.2], jac=True, constraints=constraint)
    assert result.converged
    np.testing.assert_allclose(result.x, answer or [3 - 1.1**-0.5, 4], atol=1e-4)
