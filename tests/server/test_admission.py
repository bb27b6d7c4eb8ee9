"""Estimates of memory, against what the methods allocate."""

import tracemalloc
from functools import partial

import numpy as np
import pytest

import krylane
from krylane.optimize import objective
from krylane.optimize.methods import lbfgs
from krylane.options import Options
from krylane.roots import broyden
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
    Encoder().task(krylane.LinearSystem(A, b), Options.checked("solve", options), task := Task())
    solve = partial(krylane.solve, A, b, callback=lambda entry: entry.iteration == 2, **options)
    solve()  # compiling and importing take memory too
    tracemalloc.start()
    solve()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak <= admission.admit_task(task, Limits()).memory <= 2 * peak


def test_the_front_has_the_optimisers_sizes_though_it_cannot_import_them():
    assert admission._LARGEST_DENSE == objective.LARGEST_DENSE
    for call, method in (("minimize", lbfgs), ("root", broyden)):
        assert admission._DEFAULT_MEMORY[call] == method._DEFAULT_MEMORY
        assert admission._MOST_MEMORY == method._MOST_MEMORY
