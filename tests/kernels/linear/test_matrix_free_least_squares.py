"""Operators, lists of damp values and wide systems in `lstsq`, against LAPACK."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsmr

import krylane
from benchmarks import matrix_free as problems
from krylane import ConvergenceWarning, InputError
from krylane.operators import Kronecker, Stencil
from tests.matrices import normal
from tests.operators import Counted


def exact(A, b, damp=0.0, weights=None):
    dense = A @ np.eye(A.shape[1])
    roots = np.ones(len(b)) if weights is None else np.sqrt(weights)
    stacked = np.vstack([roots[:, None] * dense, damp * np.eye(A.shape[1])])
    right = np.r_[roots * b, np.zeros(A.shape[1])]
    return scipy.linalg.lstsq(stacked, right, cond=1e-13, lapack_driver="gelsy")[0]


def assert_near(x, right, error=1e-3):
    assert np.linalg.norm(x - right) <= error * np.linalg.norm(right)


def shifted_blur():
    i, j, k = np.ix_(*[np.arange(-4, 5)] * 3)
    weights = np.exp(-((i - 0.5) ** 2 + j**2 + (k + 0.3) ** 2) / 3)
    return Stencil(weights / weights.sum(), (9, 10, 11))


def smoothing(rows, columns, width=0.01):
    gaps = np.subtract.outer(np.linspace(0, 1, rows), np.linspace(0, 1, columns))
    return np.exp(-(gaps**2) / width) / columns


def gradient(side):
    D, one = sp.eye_array(side + 1, side) - sp.eye_array(side + 1, side, k=-1), sp.eye_array(side)
    return sp.vstack([sp.kron(D, one), sp.kron(one, D)], format="csr")


CASES = {
    "blur": (lambda: Counted(problems.deblur(32)["operator"]), 5e-3, "transform", 130),
    "shifted blur in three dimensions": (shifted_blur, 1e-2, "transform", 130),
    "separable": (lambda: Kronecker([smoothing(40, 30), smoothing(35, 25)]), 1e-5, "kronecker", 3),
    "sparse black box": (lambda: Counted(gradient(32)), 0.0, None, 60),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_an_operator_gets_a_preconditioner(name):
    make, damp, preconditioner, most = CASES[name]
    A = make()
    b = A @ normal(A.shape[1]) + 1e-3 * normal(A.shape[0], seed=1)
    result = krylane.lstsq(A, b, damp=damp)
    assert result.converged and result.iterations <= most
    assert result.preconditioner == (preconditioner or result.preconditioner) != "none"
    assert_near(result.x, exact(A, b, damp))


def test_a_falling_spectrum_is_sketched():
    A, b = smoothing(800, 600, 0.001) * np.exp(normal(600) / 9), normal(800)
    plain = krylane.lstsq(slow := Counted(A), b, damp=1e-6, method="lsmr")
    result = krylane.lstsq(box := Counted(A), b, damp=1e-6)
    assert plain.converged and result.converged and result.preconditioner == "nystrom"
    assert box.products < slow.products / 2
    assert_near(result.x, exact(A, b, 1e-6))


@pytest.mark.parametrize("unit", [1e-120, 1e-30, 1e30, 1e160])
def test_the_units_of_a_blur_do_not_matter(unit):
    A, b = Stencil(np.exp(-(np.arange(-99, 100) ** 2) / 9), 600), normal(600)
    result = krylane.lstsq(unit * A, b, damp=[0.1 * unit, unit])
    assert result.converged
    assert_near(unit * result.x[:, 0], exact(A, b, 0.1))


def test_plain_iterating_takes_about_scipys_products():
    given = problems.deblur(48)
    A, b, box = given["operator"], given["b"], Counted(given["operator"])
    result = krylane.lstsq(box, b, damp=0.02, method="lsmr")
    theirs = lsmr(A, b, 0.02, 0, 0, 0, int(0.75 * box.products / 2))[0]
    assert result.converged and result.preconditioner == "none"
    assert np.linalg.norm(A.T @ (b - A @ theirs) - 0.02**2 * theirs) > result.tolerance


@pytest.mark.parametrize("kind", ["approximation", "preconditioner"])
@pytest.mark.parametrize("wrap", [sp.csr_array, aslinearoperator])
def test_a_matrix_near_the_normal_one_or_near_its_inverse(kind, wrap):
    G = gradient(30)
    weights, b, N = 1 + normal(1860) ** 2 / 9, normal(1860, seed=1) + 1j, G.T @ G
    given = N if kind == "approximation" else aslinearoperator(np.linalg.inv(N.toarray()))
    result = krylane.lstsq(wrap(G), b, weights=weights, **{kind: given})
    assert result.converged and result.iterations < 25
    assert_near(result.x, exact(G, b, weights=weights), 1e-6)
    with pytest.raises(InputError, match=f"{kind} has shape"):
        krylane.lstsq(wrap(G), b, **{kind: G})


@pytest.mark.parametrize("preconditioner", ["auto", "none"])
def test_damping_values_share_their_products(preconditioner):
    given = problems.deblur(48)
    A, b, damps = given["operator"], given["b"], np.geomspace(0.3, 3e-3, 12)
    krylane.lstsq(one := Counted(A), b, damp=damps[-1], preconditioner=preconditioner)
    result = krylane.lstsq(box := Counted(A), b, damp=damps, preconditioner=preconditioner)
    gradients = A.T @ (b[:, None] - A @ result.x) - damps**2 * result.x
    assert result.converged and box.products <= 3 * one.products
    assert (np.linalg.norm(gradients, axis=0) <= 1.01e-8 * np.linalg.norm(A.T @ b)).all()


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize(("shape", "spread"), [((300, 120), 0), ((300, 120), 3), ((90, 200), 0)])
def test_each_damping_value_gets_its_column(wrap, shape, spread):
    A = (normal(*shape) + 1j * normal(*shape, seed=1)) * np.logspace(0, spread, shape[1])
    b, weights, damps = normal(len(A)), 1 + normal(len(A)) ** 2, [3, 0, 0.5, 3, 100]
    result = krylane.lstsq(wrap(A), b, damp=damps, weights=weights)
    assert result.converged and len(result.columns) == 5
    for x, damp in zip(result.x.T, damps, strict=True):
        assert_near(x, exact(A, b, damp, weights), 1e-6)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"damp": []}, "empty"),
        ({"damp": [1, -1]}, r"damp\[1\]"),
        ({"damp": [1, 2], "b": np.ones((3, 2))}, "one b"),
        ({"damp": [1, 2], "bounds": (0, 1)}, "one number"),
    ],
)
def test_bad_lists_of_damp_are_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        krylane.lstsq(**{"A": np.eye(3), "b": np.ones(3)} | given)


@pytest.mark.parametrize("options", [{"method": "lsmr"}, {"method": "cgls"}, {}])
def test_progress_carries_the_misfit(options):
    given, seen = problems.deblur(32), []
    A, b = given["operator"], 50 * given["b"]
    krylane.lstsq(Counted(A), b, damp=0.01, callback=seen.append, **options)
    for steps in (0, 1, 5, 30):
        with pytest.warns(ConvergenceWarning):
            x = krylane.lstsq(Counted(A), b, damp=0.01, max_iterations=steps, **options).x
        misfit = np.sum((b - A @ x) ** 2) + np.sum((0.01 * x) ** 2)
        assert seen[steps].fun == pytest.approx(misfit / 2, rel=1e-4)
    assert all(progress.fun is not None for progress in seen)


@pytest.mark.parametrize("fault", [lambda M: M.T, lambda M: 1.01 * M.conj().T])
def test_a_wrong_adjoint_is_named(fault):
    M = normal(80, 30) + 1j * normal(80, 30, seed=1)
    A = LinearOperator(M.shape, M.__matmul__, fault(M).__matmul__, dtype=complex)
    with pytest.warns(ConvergenceWarning, match="not the adjoint"):
        assert not krylane.lstsq(A, normal(80)).converged


def test_an_adjoint_in_single_precision_is_not_doubted():
    M = normal(80, 30)
    A = LinearOperator(M.shape, M.__matmul__, M.T.astype("f4").__matmul__, dtype=float)
    assert krylane.lstsq(A, normal(80), rtol=1e-5).converged


def test_a_wide_system_of_differences_is_factorised():
    A, b = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(9999, 10_000)), normal(9999)
    result, sums = krylane.lstsq(A, b), np.r_[0, np.cumsum(b)]
    assert result.converged and result.iterations < 100
    assert_near(result.x, sums - sums.mean(), 1e-7)


@pytest.mark.parametrize("span", [0, 2, 4])
@pytest.mark.parametrize("unit", [1, 1j])
def test_a_wide_system_in_unlike_units_gets_the_least_norm(span, unit):
    generator = np.random.default_rng(span)
    A = sp.random_array((500, 1500), density=0.004, rng=generator) + unit * sp.eye_array(500, 1500)
    A, b = sp.csr_array(A * 10 ** generator.uniform(-span, span, 1500)), normal(500)
    Q, R = scipy.linalg.qr(A.conj().T.toarray(), mode="economic")
    result = krylane.lstsq(A, b)
    assert result.converged
    assert_near(result.x, Q @ scipy.linalg.solve_triangular(R, b, trans="C"), 1e-5)


@pytest.mark.parametrize("is_consistent", [True, False])
def test_a_wide_system_with_repeated_rows_gets_the_least_norm(is_consistent):
    D = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(899, 1000), format="csr")
    A = sp.vstack([D, 3 * D[:40]], format="csr")
    b = A @ normal(1000) if is_consistent else normal(939)
    result = krylane.lstsq(A, b)
    assert result.converged
    assert_near(result.x, np.linalg.lstsq(A.toarray(), b)[0], 1e-5)
