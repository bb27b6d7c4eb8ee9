"""Problems solved and evaluations on CUTEst, beside SciPy. Nothing here is timed.

Krylane runs with its defaults, and each peer with tolerances so tight that it does not stop short.
A problem is solved by a feasible point whose f is as low as the best that any solver ended at.
A success that is claimed at a higher f is false, unless that point meets the KKT conditions.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import krylane
from benchmarks.cutest import KINDS, Problem, Values, problems
from benchmarks.harness import geometric_mean, table

MOST_EVALUATIONS = 1000
PEERS = {
    "unconstrained": ("L-BFGS-B", "trust-ncg", "SLSQP"),
    "bounded": ("L-BFGS-B", "SLSQP"),
    "constrained": ("SLSQP",),
}
TIGHT = {
    "L-BFGS-B": {"ftol": 0, "gtol": 1e-8},
    "trust-ncg": {"gtol": 1e-8},
    "SLSQP": {"ftol": 1e-14},
}


class Outcome(NamedTuple):
    #: f at the answer; infinite if that is infeasible, or if the evaluations ran out.
    f: float
    claimed: bool
    stationary: bool
    #: The count of evaluations and f, at each point that was tried.
    trials: list[tuple[int, float]]
    spent: int

    def needed(self, goal: float) -> int:
        return next((count for count, f in self.trials if f <= goal), self.spent)


class _OutOfEvaluations(Exception):
    pass


class Counted:
    """One evaluation is a point at which anything is asked for, or a Hessian product."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.count = problem, 0
        self.trials: list[tuple[int, float]] = []
        self._seen: set[bytes] = set()

    def at(self, x: np.ndarray) -> Values:
        if x.tobytes() not in self._seen:
            self._seen.add(x.tobytes())
            self._spend()
            self.trials.append((self.count, self.problem.feasible_value(x)))
        return self.problem.at(x)

    def hessp(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        self._spend()
        return self.problem.hessian(x) @ v

    def arguments(self) -> dict[str, Any]:
        p = self.problem
        given = {"fun": lambda x: self.at(x).f, "x0": p.x0, "jac": lambda x: self.at(x).g.copy()}
        if np.isfinite(np.r_[p.lower, p.upper]).any():
            given["bounds"] = scipy.optimize.Bounds(p.lower, p.upper)
        if p.m:
            given["constraints"] = scipy.optimize.NonlinearConstraint(
                lambda x: self.at(x).c.copy(), p.c_lower, p.c_upper, lambda x: self.at(x).J.copy()
            )
        return given

    def _spend(self) -> None:
        self.count += 1
        if self.count > MOST_EVALUATIONS:
            raise _OutOfEvaluations


def attempt(problem: Problem, solver: str) -> Outcome:
    counted = Counted(problem)
    try:
        if solver == "Krylane":
            result = krylane.minimize(**counted.arguments())
            claimed = result.converged
        else:
            options = {"maxiter": MOST_EVALUATIONS, **TIGHT[solver]}
            hessp = counted.hessp if solver == "trust-ncg" else None
            try:
                result = scipy.optimize.minimize(
                    **counted.arguments(), method=solver, hessp=hessp, options=options
                )
            except ValueError:  # trust-ncg refuses NaN
                return Outcome(math.inf, False, False, [], counted.count)
            claimed = result.success
    except _OutOfEvaluations:
        return Outcome(math.inf, False, False, [], MOST_EVALUATIONS)
    f, stationary = problem.feasible_value(result.x), problem.is_stationary(result.x)
    return Outcome(f, bool(claimed), stationary, counted.trials, counted.count)


def rows(kind: str) -> Iterator[list[Any]]:
    solvers, runs = ["Krylane", *PEERS[kind]], []
    for problem in problems(kind):
        outcomes = [attempt(problem, solver) for solver in solvers]
        runs.append((problem.goal(min(each.f for each in outcomes)), outcomes))
    for k, solver in enumerate(solvers):
        higher = [row[k] for goal, row in runs if not row[k].f <= goal]
        both = [(goal, row[0], row[k]) for goal, row in runs if max(row[0].f, row[k].f) <= goal]
        yield [
            solver,
            f"{len(runs) - len(higher)} of {len(runs)}",
            sum(each.stationary for each in higher),
            sum(each.claimed and not each.stationary for each in higher),
            geometric_mean(ours.needed(goal) / its.needed(goal) for goal, ours, its in both),
            geometric_mean(ours.spent / its.spent for _, ours, its in both),
        ]


def run(scale: float) -> None:
    counts = ["solved", "at a higher stationary point", "false successes"]
    ratios = ["ratio of evaluations to solve", "ratio of evaluations to stop"]
    with warnings.catch_warnings(action="ignore"):
        for kind in KINDS:
            table([kind, *counts, *ratios], rows(kind))
