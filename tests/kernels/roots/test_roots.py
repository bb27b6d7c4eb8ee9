"""Nonlinear equations."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import krylane
from benchmarks import functions, minpack
from krylane import InputError, Status

SYSTEMS = pytest.mark.parametrize("method", ["trust-region", "newton", "broyden"])
EVERY = pytest.mark.parametrize("method", ["auto", "newton", "broyden", "secant"])
SQUARE = [each for each in functions.FUNCTIONS if len(each.residuals(each.x0)) == len(each.x0)]


def test_broyden_with_full_steps_from_the_identity():
    points = []

    def fun(x):
        points.append(x)
        return [x[0] + x[1] - 2, x[0] - x[1]]

    result = krylane.root(fun, [0, 0], method="broyden", step_rule="fixed")
    np.testing.assert_allclose(points, [[0, 0], [2, 0], [2, -2], [1, 1]], atol=1e-14)
    assert (result.converged, result.iterations, result.evaluations) == (True, 3, {"fun": 4})


@SYSTEMS
@pytest.mark.parametrize("system", SQUARE, ids=lambda each: each.name)
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_standard_systems(method, system):
    result = krylane.root(system.residuals, system.x0, method=method)
    norm = np.linalg.norm(system.residuals(result.x))
    assert result.residual_norm == pytest.approx(norm)
    if system.residuals in (functions.freudenstein_roth, functions.trigonometric):
        # ‖F‖ has minima that are no roots, near these starts.
        assert result.status in (Status.CONVERGED, Status.STAGNATED)
    else:
        assert result.converged and norm <= 1e-8 * np.linalg.norm(system.residuals(system.x0))


@pytest.mark.parametrize("form", [None, sp.csr_array, sp.csr_array.toarray, aslinearoperator])
def test_bratu(form):
    T = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
    P = sp.csr_array(sp.kronsum(T, T)) * 21**2
    jac = form and (lambda u: form(P - sp.diags_array(6 * np.exp(u))))
    result = krylane.root(lambda u: P @ u - 6 * np.exp(u), np.zeros(400), jac=jac)
    assert result.converged and result.iterations <= 7
    assert np.linalg.norm(P @ result.x - 6 * np.exp(result.x)) <= 1e-8 * 120


def test_broyden_with_little_memory():
    result = krylane.root(functions.broyden_tridiagonal, -np.ones(5000), method="broyden", memory=5)
    assert result.converged and result.evaluations["fun"] < 150
    assert np.abs(functions.broyden_tridiagonal(result.x)).max() < 1e-6


def test_the_secant_method_converges_superlinearly():
    result = krylane.root(lambda x: x**3 - 2, 1.5, method="secant", rtol=1e-14)
    assert result.x == pytest.approx([2 ** (1 / 3)], rel=1e-13)
    assert result.iterations <= 8 and result.evaluations["fun"] == result.iterations + 2


@EVERY
@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
@pytest.mark.parametrize(
    ("fun", "x0", "answer"), [(np.arctan, 10, 0), (lambda x: np.log(100 * x), 0.5, 0.01)]
)
def test_full_steps_that_overshoot_or_leave_the_domain(method, unit, fun, x0, answer):
    result = krylane.root(lambda x: unit * fun(x), x0, method=method)
    assert result.converged and result.x[0] == pytest.approx(answer, abs=1e-7)


@EVERY
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_reasons_to_stop(method):
    def stop(fun, x0, **options):
        result = krylane.root(fun, x0, method=method, **options)
        assert len(result.history) == result.iterations + 1
        return result.status

    assert stop(lambda x: x**2 + 1, 3) is Status.STAGNATED
    assert stop(lambda x: x * np.nan, 3) is Status.NOT_FINITE
    assert stop(lambda x: x**2 - 2, 3, rtol=0) is Status.ROUNDING_LIMIT
    assert stop(lambda x: x**2 - 2, 3, max_iterations=1) is Status.MAX_ITERATIONS
    assert stop(lambda x: x**2 - 2, 3, callback=lambda _: True) is Status.STOPPED_BY_CALLBACK
    assert stop(lambda x: x, 0) is Status.CONVERGED


@EVERY
@pytest.mark.parametrize("jac", [None, lambda x: 2 * x])
def test_a_start_where_the_derivative_is_zero(method, jac):
    result = krylane.root(lambda x: x**2 - 2, 0, jac=jac, method=method)
    assert result.converged and abs(result.x[0]) == pytest.approx(np.sqrt(2))


def test_a_jacobian_that_is_singular_everywhere():
    result = krylane.root(
        lambda x: [x @ x - 4, 2 * (x @ x - 4)], [3, 1], jac=lambda x: [2 * x, 4 * x]
    )
    assert result.converged and np.linalg.norm(result.x) == pytest.approx(2)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_minpack_from_far_starts_beside_hybr():
    ours = theirs = 0
    for system in minpack.SYSTEMS:
        result = krylane.root(system.residuals, system.x0)
        is_root = np.linalg.norm(system.residuals(result.x)) < 1e-6
        assert result.converged == is_root, system.name
        peer = scipy.optimize.root(system.residuals, system.x0, method="hybr")
        ours, theirs = ours + is_root, theirs + (np.linalg.norm(peer.fun) < 1e-6)
    assert ours >= theirs


@SYSTEMS
@pytest.mark.parametrize("x0", [[1e-6, 1e-8], [1e-3, 1e-4], [1, 1]])
def test_an_equation_in_small_units(method, x0):
    result = krylane.root(lambda x: [x[0] * x[1] - 1e-14, x[0] - x[1]], x0, method=method)
    assert result.converged
    np.testing.assert_allclose(result.x, 1e-7, rtol=1e-5)


@EVERY
@pytest.mark.parametrize(
    ("fun", "answer"),
    [(lambda x: x**3, 0), (lambda x: x * x - 2 * x + 1, 1), (lambda x: (1e6 + np.sin(x)) - 1e6, 0)],
)
def test_multiple_roots_and_noisy_values_still_converge(method, fun, answer):
    result = krylane.root(fun, answer + 0.7, method=method)
    assert result.converged and result.x[0] == pytest.approx(answer, abs=1e-6)


def test_bad_input():
    with pytest.raises(InputError, match="finds its own steps"):
        krylane.root(np.sin, [1], method="trust-region", step_size=1)
    with pytest.raises(InputError, match="return a matrix"):
        krylane.root(np.sin, [1], jac=lambda x: aslinearoperator(np.eye(1)), method="trust-region")
    with pytest.raises(InputError, match="length 2"):
        krylane.root(lambda x: x[:1], [1, 2])
    with pytest.raises(InputError, match="one unknown"):
        krylane.root(np.sin, [1, 2], method="secant")


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_a_function_that_only_decays_has_no_root():
    result = krylane.root(lambda x: np.exp(-x), [600.0])
    assert result.status is Status.STAGNATED


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: x * np.exp(-x * x), [0.707107]),
        (lambda x: np.tanh(x) - 1, [0.0]),
        (lambda x: [x[0] - 1, np.exp(-(x[1] ** 4))], [3, 4]),
    ],
)
def test_a_value_that_fades_to_zero_is_no_root(fun, x0):
    with pytest.warns(krylane.ConvergenceWarning, match="stagnated"):
        assert not krylane.root(fun, x0, method="newton").converged


def test_a_region_of_roots_is_not_taken_for_fading():
    result = krylane.root(lambda x: np.sqrt(np.maximum(x, 1)) - 1, [3.0])
    assert result.converged and result.x[0] <= 1


@pytest.mark.parametrize("x0", [3.0, 1e12])
@pytest.mark.parametrize("method", ["auto", "secant"])
def test_a_jump_over_zero_is_named(x0, method):
    with pytest.warns(krylane.ConvergenceWarning, match="jumps over zero"):
        krylane.root(lambda x: np.floor(x) + x - 3.5, [x0], method=method)
