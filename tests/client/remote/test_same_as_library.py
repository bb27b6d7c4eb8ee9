"""One suite, run against the library and against the client."""

import dataclasses
import inspect
import warnings

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from scipy import optimize
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

import krylane
from krylane import ConvergenceWarning, InputError, LinearModel, Status, operators
from tests.servers import assert_solves, endless, laplacian, tridiagonal

P, ONES = laplacian(12, 12), np.ones(144)
RANDOM = np.random.default_rng(0)
TALL, TALL_B = RANDOM.standard_normal((40, 6)), RANDOM.standard_normal(40)
ROSENBROCK = (optimize.rosen, np.array([-1.2, 1.0, 0.5]))
PROGRAMME = krylane.Minimization(
    krylane.Quadratic(P, -ONES), bounds=(0, 5), constraints=optimize.LinearConstraint(ONES, ub=400)
)


@pytest.fixture(params=["library", "client"])
def api(request):
    return krylane if request.param == "library" else request.getfixturevalue("client")


def solver_of(api, A, **options):
    return (krylane.Solver if api is krylane else api.solver)(A, **options)


@pytest.mark.parametrize("call", ["solve", "lstsq", "minimize", "least_squares", "root"])
def test_the_calls_take_the_same_arguments(client, call):
    assert inspect.signature(getattr(client, call)) == inspect.signature(getattr(krylane, call))


def assert_same(remote, local):
    for field in dataclasses.fields(local):
        ours, theirs = getattr(remote, field.name), getattr(local, field.name)
        assert type(ours) is type(theirs) or isinstance(theirs, float), field.name
        if field.name == "timings":
            assert ours.keys() == theirs.keys()
        elif field.name == "columns":
            for pair in zip(ours, theirs, strict=True):
                assert_same(*pair)
        else:
            np.testing.assert_equal(ours, theirs, field.name)


