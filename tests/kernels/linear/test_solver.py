"""A set-up that is kept and updated."""

import numpy as np
import pytest
import scipy.sparse as sp

import krylane
from krylane import InputError
from tests.matrices import assert_solved, convection, normal, poisson

A, B = poisson(90), normal(8100)


def congruent(spread):
    scales = sp.diags_array(spread ** np.random.default_rng(0).uniform(-1, 1, 8100))
    return sp.csr_array(scales @ A @ scales)


def stiffer_half(factor):
    edges = sp.triu(-A, 1).tocoo()
    edges.data *= np.where(edges.row < 4050, factor, 1.0)
    edges = edges + edges.T
    return sp.csr_array(sp.diags_array(edges.sum(axis=1) + A.sum(axis=1)) - edges)


NEW = {
    "scaled": 1e40 * A,
    "negated": -A,
    "shifted": sp.csr_array(A + 0.3 * sp.eye_array(8100)),
    "a little stiffer": stiffer_half(1.5),
    "much stiffer": stiffer_half(30.0),
    "far stiffer": stiffer_half(1e5),
    "rescaled unknowns": congruent(1.2),
    "nonsymmetric": convection(90, 1.0),
    "another pattern": sp.csr_array(A @ A + A),
}


@pytest.mark.parametrize("name", NEW)
@pytest.mark.parametrize("preconditioner", ["auto", "amg", "jacobi", "ilu"])
def test_update_solves_the_new_matrix_about_as_well_as_a_fresh_set_up(name, preconditioner):
    solver = krylane.Solver(A, preconditioner=preconditioner)
    assert_solved(A, B, solver.solve(B))
    solver.update(NEW[name])
    result = solver.solve(B)
    assert_solved(NEW[name], B, result)
    if preconditioner == "amg":
        assert result.iterations <= 2 * krylane.solve(NEW[name], B, preconditioner="amg").iterations


@pytest.mark.parametrize(
    ("name", "kept"),
    [("scaled", True), ("a little stiffer", True), ("shifted", True), ("much stiffer", False)],
)
def test_coarse_levels_are_kept_only_while_they_fit(name, kept):
    solver = krylane.Solver(A, preconditioner="amg")
    hierarchy = solver._system.state.M
    coarse, P = hierarchy.levels[1], hierarchy.levels[0].P
    solver.update(NEW[name])
    levels = solver._system.state.M.levels
    assert (levels[0].P is P, levels[1] is coarse) == (True, kept)


def test_prolongators_that_no_longer_suit_are_replaced():
    solver, line = krylane.Solver(A, preconditioner="amg"), poisson(90, 1)
    solver.update(new := sp.kronsum(1e-3 * line, line, "csr"))
    assert_solved(new, B, first := solver.solve(B))
    assert (first.iterations < 30, solver.solve(B).iterations < 15) == (True, True)


def test_a_time_step_that_grows_and_shrinks():
    steps = [1.0, 30.0, 1e4, 1e-2, 300.0, 3.0, 1.0]
    matrices = [sp.csr_array(sp.eye_array(8100) + step * A) for step in steps]
    solver = krylane.Solver(matrices[0], preconditioner="amg")
    for matrix in matrices:
        solver.update(matrix)
        assert_solved(matrix, B, result := solver.solve(B))
        assert (len(result.attempts), result.iterations < 20) == (1, True)


def test_changes_to_the_callers_matrix_wait_for_update():
    mine = A.copy()
    solver = krylane.Solver(mine, preconditioner="amg")
    for _ in range(2):
        before = mine.copy()
        mine.data *= 2
        assert_solved(before, B, solver.solve(B))
        solver.update(mine)
        assert_solved(mine, B, solver.solve(B))


def test_a_refused_update_leaves_the_solver_as_it_was():
    solver = krylane.Solver(A)
    for bad in (poisson(3), A * np.nan):
        with pytest.raises(InputError):
            solver.update(bad)
    assert_solved(A, B, solver.solve(B))


def test_options_for_one_solve():
    solver = krylane.Solver(A, preconditioner="amg", rtol=1e-3)
    loose, tight = solver.solve(B), solver.solve(B, rtol=1e-10)
    assert_solved(A, B, tight, 1e-10)
    assert solver.solve(B).iterations == loose.iterations < tight.iterations
    assert solver.solve(B, x0=tight.x).iterations == 0
    with pytest.raises(InputError, match="belongs to the set-up"):
        solver.solve(B, preconditioner="jacobi")


def test_printing_shows_levels_complexity_and_memory():
    text = str(krylane.Solver(A, preconditioner="amg"))
    for part in ("8,100", "levels", "operator complexity 1.", "single precision", " MB"):
        assert part in text
