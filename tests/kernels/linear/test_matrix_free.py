"""Operators in `solve`: each answer against the assembled matrix's, within a bound on products."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, spsolve
from scipy.spatial.distance import cdist
from scipy.special import binom

import krylane
from benchmarks import matrix_free as problems
from krylane import ConvergenceWarning, InputError
from krylane.operators import Diagonal, Kronecker, KroneckerSum, LowRank, Stencil
from krylane.runtime import memory
from tests.matrices import normal, poisson, tridiagonal
from tests.operators import Counted

FIVE_POINTS = [[0, -1, 0], [-1, 4, -1], [0, -1, 0]]


def assert_right(A, b, result, error=1e-5):
    """Check the residual, and x against LAPACK or SuperLU."""
    assert result.converged
    assert (np.linalg.norm(b - A @ result.x, axis=0) <= 1.01e-8 * np.linalg.norm(b, axis=0)).all()
    dense = A if isinstance(A, np.ndarray) or sp.issparse(A) else A @ np.eye(A.shape[0])
    x = spsolve(dense.tocsc(), b) if sp.issparse(dense) else np.linalg.solve(dense, b)
    assert np.linalg.norm(result.x - x) <= error * np.linalg.norm(x)


def distances(*reach):
    return np.sqrt(sum(k**2.0 for k in np.ix_(*(np.arange(-r, r + 1) for r in reach))))


def kernel(n, axes=2, noise=1e-4):
    points = np.random.default_rng(3).random((n, axes))
    return np.exp(-cdist(points, points, "sqeuclidean") / 0.1) + noise * np.eye(n)


def convection(*sides):
    A = tridiagonal(sides[0], -1.3, -0.7)
    for side in sides[1:]:
        A = sp.kronsum(A, tridiagonal(side, -0.9, -1.1))
    return sp.csr_array(A)


def neumann(side):
    A = poisson(side)
    return sp.csr_array(A - sp.diags_array(A @ np.ones(side * side)))


def fractional(n):
    """Grünwald and Letnikov's one-sided derivative of order 1.6."""
    k = np.arange(n)
    return Stencil(np.r_[np.zeros(n - 3), -((-1.0) ** k) * binom(1.6, k)], n)


def definite(n, seed):
    return (F := normal(n, n, seed=seed)) @ F.T / n + 0.01 * np.eye(n)


def general(n, seed):
    return normal(n, n, seed=seed) / n**0.5 + 1.5 * np.eye(n)


LINE = tridiagonal(30)
STRUCTURED = {
    "sine transform": (lambda: Stencil(FIVE_POINTS, (30, 41)), "transform", 1),
    "negative": (lambda: -2 * Stencil(FIVE_POINTS, (30, 31)).T - sp.eye_array(930), "transform", 1),
    "circulant": (lambda: Stencil(normal(5, 7) + 1j, (20, 30), True), "transform", 1),
    "covariance in three dimensions": (
        lambda: Stencil(np.exp(-distances(9, 10, 11) / 4), (10, 11, 12)), "transform", 30),
    "nonsymmetric Toeplitz": (lambda: fractional(1000), "transform", 35),
    "Toeplitz with noise": (
        lambda: Stencil((1 + distances(999)) ** -0.2, 1000) + Diagonal(0.1 * normal(1000) ** 2),
        "transform", 40),
    "Toeplitz with scaled rows": (
        lambda: -(Diagonal(10 ** normal(1000)) @ fractional(1000)), "transform", 35),
    "Kronecker product": (lambda: Kronecker([general(20, 1), 1j * general(30, 2)]), "kronecker", 1),
    "with a long sparse factor": (
        lambda: Kronecker([general(2, 1), convection(35, 35)]), "kronecker", 2),
    "Kronecker with a shift": (
        lambda: Kronecker([definite(9, k) for k in range(3)]) + 0.01 * sp.eye_array(729),
        "kronecker", 1),
    "Kronecker sum": (lambda: KroneckerSum([LINE, definite(25, 1)]), "kronecker", 1),
    "Sylvester": (lambda: KroneckerSum([general(140, 1), general(9, 2)]), "kronecker", 2),
    "diagonal and low rank": (
        lambda: Diagonal(np.logspace(-2, 2, 800)) + LowRank(normal(800, 30)), "woodbury", 2),
    "nonsymmetric and low rank": (
        lambda: convection(10, 11, 12) + LowRank(normal(1320, 8), normal(1320, 8, seed=1) + 1j),
        "woodbury", 20),
    "Neumann and a mean": (lambda: neumann(35) + LowRank(np.ones(1225) / 35), "woodbury", 15),
    "Toeplitz and low rank": (
        lambda: Stencil((1 + distances(999)) ** -0.2, 1000) + LowRank(normal(1000, 40)),
        "woodbury", 15),
}  # fmt: skip