@pytest.mark.parametrize(
    "call",
    [
        lambda api: api.solve(P, ONES, method="cg", preconditioner="jacobi"),
        lambda api: api.solve(P, np.outer(ONES, [1, 0, 1e-12]), preconditioner="jacobi"),
        lambda api: api.solve(P, ONES, preconditioner="none", max_iterations=2),
        lambda api: api.lstsq(TALL, TALL_B, damp=0.5, weights=np.arange(40.0)),
        lambda api: api.minimize(*ROSENBROCK, jac=optimize.rosen_der, bounds=[(None, 0.8)] * 3),
        lambda api: api.lstsq(TALL, TALL_B, covariance=True),
        lambda api: api.minimize(**vars(PROGRAMME)),
        lambda api: api.minimize(*ROSENBROCK, approximation=lambda x: np.diag(800 * x * x + 200)),
        lambda api: api.root(lambda u: P @ u + u**3 - 1, ONES, jac_sparsity=P, preconditioner="ic"),
        lambda api: api.root(lambda u: P @ u + u**3 - 1, ONES, approximation=P),
        lambda api: api.least_squares(
            lambda x: TALL @ x - TALL_B, np.ones(6), loss="huber", f_scale=0.5, covariance=True
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_every_field_of_the_result_is_the_same(client, call):
    assert_same(call(client), call(krylane))


@pytest.mark.parametrize(
    "A",
    [
        P.tocsc(),
        sp.coo_matrix(P.astype(np.int8)),
        P.astype(np.float32).todia(),
        P.toarray().astype(">f8"),
        P.toarray().tolist(),
        sp.csr_array((P.data, P.indices.astype(np.int64), P.indptr.astype(np.int64))),
        aslinearoperator(P),
        LinearOperator(P.shape, lambda x: (P @ x)[:, None], dtype=float),
    ],
    ids=lambda A: type(A).__name__,
)
def test_any_form_of_matrix(api, A):
    assert_solves(api.solve(A, ONES), P, ONES)


@pytest.mark.parametrize("b", [[1] * 144, ONES[:, None], np.ones(288)[::2], ONES > 0, 1j * ONES])
def test_any_form_of_right_hand_side(api, b):
    result = api.solve(P, b, method="cg", preconditioner="none")
    assert result.x.shape == np.shape(b) and result.x.flags.writeable
    assert_solves(result, P, np.asarray(b) * 1.0)


@pytest.mark.parametrize("n", [0, 1])
def test_nothing_to_do(api, n):
    result = api.solve(sp.eye_array(n, format="csr"), np.zeros(n))
    assert result.converged and result.iterations == 0 and result.x.shape == (n,)


def test_arrays_of_many_chunks_go_both_ways(api):
    n = 300_001
    A = sp.csr_array(tridiagonal(n) + 8 * sp.eye_array(n))
    b = np.random.default_rng(1).standard_normal(n)
    assert_solves(api.solve(A, b, method="cg", preconditioner="jacobi"), A, b)
    assert_solves(api.solve(aslinearoperator(A), b, method="cg"), A, b)


def test_a_callback_sees_the_whole_history(api):
    seen = []
    A, b = tridiagonal(6000), np.ones(6000)
    result = api.solve(A, b, method="cg", preconditioner="none", callback=seen.append)
    assert [entry.iteration for entry in seen] == list(range(result.iterations + 1))
    assert [entry.residual_norm for entry in seen[:-1]] == list(result.history[:-1])
    assert seen[0].fun is None and seen[0].tolerance == result.tolerance


def test_a_callback_stops_the_solve(api):
    A, b, options = endless()
    seen = []
    with pytest.warns(ConvergenceWarning, match="stopped-by-callback") as caught:
        result = api.solve(A, b, callback=lambda p: seen.append(p) or p.iteration == 5, **options)
    assert caught[0].filename == __file__
    assert result.status is Status.STOPPED_BY_CALLBACK and len(seen) == len(result.history)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))


@pytest.mark.parametrize("last", [0, 1, 4])
def test_a_callback_stops_a_quick_solve_at_that_very_iteration(api, last):
    A, b, seen = tridiagonal(100), np.ones(100), []
    options = {"method": "cg", "preconditioner": "none"}
    with pytest.warns(ConvergenceWarning):
        result = api.solve(
            A, b, callback=lambda p: seen.append(p.iteration) or p.iteration == last, **options
        )
        limited = api.solve(A, b, max_iterations=last, **options)
    assert result.status is Status.STOPPED_BY_CALLBACK and seen == list(range(last + 1))
    assert result.iterations == last and np.array_equal(result.x, limited.x)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_the_time_limit_gives_a_result(api):
    A, b, options = endless()
    assert api.solve(A, b, time_limit=0.05, **options).status is Status.TIME_LIMIT


def test_a_users_preconditioner(api):
    M = LinearOperator(P.shape, lambda r: spsolve(P.tocsc(), r), dtype=float)
    result = api.solve(P, ONES, preconditioner=M)
    assert_solves(result, P, ONES)
    assert result.iterations == 1


def test_a_pyamg_hierarchy(api):
    A, b = laplacian(40, 40), np.ones(1600)
    result = api.solve(A, b, preconditioner=pyamg.smoothed_aggregation_solver(A))
    assert_solves(result, A, b)
    assert result.iterations < 20


def test_an_operators_diagonal_is_asked_for(api):
    A = aslinearoperator(sp.diags_array(np.logspace(0, 8, 50)))
    A.diagonal = lambda: np.logspace(0, 8, 50)
    assert api.solve(A, np.ones(50), preconditioner="jacobi").iterations == 1


def structured():
    line = operators.Stencil([-1.0, 2.0, -1.0], (12,))
    ring = operators.Stencil([[0, -1, 0], [-1, 6, -2], [0, -1, 0]], (12, 12), periodic=True)
    shift = operators.Diagonal(np.linspace(1, 2, 144))
    return [
        operators.KroneckerSum((line, tridiagonal(12))),
        operators.Kronecker((line, tridiagonal(12))) + shift,
        (2 + 1j) * ring.H + operators.LowRank(ONES / 99, np.arange(144) / 99),
        shift @ ring.T @ aslinearoperator(P + sp.eye_array(144)),
    ]


@pytest.mark.parametrize("A", structured(), ids=lambda A: type(A).__name__)
def test_structured_operators(api, A):
    assert_solves(api.solve(A, ONES), A.toarray(), ONES)


def test_least_squares_on_an_operator(api):
    result = api.lstsq(aslinearoperator(TALL), TALL_B, rtol=1e-12)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(TALL, TALL_B)[0], atol=1e-9)
    with pytest.raises(InputError, match="no rmatvec"):
        api.lstsq(LinearOperator(TALL.shape, TALL.dot, dtype=float), TALL_B)


