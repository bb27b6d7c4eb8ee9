"""A robust pose graph and a bundle adjustment beside SciPy's least_squares, with the same jac."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize

import krylane
from benchmarks.harness import best_time, table
from benchmarks.robust_fits import FITS, Fit

#: SciPy is stopped after this many times Krylane's time, or after so many seconds.
MOST_TIMES, MOST_SECONDS = 15, 30


def by_scipy(fit: Fit, x_scale: Any, seconds: float) -> tuple[float, float, bool]:
    """Return the seconds, the cost reached, and whether it ended by itself."""
    started = time.perf_counter()

    def watch(_: np.ndarray) -> None:
        if time.perf_counter() - started > seconds:
            raise StopIteration

    result = scipy.optimize.least_squares(**fit._asdict(), x_scale=x_scale, callback=watch)
    return time.perf_counter() - started, result.cost, result.success


def rows(scale: float) -> Iterator[list[Any]]:
    for name, make in FITS.items():
        fit = make(round(30_000 * scale), np.random.default_rng(0))
        ours, result = best_time(partial(krylane.least_squares, **fit._asdict()), 2)
        check = scipy.optimize.least_squares(**fit._replace(x0=result.x)._asdict(), max_nfev=1)
        assert result.converged and np.isclose(check.cost, result.fun, rtol=1e-12)
        runs = [by_scipy(fit, each, min(MOST_TIMES * ours, MOST_SECONDS)) for each in (1.0, "jac")]
        reached = [run for run in runs if run[1] <= (1 + 1e-4) * result.fun]
        seconds, cost, ended = min(reached) if reached else min(runs, key=lambda run: run[1])
        ratio = f"{'' if ended else 'over '}{seconds / ours:.3g}"
        yield [name, f"{len(fit.x0):,}", result.iterations, ours, ratio, f"{cost / result.fun:.6f}"]


def run(scale: float) -> None:
    header = ["fit", "unknowns", "iterations", "seconds", "speed-up", "SciPy's cost over Krylane's"]
    table(header, rows(scale))
