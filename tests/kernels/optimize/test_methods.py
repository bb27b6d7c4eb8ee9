"""The unconstrained methods against theory, worked values and SciPy."""

import math
from statistics import median

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit

import krylane
from benchmarks.bench_optimize import evaluations_needed
from benchmarks.functions import FUNCTIONS
from krylane import InputError, Status
from krylane.interface.engine import Hooks, execute
from krylane.optimize import conjugate_directions, scipy_method
from krylane.options import Options, declarations

START = np.array([-1.2, 1.0])
SMOOTH = ("auto", "lbfgs", "newton-cg", "trust-cg", "cubic", "newton", "bfgs", "dfp")


def quadratic(A, b):
    return {"fun": lambda x: x @ (A @ x) / 2 - b @ x, "jac": lambda x: A @ x - b}


def definite(n, seed=0):
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((n, n))
    return factor @ factor.T + np.eye(n), rng.standard_normal(n)


@pytest.mark.parametrize("method", [*SMOOTH, "nonlinear-cg"])
@pytest.mark.parametrize(
    "derivatives",
    [
        {},
        {"jac": rosen_der},
        {"jac": rosen_der, "hessp": rosen_hess_prod},
        {"jac": rosen_der, "hess": rosen_hess},
        {"jac": rosen_der, "hess": lambda x: sp.coo_array(rosen_hess(x))},
    ],
    ids=["differences", "jac", "hessp", "hess", "sparse-hess"],
)
def test_rosenbrock(method, derivatives):
    result = krylane.minimize(rosen, START, method=method, **derivatives)
    assert result.converged and result.iterations < 100
    assert np.linalg.norm(rosen_der(result.x)) <= 1.05e-8 * np.linalg.norm(rosen_der(START))
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("beta", declarations()["beta"].choices["minimize"])
def test_nonlinear_cg_formulas(beta):
    settings = {"method": "nonlinear-cg", "beta": beta}
    result = krylane.minimize(rosen, START, jac=rosen_der, **settings)
    assert result.converged and result.iterations < 200
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    # With exact steps on a quadratic, each is linear CG.
    exact = krylane.minimize(
        x0=np.zeros(6), **quadratic(*definite(6)), step_rule="exact", **settings
    )
    assert exact.converged and exact.iterations <= 6


@pytest.mark.parametrize("method", ["bfgs", "dfp", "lbfgs"])
def test_quasi_newton_ends_in_n_exact_steps(method):
    problem = quadratic(*definite(6))
    result = krylane.minimize(x0=np.zeros(6), **problem, method=method, step_rule="exact")
    assert result.converged and result.iterations <= 6


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_newton_solves_a_quadratic_in_one_step(form):
    A, b = definite(30)
    result = krylane.minimize(
        x0=np.zeros(30), **quadratic(A, b), hess=lambda x: form(A), method="newton"
    )
    assert (result.converged, result.iterations) == (True, 1)
    np.testing.assert_allclose(result.x, np.linalg.solve(A, b), atol=1e-9)
    assert result.newton_decrement < 1e-8


def test_newton_cg_solves_a_quadratic_in_one_step_when_its_inner_solve_is_exact():
    A, b = definite(30)
    result = krylane.minimize(
        x0=np.zeros(30),
        **quadratic(A, b),
        hess=lambda x: aslinearoperator(A),
        preconditioner=aslinearoperator(np.linalg.inv(A)),
    )
    assert (result.converged, result.iterations, result.method) == (True, 1, "newton-cg")
    model = krylane.minimize(krylane.LinearModel(A, b, "squared"))
    assert (model.converged, model.iterations) == (True, 1)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_newton_decrement():
    A, b = definite(5)
    result = krylane.minimize(
        x0=np.zeros(5), **quadratic(A, b), hess=lambda x: A, method="newton", max_iterations=0
    )
    assert result.newton_decrement == pytest.approx(math.sqrt(b @ np.linalg.solve(A, b)))