@pytest.mark.parametrize(
    "bounds",
    [
        (0, None),
        [(0, None)] * 6,
        np.array([[0, np.inf]] * 6),
        (np.zeros(6), np.full(6, np.inf)),
        optimize.Bounds(0),
    ],
)
def test_every_form_of_bounds(api, bounds):
    result = api.lstsq(TALL, TALL_B, bounds=bounds)
    np.testing.assert_allclose(result.x, optimize.nnls(TALL, TALL_B)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [([(1, 2), (3, 4)], [1, 3]), ((np.array([1, 2]), np.array([3, 4])), [1, 2])],
)
def test_two_by_two_bounds(api, bounds, expected):
    result = api.minimize(lambda x: (x @ x, 2 * x), [3.0, 4.0], jac=True, bounds=bounds)
    np.testing.assert_allclose(result.x, expected)


@pytest.mark.parametrize(
    "derivatives",
    [
        {"jac": "2-point", "rtol": 1e-7},
        {"jac": optimize.rosen_der, "hess": "3-point"},
        {"jac": optimize.rosen_der, "hessp": optimize.rosen_hess_prod},
        {"jac": optimize.rosen_der, "hess": optimize.rosen_hess, "method": "newton"},
        {"jac": optimize.rosen_der, "hess": lambda x: sp.coo_array(optimize.rosen_hess(x))},
        {"jac": optimize.rosen_der, "hess": lambda x: aslinearoperator(optimize.rosen_hess(x))},
    ],
)
def test_minimize_with_any_derivatives(api, derivatives):
    result = api.minimize(*ROSENBROCK, **derivatives)
    assert result.converged
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize(
    "constraints",
    [
        optimize.LinearConstraint([[1, 1]], 2, np.inf),
        [optimize.NonlinearConstraint(np.sum, 2, 2)],
        {"type": "ineq", "fun": lambda x, c: x.sum() - c, "jac": lambda x, c: [1, 1], "args": (2,)},
    ],
)
def test_every_form_of_constraints(api, constraints):
    result = api.minimize(lambda x: x @ x, [3.0, 0.0], jac=lambda x: 2 * x, constraints=constraints)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    np.testing.assert_allclose(result.multipliers, [2], atol=1e-4)


def test_a_projection(api):
    result = api.minimize(lambda x: x @ x, [5.0, 5.0], projection=lambda x: np.maximum(x, 1))
    np.testing.assert_allclose(result.x, 1)


def test_a_trial_point_outside_the_domain(api):
    with warnings.catch_warnings(action="ignore"):
        result = api.minimize(lambda x: 100 * x - np.log(x), 0.5, jac=lambda x: 100 - 1 / x)
    np.testing.assert_allclose(result.x, 0.01, rtol=1e-6)


def test_a_linear_model_with_text_labels(api):
    signs = np.sign(TALL_B)
    result = api.minimize(LinearModel(TALL, np.where(signs > 0, "yes", "no"), l2=0.5))
    gradient = 0.5 * result.x - TALL.T @ (signs / (1 + np.exp(signs * (TALL @ result.x))))
    assert np.linalg.norm(gradient) < 1e-6


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, aslinearoperator])
def test_nonlinear_least_squares_and_root(api, wrap):
    target = np.array([1.0, 2.0, 3.0])
    arguments = (lambda x: x**3 - target**3, np.full(3, 2.5))
    for call in (api.least_squares, api.root):
        result = call(*arguments, jac=lambda x: wrap(np.diag(3 * x**2)), rtol=1e-12)
        np.testing.assert_allclose(result.x, target)


