"""What each rank runs for test_ranks.py. Rank 0 prints "passed" at the end of a scenario."""

import signal
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from scipy.linalg import null_space
from scipy.sparse.linalg import spsolve

import krylane
from krylane import distributed
from krylane.core.space import LOCAL
from krylane.distributed.calls import execute
from krylane.distributed.ranks import Ranks
from krylane.jit import target
from tests import elements
from tests.fields import assert_right_by_field, sealed, two_fields
from tests.matrices import assert_near, convection, neumann, normal, poisson

WORLD = MPI.COMM_WORLD


def mine(n):
    """Unequal shares, of which the second is empty when there are three or more."""
    weights = 1.0 + np.arange(WORLD.size) % 3
    weights[1:2] *= WORLD.size < 3
    cuts = np.r_[0, np.round(n * weights.cumsum() / weights.sum())].astype(int)
    return slice(*cuts[WORLD.rank : WORLD.rank + 2])


def own(options, rows):
    return {name: v[rows] if isinstance(v, np.ndarray) else v for name, v in options.items()}


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sp.csr_array(A)[order][:, order]


def as_in_one_process(A, preconditioner="amg", **options):
    b = A @ normal(A.shape[0])
    result = solve(A, b, method="iterative", **options)[0]
    alone = krylane.solve(A, b, preconditioner=preconditioner, threads=1, **options)
    assert result.preconditioner == preconditioner, result.attempts
    iterations = result.attempts[-1].iterations
    assert iterations <= 1.5 * alone.iterations, (iterations, alone.iterations)


def solve(A, b, **options):
    rows = mine(len(b))
    result = distributed.solve(sp.csr_array(A)[rows], b[rows], **own(options, rows))
    x = np.concatenate(WORLD.allgather(result.x))
    assert result.converged, result.message
    assert np.linalg.norm(b - A @ x) <= 1e-8 * np.linalg.norm(b)
    return result, x


def methods():
    A, b = poisson(12), normal(144)
    for method in ("cg", "minres", "gmres", "bicgstab"):
        options = {"method": method, "preconditioner": "jacobi"}
        alone = krylane.solve(A, b, **options)
        np.testing.assert_allclose(solve(A, b, **options)[0].history[:9], alone.history[:9])
    solve(-1e100 * A, b * (1 + 2j))
    solve(A, normal(144, 2))
    solve(A - sp.eye_array(144), b)
    solve(A @ sp.diags_array(np.where(np.arange(144) == 70, 1e6, 1.0)), b)
    A = A.tolil()
    A[0, 0], b[0], A[100] = 1e30, 1e30, np.eye(144)[100]
    result, x = solve(A, b)
    assert result.method == "cg"
    assert_near(x, spsolve(A.tocsc(), b), 1e-6)


def scalar_problems():
    scales = sp.diags_array(10 ** np.random.default_rng(0).uniform(-2, 2, 80**2))
    for A in (poisson(30, 3), poisson(200), convection(150, 0.5), poisson(25, 3, neumann)):
        as_in_one_process(A)
    as_in_one_process(shuffled(poisson(120)))
    as_in_one_process(scales @ poisson(80) @ scales)
    as_in_one_process(poisson(80) + 1e-3j * sp.eye_array(80**2))
    for n in (1, 2, 7, 300):  # most ranks have no rows, or no aggregates
        solve(poisson(n, 1), np.ones(n), preconditioner="amg")


def finite_elements():
    as_in_one_process(elements.transport(14), "gauss-seidel")
    A, points = elements.solid(9)
    modes = elements.rigid_body_modes(points)
    as_in_one_process(A, near_nullspace=modes)
    order = np.arange(A.shape[0]).reshape(-1, 3).T.ravel()
    as_in_one_process(elements.by_component(A), near_nullspace=modes[order])
    nodes, b = mine(len(points)), normal(A.shape[0])
    rows = slice(3 * nodes.start, 3 * nodes.stop)
    result = distributed.solve(A[rows], b[rows], coordinates=points[nodes])
    assert_near(A @ np.concatenate(WORLD.allgather(result.x)), b, 1e-8)
    assert result.iterations <= solve(A, b, near_nullspace=modes)[0].iterations + 2
    for hierarchical in (False, True):
        as_in_one_process(elements.solid(8, order=2, components=1, hierarchical=hierarchical)[0])
    A, points = elements.solid(5, order=2)
    as_in_one_process(A, near_nullspace=elements.rigid_body_modes(points))