def softplus_bowl(T):
    """(10x² + y²)/2 + 5 log(1 + e^(−x−y)) in the unknowns z, with (x, y) = T z."""
    D = np.diag([10.0, 1.0])

    def hess(z):
        p = expit(-(T @ z).sum())
        return T.T @ (D + 5 * p * (1 - p)) @ T

    return {
        "fun": lambda z: (T @ z) @ D @ (T @ z) / 2 + 5 * np.logaddexp(0, -(T @ z).sum()),
        "jac": lambda z: T.T @ (D @ T @ z - 5 * expit(-(T @ z).sum())),
        "hess": hess,
        "x0": np.linalg.solve(T, [10.0, -20.0]),
        "method": "newton",
    }


def test_newton_converges_quadratically():
    history = krylane.minimize(**softplus_bowl(np.eye(2)), rtol=1e-14).history
    close = [k for k in range(len(history) - 1) if 1e-7 < history[k] < 1]
    assert len(close) >= 2
    assert all(history[k + 1] <= history[k] ** 2 for k in close)


@pytest.mark.parametrize("steps", [1, 2, 3])
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_newton_is_affine_invariant(steps):
    T = np.array([[30.0, 1.0], [-2.0, 0.1]])
    plain = krylane.minimize(**softplus_bowl(np.eye(2)), max_iterations=steps)
    changed = krylane.minimize(**softplus_bowl(T), max_iterations=steps)
    np.testing.assert_allclose(T @ changed.x, plain.x, atol=1e-8)


