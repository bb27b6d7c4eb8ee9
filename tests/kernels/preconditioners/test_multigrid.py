"""Bounds on multigrid's iterations and memory, not only on its answers."""

from functools import cache

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from pyamg.gallery import diffusion_stencil_2d, linear_elasticity, stencil_grid

import krylane
from benchmarks import workloads
from krylane.operators.wrapped import as_operator
from krylane.preconditioners.multigrid import hierarchy
from krylane.preconditioners.multigrid.blocks import Blocks, galerkin_product
from krylane.preconditioners.multigrid.transfers import Aggregates
from krylane.runtime import threads
from tests.matrices import (
    assert_near,
    assert_solved,
    convection,
    iterations_for_the_norm,
    neumann,
    normal,
    poisson,
)


def anisotropic(angle):
    return {"A": stencil_grid(diffusion_stencil_2d(1e-3, angle, "FE"), (150, 150), format="csr")}


def rescaled():
    scales = sp.diags_array(1e3 ** normal(35**3).clip(-1, 1))
    return {"A": sp.csr_array(scales @ poisson(35, 3) @ scales)}


def shuffled():
    order = np.random.default_rng(0).permutation(27_000)
    return {"A": poisson(30, 3)[order][:, order]}


# A problem, and the most iterations that it may take.
PROBLEMS = {
    "line": (lambda: {"A": poisson(20_000, 1), "b": poisson(20_000, 1) @ normal(20_000)}, 16),
    "poisson2d": (lambda: workloads.build("poisson2d", 0.02), 14),
    "poisson3d": (lambda: workloads.build("poisson3d", 0.03), 15),
    "jumps3d": (lambda: workloads.build("jumps3d", 0.05), 16),
    "tets3d": (lambda: workloads.build("tets3d", 0.03), 19),
    "elasticity3d": (lambda: workloads.build("elasticity3d", 0.03), 20),
    "convection2d": (lambda: workloads.build("convection2d", 0.05), 26),
    "convection dominates": (lambda: {"A": convection(200, 100.0)}, 24),
    "anisotropy": (lambda: anisotropic(0.0), 26),
    "rotated anisotropy": (lambda: anisotropic(np.pi / 6), 45),
    "unknowns in other units": (rescaled, 22),
    "bad numbering": (shuffled, 16),
    "neumann": (lambda: {"A": (A := poisson(35, 3, neumann)), "b": A @ normal(35**3)}, 15),
}


@cache
def problem(name):
    arrays = PROBLEMS[name][0]()
    return arrays["A"], arrays.get("b", normal(arrays["A"].shape[0])), arrays.get("B")


@pytest.fixture
def fine_grain(monkeypatch):
    """Make small problems use every thread, as large ones do."""
    monkeypatch.setattr(threads, "GRAIN", 10_000)


@pytest.mark.parametrize("count", [1, 2, 16])
@pytest.mark.parametrize("name", PROBLEMS)
def test_iterations_are_bounded_and_bits_repeat_on_any_thread_count(name, count, fine_grain):
    A, b, modes = problem(name)
    options = {"preconditioner": "amg", "near_nullspace": modes, "threads": count}
    result = krylane.solve(A, b, **options)
    assert_solved(A, b, result)
    assert result.iterations <= PROBLEMS[name][1]
    np.testing.assert_array_equal(krylane.solve(A, b, **options).x, result.x)


def test_iterations_hardly_grow_with_the_size():
    counts = [krylane.solve(poisson(n), np.ones(n * n), method="cg").iterations for n in (70, 700)]
    assert counts[1] <= counts[0] + 3


@pytest.mark.parametrize("size", [1, 2])
def test_the_triple_product_matches_scipys(size, fine_grain):
    A = sp.csr_array(sp.kron(convection(70, 0.3), np.eye(size) + np.tri(size)))
    modes = normal(A.shape[0], 3) if size > 1 else None
    with threads.limited_to(4):
        blocks = Blocks.of(as_operator("A", A).tidied(), size)
        P = Aggregates(blocks, modes, 0, symmetric=False).prolongator(
            np.zeros(A.shape[0]), float, smooth=True
        )
        coarse = galerkin_product(blocks, P, P, 3.0)
    indptr = np.arange(blocks.nodes + 1) * P.width if P.width else P.indptr
    P = sp.bsr_array((P.data.reshape(-1, size, P.coarse_size), P.indices, indptr)).tocsr()
    np.testing.assert_allclose(coarse.dense(), (P.T @ A @ P).toarray(), atol=1e-12)


def test_the_cycle_is_symmetric_and_positive_on_many_threads(fine_grain):
    solver = krylane.Solver(poisson(30, 3), method="minres", preconditioner="amg", threads=16)
    M, V = solver._system.state.M, normal(4, 27_000)
    images = np.empty_like(V)
    for v, image in zip(V, images, strict=True):
        M.apply(v, image)
    gram = V @ images.T
    np.testing.assert_allclose(gram, gram.T, atol=1e-9)
    assert np.linalg.eigvalsh(gram).min() > 0


