"""Nonlinear PDEs beside PETSc and a plain Newton loop, and L-BFGS on finer and finer meshes.

KRYLANE_PETSC_PYTHON names an interpreter that has petsc4py with hypre.
"""

import json
import math
import os
import subprocess
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import krylane
from benchmarks.energies import ENERGIES, Energy
from benchmarks.harness import HERE, best_time, table

#: The longest that one of PETSc's configurations may run, in seconds.
PATIENCE = 25


def minimize(energy: Energy, **settings: Any) -> krylane.Result:
    bounds = None if energy.lower is None else (energy.lower, np.inf)
    result = krylane.minimize(energy.fun, energy.start, jac=True, bounds=bounds, **settings)
    assert result.converged, result.message
    return result


def newton_loop(energy: Energy) -> np.ndarray:
    """Newton's steps by `krylane.solve`, halved until the energy falls; active sets for a bound."""
    u, tolerance = energy.start, 1e-8 * energy.residual(energy.start)
    f, g = energy.fun(u)
    while energy.lower is not None:
        H = energy.hess(u)
        free = u - g / H.diagonal() > energy.lower
        d = np.where(free, 0.0, energy.lower - u)
        d[free] = krylane.solve(H[free][:, free], -(g + H @ d)[free], rtol=1e-3).x
        u = np.where(free, u + d, energy.lower)
        g = energy.fun(u)[1]
        if (u >= energy.lower).all() and np.linalg.norm(g * (free | (g < 0))) <= tolerance:
            return u
    while np.linalg.norm(g) > tolerance:
        d = krylane.solve(energy.hess(u), -g, rtol=1e-3).x
        while not (trial := energy.fun(u + d))[0] <= f + 1e-12 * abs(f):
            d /= 2
        u, (f, g) = u + d, trial
    return u


def petsc(name: str, side: int) -> dict[str, Any]:
    if not (python := os.environ.get("KRYLANE_PETSC_PYTHON")):
        return {"seconds": math.nan, "configuration": "not installed", "steps": ""}
    command = [python, str(HERE / "petsc_nonlinear.py"), name, str(side), str(PATIENCE)]
    text = subprocess.run(command, text=True, capture_output=True, check=True).stdout
    runs = [json.loads(line) for line in text.splitlines() if line.startswith("{")]
    none = {"seconds": math.inf, "configuration": f"none in {PATIENCE} s", "steps": ""}
    return min(runs, key=lambda run: run["seconds"], default=none)


def newton_rows(scale: float) -> Iterator[list[Any]]:
    for name, (make, side, dimensions) in ENERGIES.items():
        energy = make(side := round(side * scale ** (1 / dimensions)))
        ours, result = best_time(partial(minimize, energy, hess=energy.hess), 2)
        loop, u = best_time(partial(newton_loop, energy), 2 if energy.lower is None else 1)
        assert energy.residual(result.x) <= 1.001e-8 * energy.residual(energy.start)
        assert np.abs(result.x - u).max() <= 1e-5 * np.abs(u).max()
        peer = petsc(name, side)
        best = f"{peer['configuration']} ×{peer['steps']}"
        yield [
            name,
            f"{len(u):,}",
            result.iterations,
            ours,
            loop / ours,
            peer["seconds"] / ours,
            best,
        ]


def lbfgs_rows(scale: float) -> Iterator[list[Any]]:
    for name, (make, side, dimensions) in ENERGIES.items():
        coarse = max(8, round(side * scale ** (1 / dimensions) / 4))
        counts = [
            minimize(energy, approximation=energy.hess).evaluations["fun"]
            for energy in (make(coarse), make(4 * coarse))
        ]
        yield [name, coarse, *counts, counts[1] / counts[0]]


def run(scale: float) -> None:
    speeds = ["seconds", "speed-up over the loop", "over PETSc", "PETSc's best"]
    table(["energy", "unknowns", "Newton steps", *speeds], newton_rows(scale))
    header = ["L-BFGS", "points a side", "evaluations", "on a mesh four times as fine", "growth"]
    table(header, lbfgs_rows(scale))