def test_args_reach_every_function(api):
    derivatives = {"jac": lambda x, c: 2 * (x - c), "hessp": lambda x, v, c: 2 * v}
    for args in (([1, 2],), [1, 2]):  # as in SciPy, what is not a tuple is one argument
        result = api.minimize(lambda x, c: np.sum((x - c) ** 2), [0, 0], args, **derivatives)
        np.testing.assert_allclose(result.x, [1, 2])
    for call in (api.least_squares, api.root):
        result = call(lambda x, a, b: a * x - b, [0], args=(2, 6), jac=lambda x, a, b: [[a]])
        np.testing.assert_allclose(result.x, 3)
    with pytest.raises(InputError, match="no args"):
        api.minimize(LinearModel(TALL, TALL_B, "squared"), args=(1,))


@pytest.mark.parametrize("wrap", [np.asarray, sp.csc_array])
def test_least_squares_with_bounds_and_sparsity(api, wrap):
    pattern = wrap(np.eye(2, dtype=bool))
    result = api.least_squares(
        lambda x: x**3 - 27, [1, 3], bounds=([0, 1], [2, 5]), jac_sparsity=pattern
    )
    np.testing.assert_allclose(result.x, [2, 3])


def test_two_by_two_bounds_that_may_be_misread_draw_a_warning(api):
    with pytest.warns(UserWarning, match="read as a .low, high. pair"):
        assert api.lstsq(np.eye(2), [0.3, 0.6], bounds=([0, 0], [1, 1])).x.tolist() == [0, 1]
    with pytest.warns(UserWarning, match="read as .lower, upper."):
        api.least_squares(lambda x: x - 0.5, [0, 1], bounds=[(0, 1), (0, 1)])
    with warnings.catch_warnings(action="error"):
        result = api.lstsq(np.eye(2), [0.3, 0.6], bounds=[(0, 1), (0, 1)])
    np.testing.assert_allclose(result.x, [0.3, 0.6])


def test_a_constraints_hessian_is_used(api):
    asked = []
    disc = optimize.NonlinearConstraint(
        lambda x: x @ x, 0, 2, lambda x: 2 * x, lambda x, v: asked.append(v) or 2 * v[0] * np.eye(2)
    )
    result = api.minimize(
        np.sum, [0.5, 0], jac=np.ones_like, hess=lambda x: np.zeros((2, 2)), constraints=disc
    )
    np.testing.assert_allclose(result.x, -1)
    assert asked[-1] == pytest.approx([0.5], rel=1e-3)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_norm_that_passes_is_not_enough(api):
    assert not api.root(lambda x: x**2 + 1, [2e4]).converged
    far = api.minimize(optimize.rosen, [-1000, 1000], jac=optimize.rosen_der, max_iterations=30)
    assert far.status == "max-iterations" and far.residual_norm < far.tolerance
    levels = api.lstsq([[1, 0, 0], [-1, 1, 0], [0, -1, 1]], [100, 1, 1], weights=[1e8, 1, 1])
    np.testing.assert_allclose(levels.x, [100, 101, 102])


def test_root_of_a_list_of_two(api):
    result = api.root(lambda x: [x[0] + x[1] - 3, x[0] ** 2 - 4], [1.5, 0], method="broyden")
    np.testing.assert_allclose(result.x, [2, 1], atol=1e-6)


class Mine(Exception):
    pass


@pytest.mark.parametrize("error", [Mine("mine"), KeyboardInterrupt(), NotImplementedError("mine")])
def test_an_exception_in_a_users_function_comes_back_as_itself(api, error):
    def fail(*_):
        raise error

    for call in (
        lambda: api.solve(LinearOperator(P.shape, fail, dtype=float), ONES),
        lambda: api.solve(P, ONES, callback=fail),
        lambda: api.minimize(*ROSENBROCK, jac=fail),
    ):
        with pytest.raises(type(error)) as caught:
            call()
        assert caught.value is error
    assert_solves(api.solve(P, ONES), P, ONES)