@pytest.mark.parametrize("name", STRUCTURED)
def test_structure_gives_the_preconditioner(name):
    make, preconditioner, most = STRUCTURED[name]
    A = make()
    result = krylane.solve(A, b := normal(A.shape[0], seed=7))
    assert_right(A, b, result)
    assert (result.preconditioner, result.iterations <= most) == (preconditioner, True)


EXACT = [name for name, row in STRUCTURED.items() if "Toeplitz" not in name and "cov" not in name]


@pytest.mark.parametrize("name", EXACT)
def test_direct_and_slogdet_where_the_structure_is_exact(name):
    A = STRUCTURED[name][0]()
    solver, dense, b = krylane.Solver(A, method="direct"), A.toarray(), normal(A.shape[0], 2)
    assert_right(dense, b, solver.solve(b), 1e-7)
    assert_right(dense.conj().T, b, solver.solve(b, trans="H"), 1e-7)
    np.testing.assert_allclose(solver.slogdet(), np.linalg.slogdet(dense), atol=1e-6)


def test_inertia_from_the_eigenvalues():
    A = KroneckerSum([LINE, LINE]) - 1.234 * sp.eye_array(900)
    values = np.linalg.eigvalsh(A.toarray())
    assert krylane.Solver(A).inertia() == ((values > 0).sum(), (values < 0).sum(), 0)


@pytest.mark.parametrize("preconditioner", ["auto", "amg", "ilu"])
def test_a_sparse_operator_is_solved_as_its_matrix_is(preconditioner):
    A, b = Stencil(FIVE_POINTS, (60, 60)) + Diagonal(1e-3 * normal(3600) ** 2), normal(3600)
    ours, theirs = (krylane.solve(M, b, preconditioner=preconditioner) for M in (A, A.tocsr()))
    assert ours.converged and np.array_equal(ours.history, theirs.history)


def test_a_named_preconditioner_goes_inside_woodburys_identity():
    A, b = poisson(35) + LowRank(normal(1225, 30)), normal(1225)
    assert_right(A, b, result := krylane.solve(A, b, preconditioner="amg"))
    assert result.iterations < 20


def test_a_stencil_too_large_to_assemble_gets_a_transform():
    A, b = Stencil(FIVE_POINTS, (200, 200)) + Diagonal(1e-3 * normal(40_000) ** 2), normal(40_000)
    with memory.limited_to(5e6):
        result = krylane.solve(A, b)
    assert_right(A.tocsr(), b, result)
    assert (result.preconditioner, result.iterations < 15) == ("transform", True)


def test_a_periodic_laplacian_is_known_to_be_singular():
    with pytest.warns(ConvergenceWarning):
        result = krylane.solve(Stencil(FIVE_POINTS, (20, 20), True), normal(400) + 1)
    assert result.status == "inconsistent"


def with_dirichlet_rows(A):
    held = np.arange(A.shape[0]) % 40 == 0
    return sp.csr_array(sp.diags_array(1.0 - held) @ A + sp.diags_array(1.0 * held))


BLACK_BOXES = {
    "kernel": (lambda: problems.gp_rbf(900)["operator"], "spectrum falling", 400),
    "negative kernel": (lambda: -kernel(800), "spectrum falling", 250),
    "Darcy": (lambda: problems.darcy_2d(40)["operator"], "sparse", 30),
    "huge and negative": (lambda: -1e150 * poisson(40), "sparse", 30),
    "convection in three dimensions": (lambda: convection(20, 22, 24), "sparse", 65),
    "Dirichlet rows": (lambda: with_dirichlet_rows(poisson(40)), "sparse", 45),
    "Helmholtz": (lambda: poisson(40) - (0.3 + 0.01j) * sp.eye_array(1600), "sparse", 45),
    "long memory": (lambda: problems.toeplitz_long_memory(1500)["operator"], "invariant", 45),
    "fractional": (lambda: fractional(1000), "invariant", 60),
    "covariance": (lambda: Stencil(np.exp(-distances(29, 34) / 8), (30, 35)), "30 × 35", 60),
}


