"""The docstrings of all public calls and classes are whole, and their examples run."""

import doctest
import inspect
import subprocess
import sys
from functools import reduce
from importlib import import_module

import pytest

import krylane
from krylane.operators.base import Operator
from krylane.options import declarations
from krylane_client import Client
from tests.kernels.distributed.test_ranks import MPIEXEC, needs_mpi
from tests.promises import surface
from tests.servers import Server

PACKAGES = sorted(surface.MODULES, key=len, reverse=True)
#: Only the clients call these, though their names do not say so.
INNER = ("krylane_client.Job.find", "krylane_client.AsyncRemoteSolver.create")
#: What the solvers ask of an operator. The manual offers none of it.
PROTOCOL = {*vars(Operator), "taps", "is_wide"}
A, B = [[4.0, 1.0], [1.0, 3.0]], [6.0, 7.0]


def public():
    for name in surface.names():
        package = next((each for each in PACKAGES if name.startswith(f"{each}.")), None)
        if package and "__" not in name and name not in INNER:
            if package == "krylane.operators" and name.rpartition(".")[2] in PROTOCOL:
                continue
            path = name.removeprefix(f"{package}.").split(".")
            value = reduce(lambda of, part: getattr(of, part, None), path, import_module(package))
            if inspect.isroutine(value) or inspect.isclass(value):
                yield name, value


PUBLIC = dict(public())
ON_RANKS = [name for name in PUBLIC if name.startswith("krylane.distributed")]


def failures(name, **names):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    assert test.examples, f"{name} has no example"
    return doctest.DocTestRunner().run(test).failed


@pytest.mark.parametrize("name", PUBLIC)
def test_it_describes_what_goes_in_and_comes_out(name):
    value = PUBLIC[name]
    text = inspect.getdoc(value) or ""
    assert "Examples\n--------" in text
    if inspect.isroutine(value):
        signature = inspect.signature(value)
        described = text.partition("Parameters\n---")[2]
        wanted = signature.parameters.keys() - {"self", *declarations()}
        assert [each for each in wanted if each not in described] == []
        returns = "Returns\n---" in text or "Yields\n---" in text
        assert returns == (signature.return_annotation is not None)
        assert "Raises\n---" in text or name.endswith(".close")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server")) as running:
        yield running


def test_the_examples(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Many of the asynchronous methods, and the library's own calls, share a docstring.
    ours = {inspect.getdoc(each): name for name, each in PUBLIC.items() if name not in ON_RANKS}
    with Client(server.address) as client:
        names = {"address": server.address, "client": client, "A": A, "b": B}
        names |= {"krylane": krylane, "Client": Client}
        assert [name for name in ours.values() if failures(name, **names)] == []


@needs_mpi
def test_the_examples_on_ranks():
    command = [MPIEXEC, "-n", "2", sys.executable, "-m", "mpi4py", "-m", __name__, *ON_RANKS]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0 and len(ON_RANKS) >= 5, done.stdout + done.stderr


if __name__ == "__main__":
    sys.exit(sum(map(failures, sys.argv[1:])))
