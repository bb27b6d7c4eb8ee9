"""Time to solution with default options, beside PETSc and beside SciPy with Jacobi or PyAMG."""

import math
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyamg
import scipy.sparse as sp
from scipy.sparse.linalg import bicgstab, cg

import krylane
from benchmarks.harness import (
    best_time,
    geometric_mean,
    peer_time,
    petsc_time,
    plans_of,
    table,
    verified,
    workload,
    workload_folder,
)

_MULTIGRID = ("cg", "hypre-aggressive", "hypre", "gamg")
#: For each workload, PETSc's method and the configurations to try.
PETSC = {
    "poisson2d": _MULTIGRID,
    "poisson3d": _MULTIGRID,
    "jumps3d": _MULTIGRID,
    "tets3d": (*_MULTIGRID, "jacobi"),
    "elasticity3d": ("cg", "gamg", "hypre-aggressive"),
    "convection2d": ("bcgs", "hypre-aggressive", "hypre"),
    "graph": ("cg", "jacobi"),
}


class _Outrun(Exception):
    """A peer's configuration has already taken longer than a better one."""


def _preconditioners(name: str, A: Any, modes: Any) -> Iterator[tuple[str, Callable[[], Any]]]:
    sweeps = {
        "presmoother": ("gauss_seidel", {"sweep": "forward"}),
        "postsmoother": ("gauss_seidel", {"sweep": "backward"}),
    }
    aggregation = partial(pyamg.smoothed_aggregation_solver, B=modes, improve_candidates=None)
    if modes is not None:
        yield "PyAMG SA", lambda: aggregation(A.tobsr((3, 3))).aspreconditioner()
    elif name != "graph":  # on which multigrid takes minutes
        yield "PyAMG RS", lambda: pyamg.ruge_stuben_solver(A, **sweeps).aspreconditioner()
        if name != "convection2d":
            yield "PyAMG SA", lambda: aggregation(A, **sweeps).aspreconditioner()
    yield "Jacobi", lambda: sp.diags_array(1 / A.diagonal())


def scipy_time(name: str, A: Any, b: np.ndarray, modes: Any) -> tuple[float, str]:
    """Return the best configuration's seconds and name. Each is given up once it cannot win."""
    best, method = (math.inf, "none converged"), bicgstab if name == "convection2d" else cg

    def attempt(build: Callable[[], Any]) -> bool:
        deadline = time.perf_counter() + best[0]

        def watch(_: Any) -> None:
            if time.perf_counter() > deadline:
                raise _Outrun

        try:
            return verified(A, b, method(A, b, rtol=1e-8, M=build(), callback=watch)[0])
        except _Outrun:
            return False

    for label, build in _preconditioners(name, A, modes):
        seconds, solved = peer_time(partial(attempt, build))
        best = min(best, (seconds, label)) if solved else best
    return best


def run(scale: float) -> None:
    times: dict[str, tuple[float, float, float]] = {}

    def rows() -> Iterator[list[Any]]:
        for name, configurations in PETSC.items():
            A, b, modes = workload(name, scale)
            petsc, its_best = petsc_time(workload_folder(name, scale), *configurations)
            krylane.solve(A, b, near_nullspace=modes)  # compiles
            ours, result = best_time(partial(krylane.solve, A, b, near_nullspace=modes))
            assert verified(A, b, result.x)
            scipy, label = scipy_time(name, A, b, modes)
            times[name] = ours, petsc, scipy
            plan = plans_of(result)
            peers = (f"{petsc:.2f} {its_best}", petsc / ours, f"{scipy:.2f} {label}", scipy / ours)
            yield [name, f"{ours:.2f}", plan, *peers]
        over_petsc = geometric_mean(petsc / ours for ours, petsc, _ in times.values())
        over_scipy = geometric_mean(t[2] / t[0] for name, t in times.items() if name != "graph")
        yield ["geometric mean", "", "", "all seven", over_petsc, "the six PDEs", over_scipy]

    header = [
        "Workload",
        "Krylane, s",
        "Plans × iterations",
        "PETSc, s",
        "Ratio",
        "SciPy, s",
        "Ratio",
    ]
    table(header, rows())
    if path := os.environ.get("KRYLANE_CHART"):
        chart(times, path)


def chart(times: dict[str, tuple[float, float, float]], path: str) -> None:
    from matplotlib.figure import Figure

    axes = Figure((8, 3.6), layout="constrained").subplots()
    labels = ("Krylane", "PETSc, best, 2 ranks", "SciPy with PyAMG or Jacobi, best")
    for k, (label, colour) in enumerate(
        zip(labels, ("#0b6e4f", "#e0a030", "#8d99ae"), strict=True)
    ):
        places, seconds = np.arange(len(times)) + 0.28 * (k - 1), [t[k] for t in times.values()]
        bars = axes.bar(places, seconds, 0.27, label=label, color=colour)
        axes.bar_label(bars, fmt="%.2g" if max(seconds) < 10 else "%.1f", fontsize=8)
    axes.set_xticks(range(len(times)), list(times))
    axes.set_ylabel("seconds to 1e-8, set-up included")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    axes.figure.savefig(path, dpi=110)
