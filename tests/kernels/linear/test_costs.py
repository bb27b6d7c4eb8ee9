"""Planning by cost: what is tried, what is spent on it, and the limits that every set-up keeps."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp

import krylane
from krylane import Status
from krylane.core import interruptions
from krylane.core.driver import Hooks
from krylane.direct.analysis import Analysis
from krylane.linear.solve.system import PreparedSystem
from krylane.options import Options
from krylane.runtime import memory, slices
from tests import elements
from tests.marks import may_fall_short
from tests.matrices import assert_solved, convection, normal, poisson, stokes


def oseen(side):
    A, n = sp.lil_array(stokes(side, viscosity=0.01)), side * (side - 1)
    wind = sp.eye_array(2 * n, k=1) - sp.eye_array(2 * n, k=-1)
    return sp.csr_array(A + sp.block_diag([0.3 * wind, sp.csr_array((side**2 - 1,) * 2)]))


HARD = {
    "plate": lambda: elements.plate(6),
    "biharmonic": lambda: poisson(200) @ poisson(200),
    "waves": lambda: poisson(32, 3) - 0.9 * sp.eye_array(32**3),
    "damped waves": lambda: poisson(250) - (0.3 + 0.001j) * sp.eye_array(250**2),
    "flow": lambda: oseen(120),
    "central convection": lambda: (
        convection(250, 0.0) + 9 * sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(250**2,) * 2)
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_little_is_spent_on_plans_that_give_way_to_a_factorisation(name):
    """The work is counted without the planner's model, in entries that are read or written."""
    A = sp.csr_array(HARD[name]())
    b, system = A @ normal(A.shape[0]) + 1, PreparedSystem(A, Options(rtol=1e-6))
    assert_solved(A, b, result := system.solve_once(b, Hooks()), 1e-6)
    assert (result.method, len(result.attempts) <= 3) == ("direct", True)
    iterations = sum(attempt.iterations for attempt in result.attempts[:-1])
    factors = system.state.direct.analysis
    # An iteration reads A four times at most. Ordering reads it some fifty times, and the dense
    # kernels do fifty multiplications in the time of one read.
    factorising = 50 * A.nnz + factors.entries + factors.multiplications / 50
    assert 4 * iterations * A.nnz <= 0.6 * factorising


@pytest.mark.parametrize("A", [poisson(300), poisson(40, 3), convection(300, 1.0)])
def test_an_easy_problem_pays_for_no_ordering(A, monkeypatch):
    monkeypatch.delattr(Analysis, "__init__")
    assert_solved(A, b := normal(A.shape[0]), krylane.solve(A, b))


def test_a_solver_that_is_used_again_and_again_moves_to_the_cheaper_solves():
    A, b = poisson(300), normal(90_000)
    solver = krylane.Solver(A)
    results = [solver.solve(b) for _ in range(20)]
    assert_solved(A, b, results[-1])
    methods = [result.method for result in results]
    assert (methods[:2], methods[-1]) == (["cg", "cg"], "direct")
    assert krylane.solve(A, np.outer(b, np.arange(1, 21))).method == "direct"


def test_new_values_do_not_try_again_what_failed():
    A = sp.csr_array(poisson(200) @ poisson(200))
    solver, b = krylane.Solver(A), A @ normal(40_000)
    solver.solve(b)
    solver.update(2 * A)
    assert [attempt.method for attempt in solver.solve(b).attempts] == ["direct"]


@may_fall_short
def test_what_does_not_fit_the_memory_is_refused_with_the_sizes_or_iterated():
    A = poisson(40, 3) - 0.02 * sp.eye_array(64_000)
    b = normal(64_000)
    with memory.limited_to(3e7):
        refused, iterated = krylane.solve(A, b, method="direct"), krylane.solve(A, b)
    assert (refused.status, refused.iterations) == (Status.PRECONDITIONER_FAILED, 0)
    assert " MB of memory, but 30 MB is available" in refused.message
    assert_solved(A, b, iterated)
    assert "direct" not in [attempt.method for attempt in iterated.attempts]


def test_a_kept_solver_takes_single_precision_if_only_that_fits():
    A, b = poisson(40, 3), normal(64_000)
    with memory.limited_to(1.1e8):
        solver = krylane.Solver(A, method="direct")
        assert "single precision" in str(solver)
        assert_solved(A, b, solver.solve(b), 1e-8)


def test_the_memory_of_a_cgroup_counts_its_file_cache_as_free(tmp_path):
    (group := tmp_path / "sys/fs/cgroup/job").mkdir(parents=True)
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("0::/job/step\n")
    for name, text in [
        ("max", "1000"),
        ("current", "900"),
        ("stat", "anon 600\ninactive_file 300"),
    ]:
        (group / f"memory.{name}").write_text(text)
    assert memory.cgroup_room(tmp_path) == 400


