"""Problems solved and evaluations on CUTEst, beside SciPy. Nothing here is timed.

Krylane runs with its defaults. Each peer runs twice: with its defaults, and with tolerances so
tight that it does not stop short of the common rule.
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
    solved: bool
    claimed: bool
    #: Evaluations until a point first met the rule, and until the solver stopped.
    needed: float
    spent: int


class _OutOfEvaluations(Exception):
    pass


class Counted:
    """One evaluation is a point at which anything is asked for, or a Hessian product."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.count, self.needed = problem, 0, math.inf
        self._seen: set[bytes] = set()

    def at(self, x: np.ndarray) -> Values:
        if x.tobytes() not in self._seen:
            self._seen.add(x.tobytes())
            self._spend()
            if self.needed == math.inf and self.problem.is_solved_by(x) and self._is_lower(x):
                self.needed = self.count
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

    def _is_lower(self, x: np.ndarray) -> bool:
        """The rule is relative to f, and so a wild trial point with a huge f would pass it."""
        p = self.problem
        return p.m > 0 or p.at(x).f <= p.at(p.x0).f

    def _spend(self) -> None:
        self.count += 1
        if self.count > MOST_EVALUATIONS:
            raise _OutOfEvaluations


def attempt(problem: Problem, solver: str) -> Outcome:
    counted, (method, _, tight) = Counted(problem), solver.partition(", ")
    try:
        if method == "Krylane":
            result = krylane.minimize(**counted.arguments())
            claimed = result.converged
        else:
            options = {"maxiter": MOST_EVALUATIONS, **(TIGHT[method] if tight else {})}
            hessp = counted.hessp if method == "trust-ncg" else None
            try:
                result = scipy.optimize.minimize(
                    **counted.arguments(), method=method, hessp=hessp, options=options
                )
            except ValueError:  # trust-ncg refuses NaN
                return Outcome(False, False, math.inf, counted.count)
            claimed = result.success
    except _OutOfEvaluations:
        return Outcome(False, False, math.inf, MOST_EVALUATIONS)
    needed = min(counted.needed, counted.count)
    return Outcome(problem.is_solved_by(result.x), bool(claimed), needed, counted.count)


def rows(kind: str) -> Iterator[list[Any]]:
    solvers = ["Krylane", *(peer + how for peer in PEERS[kind] for how in ("", ", tight"))]
    outcomes = [[attempt(problem, solver) for solver in solvers] for problem in problems(kind)]
    for k, solver in enumerate(solvers):
        both = [(row[0], row[k]) for row in outcomes if row[0].solved and row[k].solved]
        yield [
            solver,
            f"{sum(row[k].solved for row in outcomes)} of {len(outcomes)}",
            sum(row[k].claimed and not row[k].solved for row in outcomes),
            geometric_mean(ours.needed / theirs.needed for ours, theirs in both),
            geometric_mean(ours.spent / theirs.spent for ours, theirs in both),
        ]


def run(scale: float) -> None:
    ratios = ["Krylane's evaluations over its, to meet the rule", "to stop"]
    with warnings.catch_warnings(action="ignore"):
        for kind in KINDS:
            table([kind, "solved", "false successes", *ratios], rows(kind))
