"""Least squares and linear models beside the fastest peer for each, to the same objective.

Every library, ours too, gets the loosest of its tolerances that leaves 10⁻⁸ of the objective's fall
from zero. A peer runs in a forked process, which is ended when it is too slow to matter.
"""

import math
import multiprocessing
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import krylane
from benchmarks import fitting, fitting_peers
from benchmarks.fitting_peers import Fit
from benchmarks.harness import best_time, geometric_mean, table
from krylane import LeastSquares, LinearModel

Problem = LinearModel | LeastSquares
_GAP, _TOLERANCES = 1e-8, 10.0 ** -np.arange(2, 13)
#: The seconds that a peer has for one fit, and for all its fits of a problem.
_ONE_FIT, _ALL_FITS = 3.0, 5.0


def objective(problem: Problem, x: np.ndarray) -> float:
    if isinstance(problem, LeastSquares):
        return float(np.sum((problem.A @ x - problem.b) ** 2) + problem.damp**2 * x @ x) / 2
    z, y = problem.X @ x, problem.y
    if problem.loss == "logistic":
        losses = np.logaddexp(0, -y * z)
    else:
        losses = np.exp(z) - y * z if problem.loss == "poisson" else (z - y) ** 2 / 2
    return float(losses.sum() + problem.l2 * x @ x / 2 + problem.l1 * np.abs(x).sum())


def ours(problem: Problem, rtol: float = 1e-8) -> krylane.Result:
    if isinstance(problem, LeastSquares):
        return krylane.lstsq(problem.A, problem.b, damp=problem.damp, rtol=rtol)
    return krylane.minimize(problem, rtol=rtol)


def _timings(fit: Fit, problem: Problem, goal: float) -> Iterator[tuple[float, bool]]:
    """Yield each fit's seconds and whether it met the goal. The first that does is repeated."""
    for tolerance in _TOLERANCES.tolist():
        seconds, x = best_time(lambda: fit(tolerance), 1)  # noqa: B023
        yield seconds, (passes := objective(problem, np.ravel(x)) <= goal)
        if passes:
            for threads in (1, None, 1) if seconds < 0.4 else (1,):
                with threadpool_limits(threads):
                    yield best_time(lambda: fit(tolerance), 1)[0], True  # noqa: B023
            return


def _peer_time(fit: Fit, problem: Problem, goal: float, limit: float) -> tuple[float, bool]:
    """Return its least seconds and True, or else seconds in which it did not get there."""

    def report() -> None:
        for timing in _timings(fit, problem, goal):
            sender.send(timing)

    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    (child := context.Process(target=report)).start()
    sender.close()
    end, passed, failed = time.perf_counter() + _ALL_FITS, [], 0.0
    try:
        while receiver.poll(wait := max(0.0, min(limit, end - time.perf_counter()))):
            seconds, passes = receiver.recv()
            passed, failed = passed + [seconds] * passes, seconds
        failed = max(failed, wait)
    except EOFError:  # it has tried every tolerance
        failed = math.inf
    child.kill()
    child.join()
    return (min(passed), True) if passed else (failed, False)


def _compile_skglm(problem: Problem) -> None:
    """It compiles anew in each process, which forked ones must not be charged for."""
    if isinstance(problem, LinearModel) and problem.l1:
        part = replace(problem, X=problem.X[:50, :50], y=problem.y[:50], l1=1e-2)
        for name, fit in fitting_peers.fits(part):
            if name == "skglm":
                fit(1e-2)


def _row(name: str, problem: Problem) -> list[Any]:
    default, result = best_time(lambda: ours(problem), 2)
    assert result.converged, result.message
    least = objective(problem, result.x)
    goal = least + _GAP * (objective(problem, 0 * result.x) - least)
    timings = _timings(lambda rtol: ours(problem, rtol).x, problem, goal)
    seconds = min([default, *(seconds for seconds, passes in timings if passes)])
    _compile_skglm(problem)
    best, finished, fastest = math.inf, False, "none"
    for peer, fit in fitting_peers.fits(problem):
        theirs, passes = _peer_time(fit, problem, goal, min(_ONE_FIT, 0.2 + 2 * best))
        if theirs < best:
            best, finished, fastest = theirs, passes, peer
    fastest += "" if finished else ", unfinished"
    plan = f"{result.method}, {result.iterations}"
    return [name, plan, default, seconds, fastest, best, best / default, best / seconds]


def run(scale: float) -> None:
    for peer in fitting_peers.PEERS:
        if not fitting_peers.is_installed(peer):
            print(f"{peer.package} is not installed, and is left out.")
    ratios = []

    def rows() -> Iterator[list[Any]]:
        for name, problem in fitting.problems(scale):
            yield (row := _row(name, problem))
            ratios.extend([row[-2:]] * math.isfinite(row[-1]))

    header = ["Problem", "Method, iterations", "Default rtol, s", "Krylane, s", "Fastest peer"]
    with warnings.catch_warnings(action="ignore"):
        table([*header, "Peer, s", "Ratio at the default", "Ratio"], rows())
    for label, each in zip(
        ("At the default rtol", "At the loosest"), zip(*ratios, strict=True), strict=True
    ):
        mean = geometric_mean(each)
        print(f"\n{label}: from {min(each):.2g} to {max(each):.2g}; geometric mean {mean:.2g}.")
