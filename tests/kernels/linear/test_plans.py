"""Choosing a method, and never claiming more than was reached."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator, spsolve

import krylane
from benchmarks import workloads
from krylane import InputError, Status, registry
from krylane.options import METHODS, PRECONDITIONERS
from krylane.registry import KRYLOV_METHODS
from krylane.runtime import memory
from tests import corpus
from tests.marks import may_fall_short
from tests.matrices import (
    assert_near,
    assert_solved,
    convection,
    neumann,
    normal,
    poisson,
    saddle_point,
    stokes,
)


@pytest.mark.parametrize("method", ["auto", "iterative"])
@pytest.mark.parametrize(
    "path", corpus.files("spd", "nonsymmetric", "sym-indefinite", "complex", "laplacian")
)
def test_published_matrices_need_no_options(path, method):
    A = krylane.read_matrix(path)
    if path.name.startswith(("bcspwr", "luxembourg")):  # graphs
        A = sp.diags_array(A.sum(axis=1)) - A
    supplied = corpus.right_hand_side(path)
    for b in [A @ normal(A.shape[0]), *([krylane.read_vector(supplied)] if supplied else [])]:
        result = krylane.solve(A, b, method=method)
        assert_solved(A, b, result)
        assert method == "auto" or "direct" not in [attempt.method for attempt in result.attempts]


@pytest.mark.parametrize(
    ("A", "expected"),
    [
        (poisson(10), ("direct", "none")),
        (poisson(40, 3), ("cg", "amg")),
        (poisson(40, 3) + 5 * sp.eye_array(64_000), ("cg", "jacobi")),
        (workloads.build("graph", 0.05)["A"], ("cg", "jacobi")),
        (sp.block_diag([poisson(40, 3), sp.eye_array(20_000)]), ("cg", "amg")),
        (convection(250, 0.5), ("gmres", "amg")),
        (aslinearoperator(poisson(20) + 4 * sp.eye_array(400)), ("cg", "none")),
    ],
)
def test_the_first_plan_suits_the_matrix(A, expected):
    b = normal(A.shape[0])
    result = krylane.solve(A, b)
    assert_solved(A, b, result)
    assert [(attempt.method, attempt.preconditioner) for attempt in result.attempts] == [expected]


def test_factors_beyond_the_memory_are_never_planned():
    A = poisson(70, 3)
    for matrix in (A, A - 6 * sp.eye_array(A.shape[0])):
        with memory.limited_to(1e8):
            assert "direct" not in [plan.method for plan in krylane.inspect(matrix).plans]


def test_a_failed_plan_gives_way_and_the_result_tells_the_story():
    A, b, seen = poisson(30) - 0.5 * sp.eye_array(900), normal(900), []
    result = krylane.solve(A, b, method="iterative", callback=seen.append)
    assert_solved(A, b, result)
    first, *_, last = result.attempts
    assert (first.method, first.status) == ("cg", Status.INDEFINITE)
    assert (last.method, last.status) == (result.method, Status.CONVERGED)
    assert sum(attempt.iterations for attempt in result.attempts) == result.iterations
    assert [progress.iteration for progress in seen] == list(range(result.iterations + 1))
    np.testing.assert_array_equal([progress.residual_norm for progress in seen], result.history)
    assert result.history[-1] == result.residual_norm


@pytest.mark.parametrize("method", METHODS["solve"])
@may_fall_short
def test_complex_hermitian_and_general(method):
    twist = sp.eye_array(400, k=1) * 0.01j
    A, b = poisson(20) + twist + twist.conj().T, normal(400) + 1j * normal(400, seed=1)
    assert_solved(A, b, krylane.solve(A, b, method=method))
    A = A + 0.5j * sp.eye_array(400)
    result = krylane.solve(A, b, method=method)
    if method in ("cg", "minres"):
        assert result.status is Status.NOT_SYMMETRIC
    else:
        assert_solved(A, b, result)


@pytest.mark.parametrize("method", ["auto", "iterative", "direct"])
@pytest.mark.parametrize("A", [[[1.0, 2], [3, 6]], [[1.0, 1], [0, 0]], [[1.0, 0], [1, 0]]])
@may_fall_short
def test_a_singular_matrix_is_named(A, method):
    result = krylane.solve(A, [1.0, -1.0], method=method)
    assert result.status in (Status.SINGULAR, Status.INCONSISTENT)
    assert result.residual_norm == pytest.approx(np.linalg.norm([1, -1] - np.dot(A, result.x)))


def test_inspect_reports_the_findings():
    A = sp.block_diag([neumann(30), saddle_point(20, 5), [[1.0]], [[1e30]]], "csr")
    found = krylane.inspect(A, method="iterative")
    assert (found.symmetric, found.zero_diagonal, found.positive_diagonal) == (True, 5, 52)
    assert (found.identity_rows, found.penalty_rows, found.null_vectors) == (1, 1, 1)
    assert found.plans[0].preconditioner == "schur"
    assert "1 identity, 1 penalty rows" in str(found)
    assert not krylane.inspect(convection(10, 0.1)).symmetric
    assert "lstsq" in str(krylane.inspect(np.ones((3, 2))))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tol": 1e-3}, "unknown solve option 'tol'.*Did you mean '[ra]tol'"),
        ({"method": "gmress"}, "Did you mean 'gmres'"),
        ({"preconditioner": "jacoby"}, "Did you mean 'jacobi'"),
        ({"preconditioner": np.eye(3)}, "preconditioner has shape"),
        ({"rtol": -1}, "rtol must be"),
        ({"rtol": np.nan}, "rtol must be"),
        ({"max_iterations": 2.5}, "max_iterations must be"),
        ({"threads": 0}, "threads must be"),
        ({"x0": np.ones(3)}, "x0 has shape"),
        ({"x0": [1, np.inf, 1, 1]}, r"x0\[1\] is inf"),
        ({"block_size": 3}, "does not divide"),
        ({"coordinates": np.ones((3, 2))}, "coordinates has shape"),
        ({"near_nullspace": np.zeros(4)}, "none zero"),
        ({"callback": 3}, "callback must be"),
        ({"method": "direct", "preconditioner": "ilu"}, "takes no preconditioner"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        krylane.solve(poisson(2), np.ones(4), **options)


@pytest.mark.parametrize(
    ("A", "b", "cause"),
    [
        (np.ones((3, 2)), np.ones(3), "not square; use lstsq"),
        (np.eye(3), np.ones(4), r"b has shape \(4,\)"),
        (np.eye(3), [1, np.nan, 1], r"b\[1\] is nan"),
        (np.eye(2), ["a", "b"], "b must hold numbers"),
        (None, [1.0], "A must hold numbers"),
        (np.ones(3), np.ones(3), "must be a matrix"),
        (sp.coo_array((2**33, 2**33)), [1.0], "at most 2147483647"),
    ],
)
def test_bad_systems_are_named(A, b, cause):
    with pytest.raises(InputError, match=cause):
        krylane.solve(A, b)


@may_fall_short
def test_limits():
    A, b = poisson(30), normal(900)
    assert krylane.solve(A, b, time_limit=0).status is Status.TIME_LIMIT
    loose = krylane.solve(A, b, method="cg", preconditioner="none", rtol=0, atol=1.0)
    assert 0.5 < np.linalg.norm(b - A @ loose.x) <= 1.0
    with pytest.warns(krylane.ConvergenceWarning) as caught:
        krylane.solve(A, b, method="cg", max_iterations=1)
    assert caught[0].filename == __file__


@st.composite
def awkward_matrices(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n = draw(st.sampled_from([1, 2, 3, 8, 30, 240]))
    A = sp.random_array((n, n), density=min(1, draw(st.floats(0, 6)) / n), rng=rng).toarray()
    A *= rng.choice([-1, 1], A.shape) if draw(st.booleans()) else -1
    A = np.round(2 * A) if draw(st.booleans()) else A
    A = draw(st.sampled_from([A, A + A.T, A - A.T, A @ A.T, A + 1j * A.T]))
    A = A + draw(st.sampled_from([0, 1e-12, 1, -3])) * np.eye(n)
    A = A - np.diag(A.sum(axis=1)) if draw(st.booleans()) else A
    scales = 10 ** (draw(st.sampled_from([0, 0, 3, 30])) * rng.uniform(-1, 1, n))
    A = scales[:, None] * A * (scales if draw(st.booleans()) else 1)
    b = rng.standard_normal(n)
    return sp.csr_array(A), A @ b if draw(st.booleans()) else b


@settings(max_examples=300)
@given(
    awkward_matrices(),
    st.sampled_from(METHODS["solve"]),
    st.sampled_from(("auto", "auto", *PRECONDITIONERS["solve"])),
)
@may_fall_short
def test_whatever_the_matrix_converged_means_that_the_true_residual_passes(
    system, method, preconditioner
):
    A, b = system
    preconditioner = "auto" if method == "direct" else preconditioner
    result = krylane.solve(A, b, method=method, preconditioner=preconditioner, max_iterations=300)
    assert np.isfinite(result.x).all()
    assert result.converged == (result.status is Status.CONVERGED)
    assert len(result.history) == result.iterations + 1
    residual = np.linalg.norm(b - A @ result.x)
    rounding = 1e-15 * np.linalg.norm(abs(A) @ abs(result.x) + abs(b))
    assert abs(residual - result.residual_norm) <= rounding + 1e-12 * residual
    if result.converged:
        assert residual <= 1.1e-8 * np.linalg.norm(b)
    elif method in ("auto", "direct") and preconditioner == "auto":
        assert np.linalg.cond(A.toarray()) > 1e6, result.message


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS["solve"])
@pytest.mark.parametrize("method", [name for name in METHODS["solve"] if name != "direct"])
@may_fall_short
def test_every_method_converges_with_every_preconditioner_that_it_can_use(method, preconditioner):
    needs, offers = KRYLOV_METHODS.get(method), registry.PRECONDITIONERS.get(preconditioner)
    A = stokes(12) if preconditioner == "schur" else poisson(24)
    b = normal(A.shape[0])
    result = krylane.solve(A, b, method=method, preconditioner=preconditioner, max_iterations=500)
    if result.converged:
        assert_solved(A, b, result)
        assert_near(result.x, spsolve(A.tocsc(), b), 1e-5)
    else:  # only a method for symmetric matrices may fail, under a nonsymmetric preconditioner
        assert needs.symmetric and not offers.symmetric, result.message
        assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
        assert result.residual_norm > result.tolerance