@pytest.mark.parametrize(
    ("options", "phase"),
    [
        ({"method": "direct"}, "ordering"),
        ({"method": "direct"}, "factorisation"),
        ({"preconditioner": "ilu"}, "preconditioner"),
        ({"preconditioner": "amg"}, "preconditioner"),
    ],
)
def test_a_set_up_is_cancelled_midway_and_can_be_taken_up_again(options, phase, monkeypatch):
    monkeypatch.setattr(slices, "_POLL_SECONDS", 1e-4)
    monkeypatch.setattr(interruptions, "_REPORT_SECONDS", 0.0)
    A, b, seen = poisson(36, 3), normal(36**3), []
    hooks = Hooks(
        phase=lambda *report: seen.append(report),
        cancelled=lambda: bool(seen) and seen[-1][0] == phase and seen[-1][1] > 0,
    )
    system = PreparedSystem(A, Options(**options))
    result = system.solve(b, system.options, hooks)
    assert (result.status, result.iterations, seen[-1][0]) == (Status.CANCELLED, 0, phase)
    assert_solved(A, b, system.solve(b, system.options, Hooks()))


def test_ctrl_c_leaves_a_factorisation(monkeypatch):
    monkeypatch.setattr(interruptions, "_REPORT_SECONDS", 0.0)

    def interrupt(phase, share):
        if phase == "factorisation":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        PreparedSystem(poisson(30, 3), Options(method="direct")).set_up(Hooks(phase=interrupt))


def test_a_long_set_up_is_logged(caplog, monkeypatch):
    monkeypatch.setattr(interruptions, "_REPORT_SECONDS", 0.0)
    with caplog.at_level(logging.INFO, "krylane"):
        krylane.solve(poisson(30, 3), normal(27_000), method="direct")
    assert any(message.startswith("factorisation: ") for message in caplog.messages)


def test_incomplete_factors_give_way_when_they_outrun_their_budget(monkeypatch):
    monkeypatch.setattr("krylane.linear.planner.SET_UP_ALLOWANCE", 1e-5)
    monkeypatch.setattr("krylane.preconditioners.ilu._SLICE", 1000)
    A = convection(40, 0.0) + 9 * sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(1600, 1600))
    A = 1j * A  # with no positive diagonal, it is a general matrix
    result = krylane.solve(A, b := normal(1600), method="iterative")
    assert_solved(A, b, result)
    first = next(each for each in result.attempts if each.preconditioner == "ilu")
    assert (first.status, first.iterations) == (Status.PRECONDITIONER_FAILED, 0)


def test_convection_with_a_weak_diagonal_needs_no_incomplete_factors():
    wind = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(40**3, 40**3))
    A = poisson(40, 3) + 4.5 * wind
    assert_solved(A, b := normal(40**3), result := krylane.solve(A, b))
    assert {each.preconditioner for each in result.attempts} <= {"gauss-seidel", "amg"}


def test_stored_zeros_are_dropped_where_they_are_many():
    A = sp.csr_array(sp.kron(poisson(30), sp.csr_array(np.ones((3, 3))), "coo"))
    A.data *= (A.tocoo().row - A.tocoo().col) % 3 == 0
    stored, solver = A.nnz, krylane.Solver(A, method="iterative")
    assert_solved(A, b := normal(2700), solver.solve(b))
    assert (A.nnz, len(solver._system.state.matrix.W.data)) == (stored, stored // 3)


def test_inspect_shows_the_costs_that_are_compared():
    found = krylane.inspect(poisson(60, 3))
    costs = {plan.method + plan.preconditioner: plan.cost for plan in reversed(found.plans)}
    assert costs["cgamg"] * 3 < costs["directnone"]
    assert f"cg with amg, about {costs['cgamg']:,.0f} products" in str(found)


def test_convection_gets_the_time_to_cross_the_mesh():
    A = elements.transport(17)
    b = np.ones(A.shape[0])
    assert_solved(A, b, result := krylane.solve(A, b, method="iterative"))
    assert [each.preconditioner for each in result.attempts] == ["gauss-seidel"]
    assert result.iterations < 25
    assert max(result.history[1:]) > result.history[0]


@pytest.mark.parametrize("factor", [1, 1 + 2j])
@pytest.mark.parametrize(("shift", "share"), [(1e-2, 0.8), (1e-5, 0.7), (0.0, 1.0)])
def test_a_network_has_its_constants_solved_for_exactly(shift, share, factor):
    links = sp.random_array((20_000, 20_000), density=4e-4, rng=0)
    links += links.T
    A = sp.csr_array(sp.diags_array(links.sum(axis=1) + shift) - links)
    b = factor * (normal(20_000) if shift else A @ normal(20_000))
    assert_solved(A, b, result := krylane.solve(A, b))
    plain = krylane.solve(A, b, preconditioner="jacobi")
    assert result.preconditioner == "jacobi" and result.iterations <= share * plain.iterations
