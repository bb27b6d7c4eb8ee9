"""Sparse quadratic programmes beside Clarabel, OSQP and PIQP, with their set-up counted.

An answer counts if it misses no constraint, and the best objective, by more than 10⁻⁶.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import clarabel
import numpy as np
import osqp
import piqp
import scipy.sparse as sp

import krylane
from benchmarks.harness import best_time, geometric_mean, table
from benchmarks.programmes import PROGRAMMES, Programme

ACCURACY, PATIENCE = 1e-6, 10.0


def by_krylane(p: Programme) -> np.ndarray:
    return krylane.minimize(**p.arguments()).x


def _all_rows(p: Programme) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    bounded = np.isfinite(p.lower) | np.isfinite(p.upper)
    A = sp.vstack([p.A, sp.eye_array(len(p.c), format="csr")[bounded]], format="csr")
    return A, np.r_[p.low, p.lower[bounded]], np.r_[p.high, p.upper[bounded]]


def by_clarabel(p: Programme) -> np.ndarray:
    A, low, high = _all_rows(p)
    equal = low == high
    above, below = (np.isfinite(side) & ~equal for side in (high, low))
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    G = sp.csc_matrix(sp.vstack([A[equal], A[above], -A[below]]))
    settings = clarabel.DefaultSettings()
    settings.verbose, h = False, np.r_[low[equal], high[above], -low[below]]
    solver = clarabel.DefaultSolver(sp.csc_matrix(sp.triu(p.H)), p.c, G, h, cones, settings)
    return np.array(solver.solve().x)


def by_osqp(p: Programme) -> np.ndarray:
    (A, low, high), solver = _all_rows(p), osqp.OSQP()
    settings = {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 10**6, "time_limit": PATIENCE}
    solver.setup(sp.csc_matrix(p.H), p.c, sp.csc_matrix(A), low, high, verbose=False, **settings)
    return solver.solve(raise_error=False).x


def by_piqp(p: Programme) -> np.ndarray:
    solver, equal = piqp.SparseSolver(), p.low == p.high
    A, G = (sp.csc_matrix(p.A[rows]) for rows in (equal, ~equal))
    limits = p.low[~equal], p.high[~equal], p.lower, p.upper
    solver.setup(sp.csc_matrix(p.H), p.c, A, p.low[equal], G, *limits)
    solver.solve()
    return solver.result.x


SOLVERS = {"Krylane": by_krylane, "Clarabel": by_clarabel, "OSQP": by_osqp, "PIQP": by_piqp}


def rows(scale: float) -> Iterator[list[Any]]:
    ratios = []
    for name, make in PROGRAMMES.items():
        p = make(round(5000 * scale), np.random.default_rng(0))
        runs = [
            best_time(partial(solve, p), 1 if solve is by_osqp else 3) for solve in SOLVERS.values()
        ]
        values = [p.value(x) if p.violation(x) <= ACCURACY else math.inf for _, x in runs]
        goal = min(values) + ACCURACY * abs(min(values))
        seconds = [run[0] if f <= goal else math.inf for run, f in zip(runs, values, strict=True)]
        assert seconds[0] < math.inf
        ratios.append(min(seconds[1:]) / seconds[0])
        yield [name, f"{len(p.c):,}", *seconds, ratios[-1]]
    yield ["geometric mean", "", *[""] * len(SOLVERS), geometric_mean(ratios)]


def run(scale: float) -> None:
    table(["seconds", "unknowns", *SOLVERS, "speed-up over the best"], rows(scale))