@pytest.mark.parametrize("name", BLACK_BOXES)
def test_a_black_box_is_examined(name):
    make, found, most = BLACK_BOXES[name]
    box = Counted(A := make())
    result = krylane.solve(box, b := normal(A.shape[0]))
    assert_right(A, b, result, 1e-4)
    assert found in result.attempts[-1].reason and box.products <= most
    assert np.array_equal(krylane.solve(box, b).x, result.x)


def almost_sparse(rows=1):
    A = poisson(45).tolil()
    A[:rows] += 1e-3 * np.abs(normal(rows, 2025))
    return sp.csr_array(A + A.T)


def almost_toeplitz():
    A = Stencil((1 + distances(799)) ** -0.5, 800).toarray()
    A[400, 400] *= 2
    return A


def flat(n, condition):
    Q = np.linalg.qr(normal(n, n))[0]
    return (Q * np.linspace(1, condition, n)) @ Q.T


@pytest.mark.parametrize(
    "make",
    [
        almost_sparse,
        lambda: almost_sparse(20),
        almost_toeplitz,
        lambda: flat(900, 1e4),
        lambda: flat(300, 4),
    ],
)
def test_a_wrong_guess_costs_at_most_a_quarter_more(make):
    A = make()
    box, plain, b = Counted(A), Counted(A), normal(A.shape[0])
    assert_right(A, b, krylane.solve(box, b))
    assert krylane.solve(plain, b, preconditioner="none").converged
    assert box.products <= 1.25 * plain.products


def test_a_sketch_keeps_the_scaling_by_the_diagonal():
    units = np.r_[np.logspace(3, 0, 100), np.ones(700)]
    A = units[:, None] * kernel(800) * units
    box = Counted(A)
    box.diagonal = A.diagonal
    assert_right(A, b := units * normal(800), result := krylane.solve(box, b), 1e-3)
    assert (result.preconditioner, box.products < 300) == ("nystrom", True)


def test_an_examination_that_was_interrupted_is_taken_up_again():
    class Failing(Counted):
        def _matmat(self, X):
            if X.shape[1] > 1 and not hasattr(self, "has_failed"):
                self.has_failed = True
                raise KeyboardInterrupt
            return super()._matmat(X)

    solver = krylane.Solver(Failing(A := poisson(40)))
    with pytest.raises(KeyboardInterrupt):
        solver.solve(b := normal(1600))
    assert_right(A, b, result := solver.solve(b))
    assert "sparse" in result.attempts[-1].reason


def test_the_transpose_of_a_black_box_that_has_been_probed():
    solver, b = krylane.Solver(aslinearoperator(A := convection(40, 40))), normal(1600)
    assert_right(A, b, solver.solve(b))
    assert_right(A.T, b, solver.solve(b, trans="T"))


def test_kept_directions_end_at_the_rounding_limit():
    with pytest.warns(ConvergenceWarning):
        result = krylane.solve(aslinearoperator(kernel(600)), normal(600, 3), rtol=0)
    assert (result.status, result.iterations < 3000) == ("rounding-limit", True)


def test_a_probed_neumann_problem_has_its_null_space():
    A, b = neumann(40), normal(1600)
    assert krylane.solve(Counted(A), b - b.mean()).converged
    with pytest.warns(ConvergenceWarning):
        assert krylane.solve(Counted(A), b + 1).status == "inconsistent"


