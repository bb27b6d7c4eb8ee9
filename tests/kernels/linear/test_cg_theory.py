"""What the theory of conjugate gradients promises."""

import numpy as np
import pytest
import scipy.sparse as sp

import krylane
from krylane.krylov.cg import cg
from krylane.operators.wrapped import as_operator
from tests.marks import may_fall_short
from tests.matrices import assert_solved, normal, poisson

PLAIN = {"method": "cg", "preconditioner": "none"}


def with_spectrum(eigenvalues):
    Q = np.linalg.qr(normal(len(eigenvalues), len(eigenvalues)))[0]
    return Q * eigenvalues @ Q.T


@pytest.mark.parametrize("distinct", [1, 2, 5, 9])
def test_d_distinct_eigenvalues_take_at_most_d_steps(distinct):
    A, b = with_spectrum(1.0 + np.arange(90) % distinct), normal(90)
    result = krylane.solve(A, b, rtol=1e-11, **PLAIN)
    assert_solved(A, b, result, 1e-11)
    assert result.iterations <= distinct


@may_fall_short
def test_the_energy_error_stays_under_the_chebyshev_bound():
    kappa = 400.0
    A, exact = with_spectrum(np.linspace(1, kappa, 120)), normal(120, seed=1)
    rate = (kappa**0.5 - 1) / (kappa**0.5 + 1)
    for k in range(1, 60, 3):
        error = krylane.solve(A, A @ exact, rtol=0, max_iterations=k, **PLAIN).x - exact
        assert (error @ A @ error / (exact @ A @ exact)) ** 0.5 <= 2 * rate**k


def test_residuals_are_orthogonal_and_directions_conjugate():
    A, b = with_spectrum(np.linspace(1, 50, 60)), normal(60)
    x = np.zeros(60)
    steps, iterates = cg(as_operator("A", A), None, x, b.copy()), [x.copy()]
    for _ in range(12):
        next(steps)
        iterates.append(x.copy())
    residuals, directions = b - np.array(iterates) @ A, np.diff(iterates, axis=0)
    for gram in (residuals @ residuals.T, directions @ A @ directions.T):
        scale = np.sqrt(np.diag(gram))
        np.testing.assert_allclose(gram / np.outer(scale, scale), np.eye(len(gram)), atol=1e-9)


def test_estimates_match_the_spectrum_and_the_error():
    A, exact = poisson(40), normal(1600)
    result = krylane.solve(A, A @ exact, rtol=1e-6, **PLAIN)
    low, high = 8 * np.sin(np.array([1, 40]) * np.pi / 82) ** 2
    estimates = result.estimates
    assert estimates.smallest_eigenvalue == pytest.approx(low, rel=0.02)
    assert estimates.largest_eigenvalue == pytest.approx(high, rel=0.02)
    assert estimates.condition == pytest.approx(high / low, rel=0.04)
    assert 0.1 < estimates.error_norm / np.linalg.norm(result.x - exact) < 10


@pytest.mark.parametrize("unit", [-3.0, 1e-120])
def test_estimated_eigenvalues_are_in_the_units_of_a(unit):
    estimates = krylane.solve(unit * sp.diags_array([1.0, 2, 5]), np.ones(3), **PLAIN).estimates
    found = [estimates.smallest_eigenvalue, estimates.largest_eigenvalue]
    np.testing.assert_allclose(found, sorted([unit, 5 * unit]))


def test_progress_estimates_the_iterations_left():
    A, seen = sp.diags_array(np.linspace(1, 1000, 5000)), []
    result = krylane.solve(A, normal(5000), callback=seen.append, **PLAIN)
    half = seen[result.iterations // 2]
    assert half.iterations_left == pytest.approx(result.iterations - half.iteration, rel=0.3)
    assert (seen[0].iterations_left, seen[-1].iterations_left) == (None, 0)