def test_rigid_body_modes_from_coordinates_are_as_good_as_given_ones():
    A, modes = linear_elasticity((60, 60))
    b, points = normal(A.shape[0]), np.c_[modes[1::2, 2], -modes[::2, 2]]
    assert krylane.inspect(A).block_size == 2
    results = [
        krylane.solve(A, b, method="cg", preconditioner="amg", **hint)
        for hint in ({"near_nullspace": modes}, {"coordinates": 1e3 + points}, {"block_size": 2})
    ]
    for result in results:
        assert_solved(A, b, result)
    given, built, without = (result.iterations for result in results)
    assert built == given < min(without, 20)


def test_rigid_body_modes_from_coordinates_in_three_dimensions():
    A, b, modes = problem("elasticity3d")
    points = np.c_[modes[1::3, 3], modes[2::3, 4], modes[::3, 5]]
    result = krylane.solve(A, b, method="cg", coordinates=points)
    assert_solved(A, b, result)
    assert (result.preconditioner, result.iterations <= 20) == ("amg", True)


@pytest.mark.parametrize("contrast", [1e6, 1e12, 1e40])
def test_stiff_regions_beyond_single_precision(contrast):
    A = sp.block_diag([poisson(50), contrast * poisson(50)], "csr")
    b = A @ (x := normal(5000))
    result = krylane.solve(A, b, preconditioner="amg")
    assert_solved(A, b, result)
    assert_near(result.x[:2500], x[:2500], 1e-5)
    assert iterations_for_the_norm(result) < 16


def test_a_stiff_island_that_single_precision_cannot_resolve():
    edges = sp.triu(-poisson(100), 1).tocoo()
    inside = (np.abs(np.indices((100, 100)) - 50).max(axis=0) < 20).ravel()
    edges.data *= np.where(inside[edges.row] & inside[edges.col], np.pi * 1e10, 1.0)
    edges = edges + edges.T
    A = sp.diags_array(edges.sum(axis=1) + poisson(100).sum(axis=1)) - edges
    result = krylane.solve(A, b := np.ones(10_000), method="cg", preconditioner="amg", rtol=1e-2)
    assert np.linalg.norm(b - A @ result.x) <= 1.1e-2 * np.linalg.norm(b)
    assert result.iterations < 30


def test_double_precision_takes_over_when_single_stalls(monkeypatch):
    monkeypatch.setitem(hierarchy.NOISE, np.float32, 0.5)  # which drowns every coarse level
    A, b = poisson(400), np.ones(160_000)
    result = krylane.solve(A, b, method="cg", preconditioner="amg")
    assert_solved(A, b, result)
    single, double = result.attempts
    assert (single.status, double.iterations < 16) == ("stagnated", True)


def star(n):
    edges = sp.coo_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    return sp.diags_array((edges + edges.T).sum(axis=1) + 0.1) - edges - edges.T


@pytest.mark.parametrize(
    "A",
    [
        workloads.build("graph", 0.06)["A"],
        star(30_000),
        abs(poisson(150)),
        sp.block_diag([poisson(2, 1)] * 10_000),
    ],
    ids=["network", "star", "positive couplings", "pairs"],
)
def test_memory_stays_bounded_where_coarsening_goes_badly(A):
    A = sp.csr_array(A)
    solver, b = krylane.Solver(A, preconditioner="amg"), A @ normal(A.shape[0])
    assert_solved(A, b, solver.solve(b))
    assert solver._system.state.M.nbytes < 4 * 12 * A.nnz


@pytest.mark.parametrize("name", ["pyamg-sa", "pyamg-rs", "pyamg-rootnode"])
def test_pyamg_hierarchies_agree_with_ours(name):
    A, b = poisson(120), normal(14_400)
    result = krylane.solve(A, b, preconditioner=name)
    assert_solved(A, b, result)
    assert (result.preconditioner, result.iterations < 18) == (name, True)
    assert_near(result.x, krylane.solve(A, b, preconditioner="amg").x, 1e-6)


def test_pyamg_air_on_convection():
    A, b = convection(100, 10.0), normal(10_000)
    result = krylane.solve(A, b, preconditioner="pyamg-air")
    assert_solved(A, b, result)
    assert (result.method, result.iterations < 15) == ("gmres", True)


def test_a_hierarchy_passed_in_runs_as_pyamg_would_run_it():
    A, b, theirs = poisson(80), normal(6400), []
    sweeps = [("gauss_seidel", {"sweep": way}) for way in ("forward", "backward")]
    hierarchy = pyamg.smoothed_aggregation_solver(A, presmoother=sweeps[0], postsmoother=sweeps[1])
    hierarchy.solve(b, accel="cg", tol=1e-8, residuals=theirs)
    result = krylane.solve(A, b, preconditioner=hierarchy)
    assert_solved(A, b, result)
    np.testing.assert_allclose(result.history[:8], theirs[:8], rtol=1e-6)
    with pytest.raises(krylane.InputError, match="preconditioner has shape"):
        krylane.solve(poisson(3), np.ones(9), preconditioner=hierarchy)
