"""`Quadratic`, judged by KKT conditions that are recomputed here, and by answers built in."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator, spsolve

import krylane
from benchmarks import energies
from benchmarks.programmes import PROGRAMMES, Programme
from krylane import ConvergenceWarning, InputError, Quadratic, Status


@pytest.mark.parametrize("kind", PROGRAMMES)
@pytest.mark.parametrize("size", [40, 600])
def test_the_duality_gap_closes(kind, size):
    p = PROGRAMMES[kind](size, np.random.default_rng(size))
    result = krylane.minimize(**p.arguments())
    assert result.converged and result.method == "interior-point" and result.iterations < 25
    x, y, z = result.x, result.multipliers, result.bound_multipliers
    assert p.violation(x) < 1e-8
    np.testing.assert_allclose(p.H @ x + p.c, p.A.T @ y + z, atol=1e-6)
    for w, v, low, high in ((p.A @ x, y, p.low, p.high), (x, z, p.lower, p.upper)):
        slack = np.where(v > 0, w - low, np.where(v < 0, w - high, 0))
        assert np.abs(v * slack).sum() < 1e-6 * abs(result.fun)


@pytest.mark.parametrize("seed", range(12))
def test_an_answer_built_in_is_found_in_any_units(seed):
    """It has repeated rows, fixed unknowns, and limits that are met with no force."""
    rng, (n, m) = np.random.default_rng(seed), [(12, 8), (400, 150)][seed % 2]
    B = sp.random_array((n, n), density=2 / n, rng=rng)
    A = sp.random_array((m, n), density=4 / n, rng=rng) + sp.eye_array(m, n)
    H, A, x = B.T @ B + 0.1 * sp.eye_array(n), sp.vstack([A, A.tocsr()[:2]]), rng.normal(size=n)
    w, sides = np.r_[x, A @ x], rng.choice([0, 0, 0, -1, 1, 2], n + m + 2)
    lower = np.where((sides == -1) | (sides == 2), w, w - rng.choice([1, np.inf], len(w)))
    upper = np.where(sides >= 1, w, w + rng.choice([1, np.inf], len(w)))
    forces = -np.sign(sides) * rng.random(len(w)) * (rng.random(len(w)) < 0.8)
    c = forces[:n] + A.T @ forces[n:] - H @ x
    u, r, f = (10 ** rng.uniform(-3, 3, size) for size in (n, m + 2, 1))
    U = sp.diags_array(u)
    A = sp.csr_array(sp.diags_array(r) @ A @ U)
    p = Programme(
        f[0] * U @ H @ U, f * u * c, A, r * lower[n:], r * upper[n:], lower[:n] / u, upper[:n] / u
    )
    result = krylane.minimize(**p.arguments())
    assert result.converged
    np.testing.assert_allclose(u * result.x, x, atol=1e-5)


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_without_constraints(form):
    L, c = energies.bratu(40).laplacian, np.cos(np.arange(1600.0))
    result = krylane.minimize(Quadratic(form(L), c))
    assert result.converged and result.iterations <= 2
    np.testing.assert_allclose(result.x, spsolve(L.tocsc(), -c), atol=1e-6)


def test_a_membrane_between_two_obstacles():
    L, c = energies.bratu(80).laplacian, np.sin(np.arange(6400) / 1000) / 100
    result = krylane.minimize(Quadratic(L, c), bounds=(-0.5, 0.3))
    assert result.converged and result.iterations <= 3
    x, g = result.x, L @ result.x + c
    assert (x.min(), x.max()) == (-0.5, 0.3)
    np.testing.assert_allclose(np.clip(x - g, -0.5, 0.3), x, atol=1e-8)


def test_a_linear_programme_and_a_nonsymmetric_matrix():
    rows = LinearConstraint([[1, 2], [3, 1]], ub=[4, 6])
    result = krylane.minimize(Quadratic(np.zeros((2, 2)), [-1, -1]), constraints=rows)
    assert result.converged and result.x == pytest.approx([1.6, 1.2])
    assert krylane.minimize(Quadratic([[2, 2], [0, 2]], [-3, -3])).x == pytest.approx([1, 1])


def test_nonconvex_and_nonlinear_problems_go_to_sqp():
    total = LinearConstraint([1, 1], 1, 1)
    result = krylane.minimize(Quadratic(-np.eye(2), [0, 0]), bounds=(0, 1), constraints=total)
    assert result.converged and result.fun == pytest.approx(-0.5)
    disc = NonlinearConstraint(lambda x: x @ x, 0, 1)
    result = krylane.minimize(Quadratic(np.eye(2), [-3, -4]), constraints=disc)
    assert result.converged and result.x == pytest.approx([0.6, 0.8])


def test_no_answer_is_named():
    p = PROGRAMMES["portfolio"](600, np.random.default_rng(0))
    with pytest.warns(ConvergenceWarning, match="contradict"):
        result = krylane.minimize(**p._replace(upper=np.full(len(p.c), 1e-3)).arguments())
    assert result.status is Status.INFEASIBLE
    for constraints in (None, LinearConstraint([1, 0], 1, 2)):
        with pytest.warns(ConvergenceWarning):
            result = krylane.minimize(Quadratic(np.diag([1, 0]), [0, 1]), constraints=constraints)
        assert result.status is Status.UNBOUNDED


@pytest.mark.parametrize(
    ("H", "c", "settings", "cause"),
    [
        (np.ones((2, 3)), [1, 1], {}, "square"),
        (1j * np.eye(2), [1, 1], {}, "real"),
        (np.eye(2), [1, 1, 1], {}, "^c "),
        (np.diag([1, np.nan]), [1, 1], {}, "H"),
        (aslinearoperator(np.tri(2)), [1, 1], {}, "symmetric"),
        (np.eye(2), [1, 1], {"jac": np.sin}, "own derivatives"),
        (np.eye(2), [1, 1], {"args": (1,)}, "no args"),
    ],
)
def test_bad_input(H, c, settings, cause):
    with pytest.raises(InputError, match=cause):
        krylane.minimize(Quadratic(H, c), **settings)
