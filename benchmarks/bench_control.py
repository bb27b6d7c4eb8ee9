"""A control problem with 100,000 unknowns, beside SciPy's trust-constr, given the same Hessians."""

import time
from typing import Any

import scipy.optimize

import krylane
from benchmarks.control import Control
from benchmarks.harness import best_time, table

#: trust-constr is stopped after this many times Krylane's time.
MOST_RATIO = 20
MOST_SECONDS = 90


def run(scale: float) -> None:
    krylane.minimize(**Control(20).arguments())  # compiles
    problem = Control(round(224 * scale**0.5))
    ours, result = best_time(lambda: krylane.minimize(**problem.arguments()), 2)
    started = time.perf_counter()

    def is_late(x: Any, state: Any) -> bool:
        return time.perf_counter() - started > min(MOST_RATIO * ours, MOST_SECONDS)

    peer = scipy.optimize.minimize(**problem.arguments(), method="trust-constr", callback=is_late)
    theirs = time.perf_counter() - started
    table(
        [
            f"{2 * problem.n:,} unknowns",
            "finished",
            "seconds",
            "times Krylane's",
            "state error",
            "control error",
        ],
        [
            ["Krylane", result.converged, ours, 1.0, *problem.errors(result.x)],
            ["trust-constr", peer.success, theirs, theirs / ours, *problem.errors(peer.x)],
        ],
    )
