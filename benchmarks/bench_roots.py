"""MINPACK's systems solved to ‖F‖ < 10⁻⁶, beside SciPy's hybr. Nothing here is timed."""

import warnings
from collections.abc import Iterator
from statistics import median
from typing import Any

import numpy as np
import scipy.optimize

import krylane
from benchmarks.harness import table
from benchmarks.minpack import SYSTEMS


def by_krylane(fun: Any, x0: np.ndarray) -> tuple[np.ndarray, bool, int]:
    result = krylane.root(fun, x0)
    return result.x, result.converged, result.evaluations["fun"]


def by_hybr(fun: Any, x0: np.ndarray) -> tuple[np.ndarray, bool, int]:
    result = scipy.optimize.root(fun, x0, method="hybr")
    return result.x, result.success, result.nfev


def rows() -> Iterator[list[Any]]:
    for name, solve in (("Krylane", by_krylane), ("SciPy hybr", by_hybr)):
        counts, false = [], 0
        for system in SYSTEMS:
            x, claimed, count = solve(system.residuals, system.x0)
            if np.linalg.norm(system.residuals(x)) < 1e-6:
                counts.append(count)
            else:
                false += claimed
        yield [name, f"{len(counts)} of {len(SYSTEMS)}", false, round(median(counts))]


def run(scale: float) -> None:
    with warnings.catch_warnings(action="ignore"):
        table(["MINPACK", "solved", "false successes", "median evaluations"], rows())