def small_fields():
    for A, b, parts in (two_fields(50, 1e-10), two_fields(50, 1e-22, "symmetric", driven=True)):
        assert_right_by_field(A, b, solve(A, b)[1], parts)
    for preconditioner in ("amg", "jacobi"):
        x = solve(*sealed(60, 1e-9), preconditioner=preconditioner, x0=np.full(3600, 0.5))[1]
        assert_near(x, np.ones(3600), 1e-2)
    A, source = sp.eye_array(900) + poisson(30, line=neumann), 1e-7 * normal(900)
    x = solve(A, 293 + source, x0=np.full(900, 293.0))[1]
    assert_near(x - 293, spsolve(A.tocsc(), source), 1e-2)


def an_approximation():
    near, rows = poisson(60), mine(3600)
    A, b = near - near @ near / 16, normal(3600)
    result, x = solve(A, b, approximation=near[rows])
    assert (result.preconditioner, result.iterations < 25) == ("amg", True)
    assert_near(x, spsolve(A.tocsc(), b), 1e-6)


def saddle_points():
    for kind in ("stokes", "stabilised", "darcy"):
        as_in_one_process(elements.flow(kind), "schur")


def the_coarsest_level_is_factorised():
    A = elements.solid(12)[0]
    solver = distributed.Solver(A[mine(A.shape[0])], preconditioner="amg")
    assert "the last level is factorised" in repr(solver)
    as_in_one_process(A)


def a_poor_numbering_costs_no_messages():
    def sent(A):
        ranks, counts, rows = Ranks(), [], mine(A.shape[0])
        with ranks.together():
            problem = krylane.LinearSystem(A[rows], np.ones(A.shape[0])[rows])
            execute(
                problem, {"max_iterations": 3}, ranks, lambda _: counts.append(ranks.message_bytes)
            )
        return WORLD.allreduce(counts[3] - counts[2])

    A = poisson(150)
    assert sent(shuffled(A)) < 2 * sent(A)


def singular_systems():
    A = shuffled(sp.block_diag([poisson(20, 2, neumann), poisson(9), poisson(15, 2, neumann)]))
    b, rows = normal(A.shape[0]), mine(A.shape[0])
    scales = np.random.default_rng(1).uniform(1, 2, len(b))
    basis = null_space(A.toarray()) / scales[:, None]
    B = sp.csr_array(sp.diags_array(scales) @ A @ sp.diags_array(scales))
    for matrix, options in ((A, {}), (B, {"nullspace": np.c_[basis, basis.sum(axis=1)]})):
        least = np.linalg.lstsq(matrix.toarray(), b, rcond=1e-12)[0]
        result = distributed.solve(matrix[rows], b[rows], **own(options, rows))
        assert result.status is krylane.Status.INCONSISTENT
        assert_near(np.concatenate(WORLD.allgather(result.x)), least, 1e-5)
        assert_near(solve(matrix, matrix @ least, **options)[1], least, 1e-5)
    with pytest.raises(krylane.InputError, match="no null vector"):
        distributed.solve(A[rows], b[rows], nullspace=b[rows])


def a_kept_solver():
    A, rows = shuffled(poisson(60)), mine(3600)
    solver = distributed.Solver(given := A[rows], preconditioner="amg")
    given.data[:] = 0
    for b in (normal(3600), 1j * np.ones(3600), normal(3600, 2)):
        result = solver.solve(b[rows], rtol=1e-11)
        assert_near(np.concatenate(WORLD.allgather(result.x)), spsolve(A.tocsc(), b), 1e-7)
    assert solver.solve(b[rows], x0=result.x, rtol=1e-5).iterations == 0  # it is within rtol²
    with pytest.raises(krylane.InputError, match=r"on rank 0: .* is nan"):
        solver.solve(b[rows] * (1 if WORLD.rank else np.nan))
    assert solver.solve(b[rows]).converged


def fitting():
    X = sp.random_array((300, 20), density=0.3, rng=0).tocsr() * np.logspace(0, 2, 20)
    X, y, rows = sp.csr_array(X), normal(300), mine(300)
    for method in ("lsmr", "cgls"):
        result = distributed.lstsq(X[rows], y[rows], damp=0.5, method=method, rtol=1e-12)
        assert_near(result.x, np.linalg.solve((X.T @ X).toarray() + np.eye(20) / 4, X.T @ y), 1e-7)
    labels = np.arange(300) >= 150  # so that some ranks see one class only
    for method in ("newton-cg", "lbfgs"):
        w = distributed.fit(krylane.LinearModel(X[rows], labels[rows]), method=method).x
        gradient = X.T @ (1 / (1 + np.exp(-(X @ w))) - labels) + w
        assert np.linalg.norm(gradient) <= 1.01e-8 * np.linalg.norm(X.T @ (0.5 - labels))


