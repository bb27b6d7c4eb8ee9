"""Newton's steps from a kept system, and `approximation` and `preconditioner`, judged by counts."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu, spsolve

import krylane
from benchmarks import energies
from krylane import InputError


def minimize(energy, **settings):
    bounds = None if energy.lower is None else (energy.lower, np.inf)
    return krylane.minimize(energy.fun, energy.start, jac=True, bounds=bounds, **settings)


def assert_solves(energy, result):
    """One exact Newton step on the free unknowns gives the error in x."""
    assert result.converged
    assert energy.residual(result.x) <= 1.001e-8 * energy.residual(energy.start)
    free = np.ones(len(result.x), bool) if energy.lower is None else result.x > energy.lower
    H, g = energy.hess(result.x)[free][:, free], energy.fun(result.x)[1][free]
    assert np.abs(spsolve(H.tocsc(), g)).max() <= 1e-6 * np.abs(result.x).max()


@pytest.mark.parametrize("name", energies.ENERGIES)
@pytest.mark.parametrize("preconditioner", ["auto", "amg"])
def test_a_sparse_hessian_takes_few_newton_steps(name, preconditioner):
    make, _, dimensions = energies.ENERGIES[name]
    energy = make(100 if dimensions == 2 else 16)
    result = minimize(energy, hess=energy.hess, preconditioner=preconditioner)
    assert_solves(energy, result)
    assert result.iterations <= 8
    assert preconditioner in ("auto", result.preconditioner)


@pytest.mark.parametrize("method", ["auto", "newton-cg", "trust-cg"])
@pytest.mark.parametrize("as_function", [False, True])
def test_evaluations_do_not_grow_with_the_mesh(method, as_function):
    counts = []
    for energy in map(energies.bratu, (32, 128)):
        near = energy.hess if as_function else 1e3 * energy.laplacian
        assert_solves(energy, result := minimize(energy, method=method, approximation=near))
        counts.append(result.evaluations["fun"])
    assert counts[1] <= min(1.5 * counts[0], 40 if method == "auto" else 120)


@pytest.mark.parametrize("method", ["lbfgs", "newton-cg"])
def test_an_approximation_under_bounds(method):
    energy = energies.obstacle(60)
    assert_solves(energy, result := minimize(energy, method=method, approximation=energy.laplacian))
    assert result.evaluations["fun"] < 150


@pytest.mark.parametrize("method", ["lbfgs", "newton-cg", "trust-cg"])
def test_an_operator_or_a_name_with_hess(method):
    energy = energies.bratu(40)
    M = LinearOperator(energy.laplacian.shape, splu(energy.laplacian.tocsc()).solve)
    assert_solves(energy, result := minimize(energy, method=method, preconditioner=M))
    assert result.preconditioner == "user" and result.iterations < 20
    for name in ("ic", "jacobi"):
        result = minimize(energy, method=method, hess=energy.hess, preconditioner=name)
        assert_solves(energy, result)
        assert result.preconditioner == name


@pytest.mark.parametrize("method", ["newton-cg", "trust-cg"])
@pytest.mark.parametrize("start", [0.0, 0.1, None])
def test_a_nonconvex_energy_ends_at_a_minimum(method, start):
    L = energies.bratu(40).laplacian
    x0 = np.random.default_rng(0).normal(0, 0.5, 1600) if start is None else np.full(1600, start)

    def hess(u):
        return L + sp.diags_array(0.1 * (3 * u * u - 1))

    result = krylane.minimize(
        lambda u: u @ (L @ u) / 2 + 0.025 * np.sum((u * u - 1) ** 2),
        x0,
        jac=lambda u: L @ u + 0.1 * (u**3 - u),
        hess=hess,
        method=method,
    )
    assert result.converged and np.linalg.eigvalsh(hess(result.x).toarray())[0] > 0


@pytest.mark.parametrize(
    "given", ["jac", "jac_sparsity", "approximation", "function", "operator", "name"]
)
def test_roots_of_a_nonsymmetric_equation(given):
    (Dx, Dy), _, h = energies.grid(side := 50, 2)
    A = (
        Dx.T @ Dx
        + Dy.T @ Dy
        + 20 * h * sp.kron(sp.eye_array(side), sp.eye_array(side) - sp.eye_array(side, k=-1))
    )
    answer = np.sin(np.arange(side**2) / 300) + 1.5

    def jac(u):
        return A + sp.diags_array(30 * h * h * u * u)

    def terms(u):
        return A @ u + 10 * h * h * u**3

    settings = {
        "jac": {"jac": jac},
        "jac_sparsity": {"jac_sparsity": A},
        "approximation": {"approximation": A},
        "function": {"approximation": jac, "jac": jac},
        "operator": {"preconditioner": LinearOperator(A.shape, splu(A.tocsc()).solve)},
        "name": {"jac": jac, "preconditioner": "ilu"},
    }[given]
    result = krylane.root(lambda u: terms(u) - terms(answer), np.zeros(side**2), **settings)
    assert result.converged and result.iterations < 12 and result.evaluations["fun"] < 200
    assert result.preconditioner != "none"
    np.testing.assert_allclose(result.x, answer, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "settings", "cause"),
    [
        ("minimize", {"preconditioner": "jacobi"}, "built from a matrix"),
        ("minimize", {"preconditioner": "amg", "hessp": np.multiply}, "built from a matrix"),
        ("minimize", {"preconditioner": "jacobi", "hessp": np.multiply}, "diagonal"),
        ("minimize", {"approximation": np.eye(2), "method": "bfgs"}, "takes no precond"),
        ("minimize", {"approximation": np.eye(3)}, "approximation has shape"),
        ("minimize", {"approximation": lambda x: np.eye(3)}, "value of approximation has shape"),
        ("minimize", {"approximation": np.full((2, 2), np.nan)}, "NaN"),
        ("minimize", {"approximation": np.eye(2), "preconditioner": "none"}, "leave out"),
        (
            "minimize",
            {"approximation": np.eye(2), "constraints": {"type": "eq", "fun": sum}},
            "under",
        ),
        ("root", {"preconditioner": "amg"}, "built from a matrix"),
        ("root", {"approximation": np.eye(2), "method": "broyden"}, "takes no precond"),
        ("root", {"jac_sparsity": np.eye(3)}, "jac_sparsity has 3 columns"),
    ],
)
def test_what_cannot_be_used_is_refused(call, settings, cause):
    with pytest.raises(InputError, match=cause):
        getattr(krylane, call)(np.sin if call == "root" else lambda x: x @ x, [1, 2], **settings)
