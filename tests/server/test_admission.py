"""The front cannot import the methods, so its copies of their sizes are compared here."""

from krylane.optimize import lbfgs, objective
from krylane.options import default_restart
from krylane.roots import broyden
from krylane_server.scheduling import admission


def test_memory_is_estimated_with_the_sizes_that_the_library_uses():
    for n in (0, 1, 500, 10_000, 20_000, 99_999, 10**6, 10**9):
        assert admission.default_restart(n) == default_restart(n)
    assert admission._LARGEST_DENSE == objective.LARGEST_DENSE
    for call, method in (("minimize", lbfgs), ("root", broyden)):
        assert admission._DEFAULT_MEMORY[call] == method._DEFAULT_MEMORY
        assert admission._MOST_MEMORY == method._MOST_MEMORY
