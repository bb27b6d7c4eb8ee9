"""Kinds of linear system on which solvers are known to go wrong."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

import krylane
from krylane import InputError, Status
from tests.marks import may_fall_short
from tests.matrices import (
    assert_near,
    assert_solved,
    neumann,
    normal,
    poisson,
    saddle_point,
    tridiagonal,
)

KRYLOV = ["cg", "minres", "gmres", "bicgstab"]
every_method = pytest.mark.parametrize("method", ["auto", "iterative", "direct", *KRYLOV])
C = tridiagonal(60, -1.5, -0.5)


def test_minres_goes_on_until_the_true_residual_passes():
    A, b = sp.diags_array(np.r_[1e-8, np.arange(1.0, 51)]), np.ones(51)
    assert_solved(A, b, krylane.solve(A, b, method="minres", preconditioner="none"))


def test_gmres_is_not_misled_by_a_badly_scaled_preconditioner():
    M, b = sp.diags_array(np.where(np.arange(60) % 2, 1e-10, 1.0)), np.ones(60)
    assert_solved(C, b, krylane.solve(C, b, method="gmres", preconditioner=aslinearoperator(M)))


@every_method
@pytest.mark.parametrize("rtol", [1e-16, 0.0])
def test_a_tolerance_below_rounding_stops_soon_and_says_so(method, rtol):
    A, b = tridiagonal(2000), normal(2000)
    with pytest.warns(krylane.ConvergenceWarning, match="Rounding"):
        result = krylane.solve(A, b, method=method, rtol=rtol)
    assert result.status is Status.ROUNDING_LIMIT
    assert result.iterations < 6000
    assert np.linalg.norm(b - A @ result.x) < 1e-10 * np.linalg.norm(b)
    assert f"{result.residual_norm:.3g}" in result.message


@pytest.mark.parametrize("method", ["auto", *KRYLOV])
@pytest.mark.parametrize("preconditioner", ["auto", "none", "jacobi", "amg", "ic", "pyamg-sa"])
def test_units_change_neither_status_nor_iterations(method, preconditioner):
    A, b = poisson(18), normal(324)
    options = {"method": method, "preconditioner": preconditioner}
    plain = krylane.solve(A, b, **options)
    assert_solved(A, b, plain)
    for a, c in [(1e-150, 1), (1e150, 1), (1, 1e-150), (1, 1e150), (1e150, 1e-150), (1e20, 1e20)]:
        if method == "bicgstab":  # its path is chaotic, so the data must scale without rounding
            a, c = np.exp2(np.round(np.log2([a, c])))
        result = krylane.solve(a * A, c * b, **options)
        assert (result.status, result.iterations) == (plain.status, plain.iterations)
        assert_near(result.x * a / c, plain.x, 1e-6)


@every_method
def test_nothing_to_do(method):
    A = tridiagonal(5)
    cases = [
        (A, np.zeros(5), None, np.zeros(5)),
        (A, np.zeros(5), np.ones(5), np.zeros(5)),
        (A, A @ np.arange(5.0), np.arange(5.0), np.arange(5.0)),
        (sp.csr_array((0, 0)), np.zeros(0), None, np.zeros(0)),
        ([[4.0]], [2.0], [0.5], [0.5]),
    ]
    for matrix, b, x0, expected in cases:
        result = krylane.solve(matrix, b, x0=x0, method=method)
        assert (result.converged, result.iterations, len(result.history)) == (True, 0, 1)
        np.testing.assert_array_equal(result.x, expected)
    assert krylane.solve([[4.0]], [2.0], method=method).x == pytest.approx([0.5])


@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "auto"])
def test_bicgstab_recovers_from_breakdown(preconditioner):
    A, b = np.array([[0.0, 1], [-1, 0]]), np.array([1.0, 0])
    assert_solved(A, b, krylane.solve(A, b, method="bicgstab", preconditioner=preconditioner))


@pytest.mark.parametrize("wrap", [sp.csr_array, aslinearoperator])
@may_fall_short
def test_the_wrong_method_names_the_matrix_and_the_right_method(wrap):
    result = krylane.solve(wrap(C), np.ones(60), method="cg")
    assert result.status is Status.NOT_SYMMETRIC
    assert "gmres" in result.message
    for b in ([1.0, 1.0], [1.0, 2.0]):
        result = krylane.solve(wrap(np.diag([1.0, -1])), b, method="cg")
        assert result.status is Status.INDEFINITE
        assert "minres" in result.message


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_iterations": 7}, Status.MAX_ITERATIONS),
        ({"callback": lambda progress: progress.iteration == 7}, Status.STOPPED_BY_CALLBACK),
    ],
)
@may_fall_short
def test_gmres_cut_short_inside_a_cycle_keeps_its_best_point(limit, status):
    b = normal(60)
    result = krylane.solve(C, b, method="gmres", preconditioner="none", **limit)
    krylov = np.linalg.qr(
        np.array([np.linalg.matrix_power(C.toarray(), k) @ b for k in range(7)]).T
    )
    best = krylov[0] @ np.linalg.lstsq(C @ krylov[0], b)[0]
    assert (result.status, result.iterations) == (status, 7)
    assert_near(result.x, best, 1e-8)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - C @ result.x))


@may_fall_short
def test_bicgstab_cut_short_keeps_its_best_point():
    b = normal(60)
    for limit in range(1, 25):
        result = krylane.solve(C, b, method="bicgstab", preconditioner="none", max_iterations=limit)
        assert np.linalg.norm(b - C @ result.x) == pytest.approx(result.history.min())


def read_only(array):
    array.setflags(write=False)
    return array


def with_arrays(A, change):
    A = A.copy()
    A.data, A.indices, A.indptr = change(A.data), change(A.indices), change(A.indptr)
    return A


T = tridiagonal(12)
MATRIX_FORMS = {
    "integer": T.astype(np.int8),
    "float32": T.astype(np.float32),
    "big-endian": with_arrays(T, lambda a: a.astype(a.dtype.newbyteorder(">"))),
    "strided": with_arrays(T, lambda a: np.repeat(a, 2)[::2]),
    "read-only": with_arrays(T, read_only),
    "int64 indices": with_arrays(T, lambda a: a.astype(np.int64) if a.dtype.kind == "i" else a),
    "list": T.toarray().tolist(),
    "column-major": np.asfortranarray(T.toarray()),
    "old class": sp.csr_matrix(T),
    **{name: T.asformat(name) for name in ("coo", "csc", "bsr", "dia", "lil", "dok")},
}


@every_method
@pytest.mark.parametrize("form", MATRIX_FORMS)
def test_any_form_of_a_matrix_gives_the_same_answer(method, form):
    b = np.arange(12.0)
    expected = krylane.solve(T, b, method=method).x
    np.testing.assert_allclose(krylane.solve(MATRIX_FORMS[form], b, method=method).x, expected)


@every_method
def test_any_form_of_b_gives_the_same_answer_in_its_shape(method):
    b = np.arange(12) % 2
    expected = np.linalg.solve(T.toarray(), b)
    forms = [b, b > 0, b.astype(">f4"), np.repeat(b, 2)[::2], read_only(b * 1.0), b.tolist()]
    for form in forms:
        assert_near(krylane.solve(T, form, method=method).x, expected, 1e-6)
    assert_near(krylane.solve(T, b[:, None], method=method).x, expected[:, None], 1e-6)
    assert_near(krylane.solve(T, b * (2 + 1j), method=method).x, expected * (2 + 1j), 1e-6)
    assert_near(krylane.solve(np.eye(12, dtype=bool), b, method=method).x, b, 1e-12)


@pytest.mark.parametrize("method", ["auto", *KRYLOV])
def test_operators_that_return_a_column_or_their_own_input(method):
    class Column:
        shape, dtype = T.shape, T.dtype

        def matvec(self, x):
            product, x[:] = T @ x, 0
            return product[:, None]

    b, identity = normal(12), LinearOperator((12, 12), lambda x: x, dtype=float)
    assert_solved(T, b, krylane.solve(Column(), b, method=method, preconditioner=identity))
    assert_near(krylane.solve(identity, b, method=method).x, b, 1e-12)


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", "amg", "ic", "ilu", "pyamg-rs"])
def test_untidy_csr_gives_the_same_answer_and_is_left_alone(preconditioner):
    A, b = poisson(20), normal(400)
    rows = np.repeat(np.arange(400), np.diff(A.indptr))
    rows, columns = (
        np.r_[rows, rows, np.arange(400)],
        np.r_[A.indices, A.indices, 399 - np.arange(400)],
    )
    order = np.lexsort((normal(len(rows)), rows))
    arrays = (
        np.r_[0.25 * A.data, 0.75 * A.data, np.zeros(400)][order],
        columns[order].astype(np.int32),
        np.r_[0, np.bincount(rows).cumsum()].astype(np.int32),
    )
    untidy = sp.csr_array(tuple(array.copy() for array in arrays))
    assert_solved(A, b, krylane.solve(untidy, b, preconditioner=preconditioner))
    for now, before in zip((untidy.data, untidy.indices, untidy.indptr), arrays, strict=True):
        np.testing.assert_array_equal(now, before)


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize(
    ("array", "value", "place"),
    [
        ("indices", -1, "index -1 in (row|column) 2"),
        ("indices", 12, "index 12 in (row|column) 2"),
        ("indptr", 3, "indptr falls at (row|column) 5"),
        ("data", np.nan, r"A\[2, 2\] is nan"),
        ("data", -np.inf, r"A\[2, 2\] is -inf"),
    ],
)
def test_broken_matrices_are_refused_with_the_place(form, array, value, place):
    A = T.asformat(form, copy=True)
    getattr(A, array)[6] = value
    for call in (krylane.solve, krylane.lstsq):
        with pytest.raises(InputError, match=place):
            call(A, np.ones(12))


SINGULAR = {
    "line": neumann(500),
    "square": poisson(40, line=neumann),
    "pieces": sp.block_diag([neumann(300), poisson(20, line=neumann), [[0.0]], neumann(2)], "csr"),
    "one piece held": sp.block_diag([poisson(20, line=neumann), poisson(15)], "csr"),
}
SINGULAR_PLANS = [
    {},
    {"method": "direct"},
    {"method": "minres"},
    *({"preconditioner": name} for name in ("jacobi", "amg", "pyamg-sa", "ic", "ilu")),
]


@cache
def pseudoinverse(name):
    return np.linalg.pinv(SINGULAR[name].toarray(), rtol=1e-12, hermitian=True)


@pytest.mark.parametrize("options", SINGULAR_PLANS, ids=str)
@pytest.mark.parametrize("name", SINGULAR)
@may_fall_short
def test_a_singular_system_gets_the_least_norm_answer_or_says_how_far_off_b_is(name, options):
    A = SINGULAR[name]
    inverse, b = pseudoinverse(name), A @ normal(A.shape[0])
    result = krylane.solve(A, b, **options)
    assert_solved(A, b, result)
    assert_near(result.x, inverse @ b, 1e-3)

    b = b + 0.1
    result, excess = krylane.solve(A, b, **options), np.linalg.norm(b - A @ (inverse @ b))
    assert result.status is Status.INCONSISTENT
    assert f"{excess:.3g}" in result.message
    assert result.residual_norm == pytest.approx(excess)
    assert_near(result.x, inverse @ b, 1e-3)


@may_fall_short
def test_a_floating_piece_of_a_large_matrix_is_found_when_a_plan_fails():
    A = sp.block_diag([poisson(230), poisson(30, line=neumann)], "csr")
    result = krylane.solve(A, np.ones(A.shape[0]), method="iterative")
    assert result.status is Status.INCONSISTENT
    assert result.residual_norm == pytest.approx(30.0)


@every_method
@may_fall_short
def test_a_given_null_space(method):
    scales = sp.diags_array(np.linspace(1, 3, 80))
    A, null = scales @ neumann(80) @ scales, 1 / scales.diagonal()
    b = A @ normal(80)
    result = krylane.solve(A, b, nullspace=null, method=method)
    assert_solved(A, b, result)
    assert abs(result.x @ null) < 1e-10
    assert krylane.solve(A, b + null, nullspace=null, method=method).status is Status.INCONSISTENT
    with pytest.raises(InputError, match="no null vector"):
        krylane.solve(A, b, nullspace=np.ones(80), method=method)


@pytest.mark.parametrize("preconditioner", ["auto", "none", "jacobi", "amg", "ic", "pyamg-sa"])
def test_a_negative_definite_matrix_is_as_fast_as_its_opposite(preconditioner):
    A, b = poisson(40), normal(1600)
    plus, minus = (
        krylane.solve(M, b, method="iterative", preconditioner=preconditioner) for M in (A, -A)
    )
    assert_solved(-A, b, minus)
    assert (minus.method, minus.iterations) == ("cg", plus.iterations)


@pytest.mark.parametrize("method", ["iterative", "cg", "minres"])
@pytest.mark.parametrize("sign", [1, -1])
def test_identity_rows_are_eliminated_and_the_rest_is_symmetric(method, sign):
    A, b = (sign * tridiagonal(300)).tolil(), normal(300)
    A[0, :2] = [1, 0]
    result = krylane.solve(A, b, method=method)
    assert_solved(A, b, result)
    assert result.method in ("cg", "minres")
    assert result.x[0] == b[0]


@every_method
@pytest.mark.parametrize("penalty", [1e8, 1e30])
@pytest.mark.parametrize("value", [0.0, 1.0, 0.3])
def test_penalty_rows_do_not_hide_the_other_unknowns(method, penalty, value):
    A, b = tridiagonal(300).tolil(), np.ones(300)
    A[0, 0], b[0] = penalty, penalty * value
    result = krylane.solve(A, b, method=method)
    assert result.converged
    assert_near(result.x, spsolve(A.tocsc(), b), 1e-6)


@may_fall_short
def test_penalty_rows_never_pass_for_convergence():
    A, b = poisson(30).tolil(), np.ones(900)
    A[0, 0] = b[0] = 1e30
    for limit in ({"max_iterations": 2}, {"time_limit": 0}):
        result = krylane.solve(A, b, method="cg", preconditioner="jacobi", **limit)
        assert (result.converged, "penalty" in result.message) == (False, True)
    own = krylane.solve(A, b, preconditioner=sp.diags_array(1 / A.diagonal()))
    assert own.converged
    assert_near(own.x, spsolve(A.tocsc(), b), 1e-6)


def test_with_penalty_rows_a_failed_plan_still_gives_way():
    A, b = (poisson(30) - 0.1 * sp.eye_array(900)).tolil(), np.ones(900)
    A[0, 0] = b[0] = 1e30
    result = krylane.solve(A, b, method="iterative")
    assert (result.converged, len(result.attempts) > 1) == (True, True)
    assert_near(result.x, spsolve(A.tocsc(), b), 1e-5)


@pytest.mark.parametrize("method", ["auto", "iterative"])
def test_one_unknown_in_other_units_is_no_penalty_row(method):
    scales, b = sp.diags_array(np.where(np.arange(900) == 465, 1e6, 1.0)), np.ones(900)
    for A in (poisson(30) @ scales, scales @ poisson(30) @ scales):
        assert krylane.inspect(A).penalty_rows == 0
        assert_solved(A, b, krylane.solve(A, b, method=method, rtol=1e-7), 1e-7)


def test_identity_rows_do_not_hide_a_negative_definite_matrix():
    A, b = sp.block_diag([-poisson(30), sp.eye_array(50)], "csr"), normal(950)
    assert_solved(A, b, krylane.solve(A, b, method="cg"))


@may_fall_short
def test_periodic_convection_is_found_inconsistent():
    A = sp.csr_array(
        2 * np.eye(50) - 1.5 * np.roll(np.eye(50), 1, 0) - 0.5 * np.roll(np.eye(50), -1, 0)
    )
    result = krylane.solve(A, A @ normal(50) + 0.1)
    assert (result.status, len(result.attempts)) == (Status.INCONSISTENT, 1)
    assert result.residual_norm == pytest.approx(0.1 * 50**0.5)


def test_the_null_part_of_x0_is_kept():
    A = neumann(50)
    result = krylane.solve(A, b := A @ normal(50), x0=np.full(50, 5.0), method="cg")
    assert_solved(A, b, result)
    assert result.x.mean() == pytest.approx(5)


@pytest.mark.parametrize(("columns", "cause"), [([0, 10**9], "index 1000000000"), ([0], "lengths")])
def test_a_broken_list_of_lists_is_refused(columns, cause):
    A = T.tolil()
    A.rows[0] = columns
    with pytest.raises(InputError, match=cause):
        krylane.solve(A, np.ones(12))


def test_a_large_identity_block_leaves_no_large_dense_solve():
    A = sp.block_diag([sp.eye_array(50_000), poisson(40)], "csr")
    solver, b = krylane.Solver(A, preconditioner="amg"), normal(A.shape[0])
    assert_solved(A, b, solver.solve(b))
    assert solver._system.nbytes < 8 * (A.data.nbytes + A.indices.nbytes)


@pytest.mark.parametrize("method", ["auto", "iterative", "minres", "gmres", "bicgstab"])
@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", "block-jacobi"])
def test_a_zero_diagonal_block(method, preconditioner):
    A, b = saddle_point(60, 20), normal(80)
    assert_solved(A, b, krylane.solve(A, b, method=method, preconditioner=preconditioner))


@every_method
@may_fall_short
def test_each_column_of_b_has_its_own_tolerance_and_status(method):
    A, b = poisson(16), np.zeros((256, 3))
    b[:, 0], b[0, 2] = 1.0, 1e-12
    result = krylane.solve(A, b, method=method)
    assert result.converged
    for k, column in enumerate(result.columns):
        assert_solved(A, b[:, k], column)
        np.testing.assert_array_equal(result.x[:, k], column.x)
    cut = krylane.solve(A, b, method=method, max_iterations=0)
    assert [column.converged for column in cut.columns] == [False, True, False]
    assert cut.status is Status.MAX_ITERATIONS


def test_columns_share_one_set_up(monkeypatch):
    from krylane.preconditioners.multigrid import set_up

    built, build = [], set_up.build
    monkeypatch.setattr(set_up, "build", lambda *given: built.append(1) or build(*given))
    assert krylane.solve(poisson(30), normal(900, 4), preconditioner="amg").converged
    assert len(built) == 1


@pytest.mark.parametrize("preconditioner", ["auto", "amg", "pyamg-sa", "pyamg-rootnode"])
def test_repeating_gives_the_same_bits_and_leaves_the_global_generator(preconditioner):
    A, b = poisson(60), normal(3600)
    np.random.seed(1)
    first = krylane.solve(A, b, preconditioner=preconditioner)
    assert np.random.random() == np.random.RandomState(1).random()
    np.testing.assert_array_equal(krylane.solve(A, b, preconditioner=preconditioner).x, first.x)