def fitting_on_unlike_processors():
    """The last rank has another processor's name, and its inner products end in other bits."""
    if WORLD.rank == WORLD.size - 1:
        dot = LOCAL.dot
        target.describe, LOCAL.dot = lambda: "another", lambda x, y: dot(x, y) * (1 + 4e-16)
    fitting()
    stopping()
    X, rows = sp.random_array((900, 60), density=0.2, rng=1, format="csr"), mine(900)
    y, weights = np.sign(X @ normal(60) + normal(900)), 1.0 + np.arange(900) % 3
    for method, l1 in (("auto", 2.0), ("trust-cg", 0), ("nonlinear-cg", 0), ("newton", 0)):
        settings = {"l1": l1, "intercept": True}
        model = krylane.LinearModel(X[rows], y[rows], **settings)
        result = distributed.fit(model, method=method, rtol=1e-10)
        assert result.converged and len({x.tobytes() for x in WORLD.allgather(result.x)}) == 1
        alone = krylane.minimize(krylane.LinearModel(X, y, **settings), rtol=1e-10)
        assert_near(result.x, alone.x, 1e-6)
    Z, B, roots = X + 1j * X[::-1], normal(900, 2), np.sqrt(weights)[:, None]
    result = distributed.lstsq(Z[rows], B[rows], weights=weights[rows], rtol=1e-12)
    assert_near(result.x, np.linalg.lstsq(roots * Z.toarray(), roots * B)[0], 1e-8)


def stopping():
    A, rows, last = poisson(12), mine(144), WORLD.rank == WORLD.size - 1
    b = np.ones(144)[rows]
    result = distributed.solve(
        A[rows], b, method="cg", preconditioner="none", callback=lambda p: last and p.iteration == 3
    )
    assert (result.status, result.iterations) == (krylane.Status.STOPPED_BY_CALLBACK, 3)
    bad = b * (np.nan if last else 1)
    for call in (
        lambda: distributed.solve(A[rows], bad),
        lambda: distributed.solve(A[rows], b, x0=bad),
        lambda: distributed.lstsq(A[rows], b, weights=bad),
        lambda: distributed.fit(krylane.LinearModel(A[rows], bad, "squared")),
    ):
        with pytest.raises(krylane.InputError, match=f"on rank {WORLD.size - 1}: .* is nan"):
            call()
    for name, call in {
        "rtol": lambda: distributed.solve(A[rows], b, rtol=1e-3 if last else 1e-9),
        "x0": lambda: distributed.solve(A[rows], b, x0=b if last else None),
        "damp": lambda: distributed.lstsq(A[rows], b, damp=float(last)),
        "l2": lambda: distributed.fit(krylane.LinearModel(A[rows], b, "squared", l2=1 + last)),
    }.items():
        with pytest.raises(krylane.InputError, match=f"disagree on {name}"):
            call()
    model, start = krylane.LinearModel(A[rows], b, "squared"), np.full(144, float(last))
    for name, call in (
        ("x0", lambda: distributed.lstsq(A[rows], b, x0=start)),
        ("x0", lambda: distributed.fit(model, x0=start)),
        ("bounds", lambda: distributed.fit(model, bounds=(-float(last), 1))),
    ):
        with pytest.raises(krylane.InputError, match=f"disagree on {name}; give every rank all"):
            call()
    assert distributed.fit(model, bounds=(0, None), x0=np.ones(144), threads=1 + last).converged
    with pytest.raises(krylane.InputError, match="rows of A in all"):
        distributed.solve(A, np.ones(144))


def crash():
    def fail(progress):
        if (WORLD.rank, progress.iteration) == (1, 1):
            raise RuntimeError("out of luck")

    rows = mine(144)
    distributed.solve(poisson(12)[rows], np.ones(144)[rows], callback=fail)


def interrupt():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    rows = mine(144)
    distributed.solve(
        poisson(12)[rows], np.ones(144)[rows], callback=lambda _: signal.raise_signal(signal.SIGINT)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    globals()[sys.argv[1]]()
    WORLD.Barrier()
    if WORLD.rank == 0:
        print("passed")
