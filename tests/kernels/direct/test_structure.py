"""Diagonal, triangular, block triangular, banded and dense matrices get their own routines."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import krylane
from krylane import Status
from krylane.inputs.checks import as_csr
from tests.kernels.direct.checks import backward_error
from tests.kernels.direct.test_families import slogdet_of
from tests.matrices import convection, normal

N = 6000


def values(count, is_complex, seed=0):
    return normal(count, seed=seed) + (1j * normal(count, seed=seed + 100) if is_complex else 0)


def band(lower, upper, is_complex):
    offsets = range(-lower, upper + 1)
    lines = [values(N - abs(k), is_complex, k + 20) for k in offsets]
    lines[lower] += 2 * np.sign(lines[lower].real)
    return sp.diags_array(lines, offsets=offsets)


def definite(A):
    return A @ A.conj().T + sp.eye_array(A.shape[0])


def scattered_triangle(is_complex):
    rows, rng = np.r_[1:N, 1:N:20], np.random.default_rng(0)
    places = rows, (rows * rng.random(len(rows))).astype(int)
    return sp.csr_array((0.2 * values(len(rows), is_complex), places), (N, N)) + band(
        0, 0, is_complex
    )


def shuffled(A):
    rng = np.random.default_rng(1)
    return sp.csr_array(A)[rng.permutation(N)][:, rng.permutation(N)]


def dense(is_complex):
    return values(320**2, is_complex).reshape(320, 320)


def blocks(is_complex):
    small = sp.kron(sp.eye_array((N - 2500) // 2), [[3.0, 9], [-9, 3]])
    return scattered_triangle(is_complex) + sp.block_diag([20 * convection(50, 1.0), small])


CASES = {
    "diagonal": (lambda c: band(0, 0, c), "division"),
    "lower": (scattered_triangle, "triangular matrix itself"),
    "upper": (lambda c: scattered_triangle(c).T, "triangular matrix itself"),
    "shuffled": (lambda c: shuffled(scattered_triangle(c)), "triangular matrix itself"),
    "blocks": (lambda c: shuffled(blocks(c)), "block substitution"),
    "tridiagonal": (lambda c: band(1, 1, c), "tridiagonal LU"),
    "definite tridiagonal": (lambda c: definite(band(1, 0, c)), "tridiagonal Cholesky"),
    "banded": (lambda c: band(2, 3, c), "banded LU"),
    "definite banded": (lambda c: definite(band(2, 3, c)), "banded Cholesky"),
    "dense": (dense, "dense LU"),
    "definite dense": (lambda c: definite(dense(c)), "dense Cholesky"),
}


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_each_structure_has_its_routine(name, is_complex):
    make, routine = CASES[name]
    A = make(is_complex)
    solver, B = krylane.Solver(A, method="direct"), normal(A.shape[0], 3)
    for factor in (1, -3):
        solver.update(M := factor * A)
        for trans, K in (("N", M), ("T", M.T), ("H", M.conj().T)):
            assert backward_error(K, B, solver.solve(B, trans=trans).x) < 1e-14
            assert backward_error(K, B[:, 0], solver.solve(B[:, 0], trans=trans).x) < 1e-14
        assert routine in repr(solver) or factor < 0
        np.testing.assert_allclose(solver.slogdet(), slogdet_of(splu(sp.csc_array(M))), atol=1e-6)
        if name.startswith("definite"):
            assert solver.inertia() == ((len(B), 0, 0) if factor > 0 else (0, len(B), 0))


@pytest.mark.parametrize("name", ["diagonal", "lower", "tridiagonal", "banded", "dense", "blocks"])
def test_a_singular_one_is_named(name):
    A = sp.lil_array(CASES[name][0](False))
    if name in ("dense", "blocks"):
        A[[7]] = 2 * A[[8]]
    else:
        A[[7]] = 0
    with pytest.warns(krylane.ConvergenceWarning):
        result = krylane.solve(A, normal(A.shape[0]), method="direct")
    assert result.status in (Status.SINGULAR, Status.INCONSISTENT)
    assert krylane.Solver(A).slogdet() == (0, -np.inf)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_inertia_of_indefinite_ones(is_complex):
    for half in (dense(is_complex), sp.csr_array(band(2, 0, is_complex))[:400, :400].toarray()):
        signs = np.linalg.eigvalsh(A := half + half.conj().T)
        assert krylane.Solver(A).inertia() == ((signs > 0).sum(), (signs < 0).sum(), 0)


def test_a_full_array_is_not_copied():
    A = dense(False)
    assert np.shares_memory(as_csr("A", A).data, A)
