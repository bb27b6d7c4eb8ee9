"""Threads, processes, signals and the compiler's cache."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import krylane
from krylane.jit import vector
from krylane.jit.multigrid import cycle
from krylane.runtime import threads
from tests.matrices import assert_solved, normal, poisson

SYSTEM = """
import numpy as np, krylane
from tests.matrices import poisson
A, b = poisson(320), np.ones(320**2)
def solve(**options):
    return krylane.solve(A, b, method="cg", preconditioner="jacobi", threads=2, **options)
"""


def python(code, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"a/b/cpu.max": "max 100000", "a/cpu.max": "150000 100000"}, 1.5),
        ({"cpu.max": "50000 100000"}, 0.5),
        ({"cpu/c/cpu.cfs_quota_us": "300000\n", "cpu/c/cpu.cfs_period_us": "100000\n"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
        ({}, np.inf),
    ],
)
def test_the_cgroup_quota_is_read(tmp_path, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": "3:cpu,cpuacct:/c\n0::/a/b\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert threads.cpu_quota(tmp_path) == cores


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_threads_follow_affinity():
    code = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n"
    assert (
        python(code + "from krylane.runtime import threads; print(threads.current())").stdout
        == "1\n"
    )


def test_small_problems_run_serially():
    with threads.limited_to(8):
        assert threads.split(1000) == [0, 1000]
        assert len(threads.split(10**7)) == 9


def test_concurrent_callers_get_the_same_bits_as_a_lone_one():
    A, b = poisson(320), normal(320**2)
    shared = krylane.Solver(A, preconditioner="amg", threads=2)
    calls = [lambda: shared.solve(b), lambda: krylane.solve(A, b, preconditioner="amg", threads=2)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda call: call(), calls * 3))
    assert_solved(A, b, lone := shared.solve(b))
    for result in results:
        np.testing.assert_array_equal(result.x, lone.x)


@pytest.mark.parametrize("layer", ["workqueue", "omp", "tbb"])
def test_concurrent_callers_and_forks_under_every_threading_layer(layer):
    code = """
import os
from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(3) as pool:
    assert all(pool.map(lambda _: solve(rtol=0.5).converged, range(3)))
if hasattr(os, "fork"):
    if not os.fork():
        os._exit(not solve(rtol=0.5).converged)
    assert os.wait()[1] == 0
"""
    python(SYSTEM + code, NUMBA_THREADING_LAYER=layer)


def test_ctrl_c_interrupts_and_the_next_solve_works():
    code = """
try:
    while True:
        solve(callback=lambda progress: progress.iteration == 5 and print("running", flush=True))
except KeyboardInterrupt:
    print(np.linalg.norm(b - A @ solve(rtol=1e-3).x) <= 1e-3 * np.linalg.norm(b))
"""
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + SYSTEM + code
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout.readline() == "running\n"
        child.send_signal(signal.SIGINT)
        assert child.communicate()[0].split()[-1] == "True"


def test_compiling_is_announced_once_a_machine(tmp_path):
    package = Path(krylane.__file__).parent
    shutil.copytree(package, tmp_path / "krylane", ignore=shutil.ignore_patterns("__pycache__"))
    fresh = {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (python(SYSTEM + "solve(rtol=0.5)", **fresh) for _ in "12")
    assert (first.stderr.count("compiling"), second.stderr) == (1, "")


def test_importing_loads_neither_numba_nor_pyamg():
    code = "import sys, krylane, krylane_client; krylane.operators.Diagonal([1.0])\n"
    assert python(code + "print({'numba', 'pyamg'} & set(sys.modules))").stdout == "set()\n"


@pytest.mark.parametrize("n", [5, 21, 30, 70])
@pytest.mark.parametrize(
    "call",
    [
        lambda n, a, b, c, d: vector.multiply(0, n, a, b, 0.3, c),
        lambda n, a, b, c, d: vector.update(0, n, 0.3, a, 0.7, b),
        lambda n, a, b, c, d: vector.advance(0, n, 0.3, a, b, c, d),
        lambda n, a, b, c, d: vector.combine(0, n, 0.3, a, 0.7, b, c),
        lambda n, a, b, c, d: cycle.enter(0, n, np.empty(0, np.uint32), 0.3, a, b),
        lambda n, a, b, c, d: cycle.leave(0, n, np.empty(0, np.uint32), 0.3, a, b, c),
    ],
)
def test_bits_do_not_depend_on_where_the_vectors_lie(call, n):
    for values in np.random.default_rng(0).standard_normal((20, 4, n)):
        outcomes = set()
        for gap in (0, 3, 1000):
            vectors = np.empty((4, n + gap))[:, :n]
            vectors[:] = values
            outcomes.add((call(n, *vectors), vectors.tobytes()))
        assert len(outcomes) == 1