def test_sparsity_gives_the_entries():
    order = np.random.default_rng(0).permutation(1600)
    A, b = convection(40, 40)[order][:, order], normal(1600)
    assert_right(A, b, krylane.solve(box := Counted(A), b, sparsity=A != 0))
    assert box.products < 20
    solver = krylane.Solver(Counted(A), sparsity=A, method="direct")
    assert_right(A.T, b, solver.solve(b, trans="T"))
    np.testing.assert_allclose(solver.slogdet(), np.linalg.slogdet(A.toarray()))
    solver.update(Counted(2 * A))
    assert_right(2 * A, b, solver.solve(b))
    assert_right(A, b, wrong := krylane.solve(Counted(A), b, sparsity=sp.eye_array(1600)))
    assert "outside its sparsity" in wrong.attempts[0].reason
    with pytest.raises(InputError, match="sparsity has shape"):
        krylane.solve(Counted(A), b, sparsity=sp.eye_array(3))


@pytest.mark.parametrize(
    ("problem", "most"),
    [
        (lambda: problems.spectral_elements(5), 30),
        (lambda: problems.hessian_source_inversion(32), 45),
    ],
)
def test_an_approximation_bounds_the_products(problem, most):
    given = problem()
    result = krylane.solve(
        box := Counted(given["operator"]), given["b"], approximation=given["approx"]
    )
    assert_right(given["operator"], given["b"], result, 1e-3)
    assert box.products <= most


def test_a_structured_approximation_of_a_nonsymmetric_operator():
    T, b = fractional(900), normal(900)
    A = Diagonal(1 + 0.3 * np.sin(np.arange(900) / 90)) @ T
    assert_right(A, b, result := krylane.solve(box := Counted(A), b, approximation=T))
    assert (result.preconditioner, box.products < 45) == ("transform", True)


def integral_equation(n):
    return (kernel(n, noise=0) * np.exp(1j * np.linspace(0, 1, n))) + 1e-3 * np.eye(n)


@pytest.mark.parametrize("make", [kernel, integral_equation])
def test_columns_are_solved_together(make):
    A, B = make(700), normal(700, 32)
    B[:, 5], B[:, 6], B[:, 7] = B[:, 0] - 2 * B[:, 1], 0, 1e-9 * B[:, 7]
    krylane.solve(one := Counted(A), B[:, 0])
    result = krylane.solve(box := Counted(A), B)
    assert_right(A, B, result, 1e-4)
    assert box.products <= 4.5 * one.products and box.calls < 25
    for b, column in zip(B.T, result.columns, strict=True):
        assert column.residual_norm == pytest.approx(np.linalg.norm(b - A @ column.x), rel=0.05)


def test_dependent_columns_cost_only_their_check():
    A, b = kernel(500), normal(500)
    krylane.solve(two := Counted(A), np.c_[b, b])
    assert krylane.solve(many := Counted(A), np.outer(b, np.arange(1, 21))).converged
    assert many.products <= two.products + 30


@pytest.mark.parametrize(
    "make", [lambda: poisson(40), lambda: fractional(900), lambda: flat(70, -9)]
)
def test_columns_of_what_turns_out_sparse_toeplitz_or_indefinite(make):
    A = make()
    assert_right(A, B := normal(A.shape[0], 70), krylane.solve(Counted(A), B))


def test_a_block_keeps_to_the_limit_of_iterations():
    box = Counted(kernel(400))
    with pytest.warns(ConvergenceWarning):
        result = krylane.solve(box, normal(400, 3), preconditioner="none", max_iterations=4)
    assert (result.status, result.iterations, box.products) == ("max-iterations", 4, 2 + 5 * 3)


@pytest.mark.parametrize("make", [kernel, integral_equation])
def test_a_solver_recycles_until_it_is_updated(make):
    A = make(600)
    solver, counts = krylane.Solver(aslinearoperator(A)), []
    for b in normal(12, 600):
        assert_right(A, b, result := solver.solve(b), 1e-4)
        counts.append(result.iterations)
    assert counts[-1] < counts[0] / 8
    solver.update(aslinearoperator(A := A + np.diag(np.linspace(0, 1, 600))))
    assert_right(A, b, solver.solve(b))


@pytest.mark.parametrize("skew", [0, 0.3])
def test_a_subspace_that_fills_its_memory_still_converges(skew):
    A, B = flat(500, 300) + skew * (normal(500, 500) - normal(500, 500).T), normal(500, 3)
    with memory.limited_to(1e6):
        solver = krylane.Solver(aslinearoperator(A))
        for b in (B[:, 0], B[:, 1], B):
            assert_right(A, b, solver.solve(b))
