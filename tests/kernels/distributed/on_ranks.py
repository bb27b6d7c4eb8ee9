"""What each rank runs for test_ranks.py. Rank 0 prints "passed" at the end of a scenario."""

import signal
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import spsolve

import krylane
from krylane import distributed
from krylane.distributed import multigrid
from tests.matrices import assert_near, convection, neumann, normal, poisson

WORLD = MPI.COMM_WORLD


def mine(n):
    """Unequal shares, of which the second is empty when there are three or more."""
    weights = 1.0 + np.arange(WORLD.size) % 3
    weights[1:2] *= WORLD.size < 3
    cuts = np.r_[0, np.round(n * weights.cumsum() / weights.sum())].astype(int)
    return slice(*cuts[WORLD.rank : WORLD.rank + 2])


def solve(A, b, **options):
    rows = mine(len(b))
    result = distributed.solve(sp.csr_array(A)[rows], b[rows], **options)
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


def coarse_correction():
    multigrid._COPIED = 5000  # so that several levels are split, as on a large problem
    floating = poisson(30, 3, neumann)
    for A in (poisson(36, 3), poisson(200), convection(150, 0.5), floating):
        b = A @ normal(A.shape[0])
        result, alone = solve(A, b)[0], krylane.solve(A, b, preconditioner="amg", threads=1)
        assert result.preconditioner == "amg", result.attempts
        assert result.iterations <= 1.5 * alone.iterations, (result.iterations, alone.iterations)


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