def test_newton_on_a_large_sparse_hessian():
    n = 3000
    T = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    result = krylane.minimize(
        lambda x: x @ (T @ x) / 2 + np.sum((x**2 - 1) ** 2) / 4,
        np.full(n, 0.1),
        jac=lambda x: T @ x + x**3 - x,
        hess=lambda x: T + sp.diags_array(3 * x**2 - 1),
        method="newton",
    )
    assert result.converged and result.iterations < 30
    assert result.x[n // 2] == pytest.approx(1)


@pytest.mark.parametrize("method", ["trust-cg", "cubic"])
@pytest.mark.parametrize("x0", [[1.0, 0.0], [0.0, 0.0], [1.0, 1e-9]])
def test_leaves_a_saddle(method, x0):
    result = krylane.minimize(
        lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 4,
        x0,
        jac=lambda x: [2 * x[0], x[1] ** 3 - 2 * x[1]],
        method=method,
    )
    assert result.converged
    assert result.fun == pytest.approx(-1)
    assert len(result.history) == result.iterations + 1


WORKED = quadratic(np.diag([2.0, 1.0]), np.array([-1.0, 1.0]))


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_exact_steepest_descent():
    result = krylane.minimize(
        x0=[1, 2], **WORKED, method="gradient", step_rule="exact", max_iterations=1
    )
    np.testing.assert_allclose(result.x, [-11 / 19, 28 / 19], rtol=1e-12)
    np.testing.assert_allclose(([1, 2] - result.x) / WORKED["jac"](np.array([1, 2])), 10 / 19)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_best_fixed_step_contracts_as_theory_says():
    def error(steps):
        settings = {"method": "gradient", "step_size": 2 / 3, "max_iterations": steps}
        return np.linalg.norm(krylane.minimize(x0=[1, 2], **WORKED, **settings).x - [-0.5, 1])

    np.testing.assert_allclose([error(k + 1) / error(k) for k in range(6)], 1 / 3)


@pytest.mark.parametrize("method", ["gradient", "nesterov"])
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_fixed_step_that_is_too_long_diverges(method):
    result = krylane.minimize(x0=[1, 2], **WORKED, method=method, step_size=1.5)
    assert result.status is Status.DIVERGED
    assert result.fun == WORKED["fun"](result.x)


def test_nesterov_needs_about_the_root_of_the_gradient_methods_steps():
    problem = quadratic(np.diag(np.geomspace(1e-3, 1, 20)), np.ones(20))
    plain, fast = (
        krylane.minimize(x0=np.zeros(20), **problem, method=method, step_size=1, rtol=1e-6)
        for method in ("gradient", "nesterov")
    )
    assert plain.converged and fast.converged
    assert fast.iterations < plain.iterations / 15


@pytest.mark.parametrize(("rule", "within"), [("fixed", 0.15), ("diminishing", 0.005)])
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_subgradient_keeps_the_best_point(rule, within):
    centre, values = np.array([1.234, -0.567, 0.111]), []
    result = krylane.minimize(
        lambda x: np.abs(x - centre).sum(),
        np.zeros(3),
        jac=lambda x: np.sign(x - centre),
        method="subgradient",
        step_rule=rule,
        step_size=0.1,
        max_iterations=2000,
        callback=lambda progress: values.append(progress.fun),
    )
    assert not result.converged
    assert result.fun == np.abs(result.x - centre).sum() <= min(values) + 1e-15 < within


@pytest.mark.parametrize("bounds", [None, (-10, 0.5)])
def test_lbfgs_with_pairs_in_single_precision(bounds):
    curvatures = np.linspace(1, 30, 200_000)
    problem = quadratic(sp.diags_array(curvatures), np.ones(len(curvatures)))
    result = krylane.minimize(x0=0 * curvatures, **problem, bounds=bounds, rtol=1e-11, memory=5)
    assert result.converged and result.iterations < 100
    np.testing.assert_allclose(
        result.x, np.minimum(1 / curvatures, 0.5 if bounds else 1), atol=1e-8
    )


@pytest.mark.parametrize(("ours", "theirs"), [("lbfgs", "L-BFGS-B"), ("newton-cg", "Newton-CG")])
@pytest.mark.filterwarnings("ignore")
def test_standard_functions_beside_scipy(ours, theirs):
    mine, peer = ([evaluations_needed(each, name) for each in FUNCTIONS] for name in (ours, theirs))
    assert np.isfinite(mine).sum() >= np.isfinite(peer).sum()
    assert median(mine) <= median(peer)


def test_evaluations_are_counted():
    calls = []
    result = krylane.minimize(
        lambda x: calls.append("fun") or rosen(x),
        START,
        jac=lambda x: calls.append("jac") or rosen_der(x),
        hessp=lambda x, v: calls.append("hessp") or rosen_hess_prod(x, v),
    )
    assert result.evaluations == {name: calls.count(name) for name in ("fun", "jac", "hessp")}


@pytest.mark.parametrize("method", [*SMOOTH, "gradient", "barrier"])
def test_no_unknowns(method):
    result = krylane.minimize(lambda x: 3.0, [], method=method)
    assert (result.converged, result.x.shape, result.fun) == (True, (0,), 3)


def test_conjugate_directions():
    A = [[8, -2], [-2, 2]]  # 4x² + y² − 2xy
    path = conjugate_directions(A, [0, 0], [[1, 0], [1, 4]], x0=[-1, -1])
    assert path.steps.tolist() == [3 / 4, 1 / 4]
    assert path.points.tolist() == [[-1, -1], [-0.25, -1], [0, 0]]
    assert path.x.tolist() == [0, 0]
    with pytest.raises(InputError, match="not conjugate"):
        conjugate_directions(A, [0, 0], np.eye(2))
    with pytest.raises(InputError, match="positive definite"):
        conjugate_directions(-np.eye(2), [0, 0], np.eye(2))


@pytest.mark.parametrize("name", SMOOTH)
def test_as_a_scipy_method(name):
    points = []
    result = scipy.optimize.minimize(
        lambda x, shift: (rosen(x - shift), rosen_der(x - shift)),
        START,
        args=(2.0,),
        jac=True,
        method=scipy_method(name),
        tol=1e-9,
        callback=lambda x: points.append(x),
    )
    assert result.success and result.status == 0
    assert np.linalg.norm(rosen_der(result.x - 2)) <= 1e-9
    assert len(points) == result.nit and points[-1].tolist() == result.x.tolist()


def test_scipy_bounds_constraints_and_stopping():
    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise StopIteration

    def run(**settings):
        return scipy.optimize.minimize(rosen, START, method=scipy_method(), **settings)

    assert run(bounds=[(None, 0.5), (0, None)]).x == pytest.approx([0.5, 0.25], abs=1e-6)
    assert run(constraints={"type": "eq", "fun": lambda x: x[0]}).x == pytest.approx(0, abs=1e-6)
    assert (run(callback=stop).status, run(callback=stop).nit) == (99, 1)
    assert (run(options={"maxiter": 3}).status, run(options={"maxiter": 3}).nit) == (1, 3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"fun": 3}, "fun must be a function"),
        ({"x0": None}, "x0 is missing"),
        ({"x0": [np.nan, 1]}, r"x0\[0\]"),
        ({"x0": [1j, 1]}, "real"),
        ({"fun": lambda x: x}, "one number"),
        ({"fun": lambda x: None}, "numbers"),
        ({"fun": lambda x: (1.0, x)}, "jac=True"),
        ({"jac": True}, "pair"),
        ({"jac": lambda x: [1, 2, 3]}, "length 2"),
        ({"hess": lambda x: np.eye(3)}, "shape"),
        ({"bounds": [(1, 0), (0, 1)]}, "no number lies"),
        ({"bounds": [(0, 1)] * 3}, "bounds must be"),
        ({"bounds": (0, 1), "method": "bfgs"}, "cannot take bounds"),
        ({"bounds": (0, 1), "projection": abs}, "combined"),
        ({"constraints": "x > 0"}, "LinearConstraint"),
        ({"constraints": {"type": "le", "fun": sum}}, "type of"),
        ({"constraints": {"type": "eq", "fun": sum}, "method": "lbfgs"}, "cannot take"),
        ({"constraints": {"type": "ineq", "fun": sum}, "method": "newton"}, "equality"),
        ({"constraints": {"type": "ineq", "fun": sum}, "method": "barrier"}, "strictly inside"),
        ({"method": "gradient", "step_rule": "fixed"}, "needs a step_size"),
        ({"method": "cubic", "step_rule": "wolfe"}, "step rule"),
        ({"step_size": 0}, "more than zero"),
        ({"constraints": {"type": "eq", "fun": np.prod}, "method": "newton"}, "linear"),
        ({"method": "bfgs", "x0": np.zeros(20_000)}, "use lbfgs"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(InputError, match=cause):
        krylane.minimize(**{"fun": rosen, "x0": START, **arguments})


@pytest.mark.parametrize("constraints", [None, {"type": "ineq", "fun": lambda x: 2000 - x[0]}])
@pytest.mark.parametrize(
    ("shift", "rounded", "converges"),
    [
        (0, lambda f: f + 1e3, True),
        (0, lambda f: f + 1e6, True),
        (1000, lambda f: f, True),
        (0, lambda f: (f + 1e11) - 1e11, False),
        (0, lambda f: np.float32(f + 100), False),
    ],
)
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_differences_converge_only_where_the_true_gradient_does(
    constraints, shift, rounded, converges
):
    result = krylane.minimize(
        lambda x: rounded(rosen(x - shift)), START + shift, constraints=constraints
    )
    assert result.converged == converges
    if converges:
        assert np.linalg.norm(rosen_der(result.x - shift)) <= 1.1 * result.tolerance
    else:
        np.testing.assert_allclose(result.x, 1, atol=0.1)


@pytest.mark.parametrize("method", [name for name in SMOOTH if name != "dfp"])  # which only creeps
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_unbounded_along_a_valley(method):
    result = krylane.minimize(
        lambda x: x[0] + x[1] ** 2, [2, 1], jac=lambda x: [1, 2 * x[1]], method=method
    )
    assert result.status is Status.UNBOUNDED


@pytest.mark.parametrize("method", [*SMOOTH, "nonlinear-cg"])
def test_a_long_way_by_slopes_alone(method):
    x0 = np.full(10, -1.0)
    result = krylane.minimize(lambda x: 1e16 + rosen(x), x0, jac=rosen_der, method=method)
    assert result.converged
    assert np.linalg.norm(rosen_der(result.x)) <= 1.01e-8 * np.linalg.norm(rosen_der(x0))


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_partly_wrong_gradient():
    result = krylane.minimize(rosen, START, jac=lambda x: rosen_der(x) * [1, -1])
    assert result.status is Status.WRONG_GRADIENT


def test_cancelling_interrupts_an_inner_solve():
    products = []
    problem = quadratic(*definite(30))
    hooks = Hooks(cancelled=lambda: len(products) >= 2)
    A = definite(30)[0]
    given = krylane.Minimization(**problem, hessp=lambda x, v: products.append(v) or A @ v)
    result = execute(given, Options(x0=np.zeros(30)), hooks)
    assert (result.status, len(products)) == (Status.CANCELLED, 2)