def broken():
    A = P.copy()
    A.indices[7] = 144
    return A


@pytest.mark.parametrize(
    "call",
    [
        lambda api: api.solve(broken(), ONES),
        lambda api: api.solve(P, np.where(np.arange(144) == 3, np.nan, 1)),
        lambda api: api.solve(P, ONES[1:]),
        lambda api: api.solve(P[:, 1:], ONES),
        lambda api: api.solve(P, None),
        lambda api: api.solve(None, ONES),
        lambda api: api.solve(P, "text"),
        lambda api: api.solve(P, ONES, method="gc"),
        lambda api: api.solve(P, ONES, tol=1),
        lambda api: api.solve(P, ONES, preconditioner=np.eye(3)),
        lambda api: api.lstsq(TALL, TALL_B, damp=-1),
        lambda api: api.lstsq(TALL, TALL_B, bounds=(1, 0)),
        lambda api: api.minimize(LinearModel(TALL, TALL_B, loss="hinge")),
        lambda api: api.minimize(optimize.rosen),
        lambda api: api.minimize(*ROSENBROCK, jac=3),
        lambda api: api.minimize(*ROSENBROCK, jac=True),
        lambda api: api.minimize(*ROSENBROCK, constraints={"type": "less", "fun": sum}),
        lambda api: api.minimize(lambda x: None, [1.0]),
        lambda api: api.minimize(lambda x: x, [1.0, 2.0]),
        lambda api: api.root(lambda x: "text", [1.0]),
        lambda api: api.root(None, [1.0]),
        lambda api: solver_of(api, P[:, 1:]),
        lambda api: solver_of(api, P).solve(ONES, method="cg"),
        lambda api: solver_of(api, P).update(tridiagonal(3)),
    ],
)
def test_bad_input_gets_the_same_error(client, call):
    with pytest.raises(InputError) as local:
        call(krylane)
    with pytest.raises(InputError) as remote:
        call(client)
    assert str(remote.value) == str(local.value)


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_solver_keeps_its_own_matrix_and_follows_updates(api):
    A = P.copy()
    solver = solver_of(api, A, preconditioner="jacobi", max_iterations=2)
    A.data *= 3
    assert solver.solve(ONES).iterations == 2
    assert_solves(solver.solve(ONES, max_iterations=None), P, ONES)
    for new in (A, A + sp.eye_array(144, k=5), P.toarray(), 1j * P):
        solver.update(new)
        assert_solves(solver.solve(ONES, max_iterations=999, rtol=1e-10), new, ONES, 1e-10)
    with pytest.raises(InputError, match="finite"):
        solver.update(np.nan * P)
    assert_solves(solver.solve(ONES, max_iterations=999), 1j * P, ONES)
    assert "144 unknowns" in repr(solver)


def test_a_solver_on_an_operator(api):
    solver = solver_of(api, aslinearoperator(P))
    assert_solves(solver.solve(ONES), P, ONES)
    solver.update(aslinearoperator(2 * P))
    assert_solves(solver.solve(ONES), 2 * P, ONES)


def test_a_quadratic_programme_as_a_job(client):
    constrained, free = client.submit(PROGRAMME), client.submit(PROGRAMME.fun)
    assert_same(constrained.result(), krylane.minimize(**vars(PROGRAMME)))
    np.testing.assert_allclose(free.result().x, spsolve(sp.csc_array(P), ONES))
    constrained.delete()
    free.delete()


def test_a_sparse_covariance(api):
    A = sp.vstack([sp.eye_array(2100)] * 2)
    result = api.lstsq(A, np.repeat([1.0, 3.0], 2100), covariance=True)
    assert result.covariance.nnz == 2100 and result.covariance.diagonal() == pytest.approx(1)
