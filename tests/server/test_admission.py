"""Estimates of memory, against what the methods allocate."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import krylane
from krylane.interface.engine import Hooks, execute
from krylane.options import Options
from krylane_proto.encoder import Encoder
from krylane_proto.v1.task_pb2 import Task
from krylane_server.limits import Limits
from krylane_server.scheduling import admission
from tests.servers import tridiagonal


@pytest.mark.parametrize(
    ("n", "restart"), [(5000, None), (40_000, None), (200_000, None), (5000, 900)]
)
def test_the_estimate_for_gmres_covers_what_it_allocates(n, restart):
    A, b = tridiagonal(n), np.ones(n)
    options = {"method": "gmres", "preconditioner": "jacobi", "restart": restart}
    peak, estimate = measured(krylane.LinearSystem(A, b), options)
    assert peak <= estimate <= 2 * peak


@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "newton", "sqp"])
def test_the_estimate_for_an_optimiser_covers_its_dense_matrices(method):
    X = sp.random_array((3000, 500), density=0.02, rng=0, format="csr")
    plane = LinearConstraint(np.ones((1, 500)), 1, 2) if method == "sqp" else None
    problem = krylane.Minimization(krylane.LinearModel(X, np.arange(3000) % 2), constraints=plane)
    peak, estimate = measured(problem, {"method": method})
    assert peak <= estimate <= max(3 * peak, 2 * 2**20)


@pytest.mark.parametrize("shape", [(600, 500), (500, 600)])
def test_the_estimate_for_a_model_covers_its_gram_matrix(shape):
    X = np.random.default_rng(0).standard_normal(shape)
    model = krylane.LinearModel(X, X[:, 0], "squared")
    peak, estimate = measured(krylane.Minimization(model), {})
    _, without = measured(krylane.Minimization(model), {"method": "lbfgs"})
    assert 8 * 500**2 <= peak <= estimate - without + 3 * X.nbytes
    assert estimate - without >= 8 * 500**2


def measured(problem, options):
    """Return the most that two iterations allocate, and the server's estimate."""
    checked = Options.checked(problem.call, options)
    Encoder().task(problem, checked, task := Task())
    solve = partial(execute, problem, checked, Hooks(callback=lambda entry: entry.iteration == 2))
    solve()  # compiling and importing take memory too
    tracemalloc.start()
    solve()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak, admission.admit_task(task, Limits()).memory
