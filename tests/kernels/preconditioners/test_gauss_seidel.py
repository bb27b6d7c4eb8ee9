"""Gauss–Seidel by itself, and as the smoother of nonsymmetric elements."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import spsolve_triangular
from skfem.helpers import dot

import krylane
from krylane.analysis.properties import MatrixProperties
from krylane.inputs.checks import as_csr
from krylane.operators.csr import Csr
from krylane.preconditioners.gauss_seidel import GaussSeidel
from krylane.preconditioners.hints import Hints
from tests import elements
from tests.marks import may_fall_short
from tests.matrices import assert_solved, convection, normal, poisson


@pytest.mark.parametrize("factor", [1, 2 - 1j])
def test_it_is_a_sweep_forward_and_a_sweep_back(factor):
    A, r = as_csr("A", factor * convection(20, 1.0)), factor * normal(400)
    GaussSeidel(MatrixProperties(Csr(A)), Hints()).apply(r, z := np.empty_like(r))
    forward = spsolve_triangular(sp.tril(A, format="csr"), r)
    back = spsolve_triangular(sp.triu(A, format="csr"), A.diagonal() * forward, lower=False)
    assert np.linalg.norm(z - back) < 1e-5 * np.linalg.norm(back)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("shuffled", [False, True])
def test_it_takes_far_fewer_iterations_than_jacobi(threads, shuffled):
    A = elements.transport(24)
    order = np.random.default_rng(0).permutation(A.shape[0])
    A, b = A[order][:, order] if shuffled else A, np.ones(A.shape[0])
    ours, jacobi = (
        krylane.solve(A, b, method="bicgstab", preconditioner=name, threads=threads)
        for name in ("gauss-seidel", "jacobi")
    )
    assert_solved(A, b, ours)
    assert ours.iterations < 0.4 * jacobi.iterations


def test_sweeps_that_would_overflow_are_damped():
    wind = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(20**3, 20**3))
    A, b = poisson(20, 3) + 9 * wind, normal(20**3)
    assert_solved(A, b, krylane.solve(A, b, preconditioner="gauss-seidel"))


@may_fall_short
def test_a_zero_diagonal_is_refused():
    A = sp.csr_array([[0.0, 1.0], [2.0, 1.0]])
    result = krylane.solve(A, np.ones(2), preconditioner="gauss-seidel")
    assert result.status == "preconditioner-failed" and "zeros" in result.message


@pytest.mark.parametrize(("diffusion", "most"), [(1.0, 25), (0.1, 25), (0.02, 60)])
def test_quadratic_elements_with_convection_are_iterated_on(diffusion, most):
    A = elements.carried(10, skfem.ElementTetP2, diffusion)
    assert_solved(A, b := np.ones(A.shape[0]), result := krylane.solve(A, b, method="iterative"))
    assert {each.preconditioner for each in result.attempts} <= {"gauss-seidel", "amg"}
    assert result.iterations <= most


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_units_do_not_make_stable_sweeps_look_unstable(side):
    A, b = convection(80, 20.0), np.ones(6400)
    units = sp.diags_array(10 ** np.random.default_rng(0).uniform(-2, 2, 6400))
    B = units @ A if side == "rows" else A @ units
    plain, scaled = (krylane.solve(M, b, preconditioner="gauss-seidel") for M in (A, B))
    assert_solved(B, b, scaled)
    assert scaled.iterations <= 1.5 * plain.iterations


def test_levels_below_a_damped_one_are_damped():
    basis = skfem.Basis(skfem.MeshTri().refined(5), skfem.ElementTriP2())
    form = skfem.BilinearForm(lambda u, v, _: 1e-4 * dot(u.grad, v.grad) + u.grad.sum(0) * v)
    free = basis.complement_dofs(basis.get_dofs())
    A, b = form.assemble(basis)[free][:, free], np.ones(len(free))
    assert_solved(A, b, krylane.solve(A, b, preconditioner="amg"))
