"""Small CUTEst problems, from S2MPJ in the package optiprofiler, and one rule to judge points."""

import csv
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from optiprofiler.problem_libs.s2mpj import s2mpj_tools
from scipy.optimize import nnls

# Each problem is a module that imports its library from this folder.
sys.path.append(str(Path(s2mpj_tools.__file__).with_name("src")))

KINDS = {"unconstrained": "u", "bounded": "b", "constrained": "ln"}
MOST_UNKNOWNS, MOST_CONSTRAINTS = 10, 20
#: S2MPJ evaluates a problem group by group in Python, so those with many are left out.
MOST_GROUPS = 100
FEASIBLE, STATIONARY, NEAR_BEST = 1e-6, 1e-5, 1e-5


class Values(NamedTuple):
    f: float
    g: np.ndarray
    c: np.ndarray
    J: np.ndarray


class Problem:
    """Minimise f(x) with lower ≤ x ≤ upper and c_lower ≤ c(x) ≤ c_upper."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._native = native = getattr(import_module(f"python_problems.{name}"), name)()
        self.m = getattr(native, "m", 0)
        self.groups = len(getattr(native, "objgrps", ())) + self.m
        self.lower, self.upper, self.c_lower, self.c_upper = (
            _limits(getattr(native, side, ())) for side in ("xlower", "xupper", "clower", "cupper")
        )
        self.x0 = np.clip(np.ravel(native.x0).astype(float), self.lower, self.upper)
        self._values: dict[bytes, Values] = {}
        self._hessians: dict[bytes, np.ndarray] = {}

    def at(self, x: np.ndarray) -> Values:
        if (key := x.tobytes()) not in self._values:
            n, column = len(x), x.reshape(-1, 1).copy()
            try:
                f, g = self._native.fgx(column)
                c, J = self._native.cJx(column) if self.m else (np.empty(0), np.empty((0, n)))
            except (ArithmeticError, ValueError):
                f, g, c, J = (np.full(shape, np.nan) for shape in (1, n, self.m, (self.m, n)))
            self._values[key] = Values(
                _dense(f).item(), _dense(g).ravel(), _dense(c).ravel(), _dense(J)
            )
        return self._values[key]

    def hessian(self, x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) not in self._hessians:
            self._hessians[key] = _dense(self._native.fgHx(x.reshape(-1, 1).copy())[2])
        return self._hessians[key]

    def feasible_value(self, x: np.ndarray) -> float:
        """Return f, or infinity if x misses a constraint."""
        f = self.at(x).f
        return f if np.isfinite(f) and self._slack(x).min() >= -FEASIBLE else np.inf

    def goal(self, best: float) -> float:
        """Return the highest f that counts as reaching the best value that any solver found."""
        fall = abs(self.at(self.x0).f - best)
        return best + NEAR_BEST * max(abs(best), min(1.0, fall)) if best < np.inf else -np.inf

    def is_stationary(self, x: np.ndarray) -> bool:
        """The KKT conditions, with multipliers fitted here and not taken from the solver."""
        (f, g, _, J), slack = self.at(x), self._slack(x)
        if not np.isfinite(np.r_[self.feasible_value(x), g, J.ravel()]).all():
            return False
        normals = np.vstack([np.eye(len(x)), -np.eye(len(x)), J, -J])
        active = normals[slack <= STATIONARY * np.maximum(1, np.abs(normals) @ np.abs(x))]
        left = nnls(active.T, g, maxiter=1000)[1] if len(active) else np.linalg.norm(g)
        return bool(left <= STATIONARY * max(1, abs(f), np.abs(g).max()))

    def _slack(self, x: np.ndarray) -> np.ndarray:
        c = self.at(x).c
        return np.r_[x - self.lower, self.upper - x, c - self.c_lower, self.c_upper - c]


def problems(kind: str, third: int = 0) -> Iterator[Problem]:
    """Yield every third small problem of a kind, by name. No solver has a say in the choice."""
    with open(Path(s2mpj_tools.__file__).with_name("probinfo_python.csv")) as file:
        names = sorted(
            row["problem_name"]
            for row in csv.DictReader(file)
            if row["ptype"] in KINDS[kind]
            and row["isfeasibility"] == "0"
            and int(row["dim"]) <= MOST_UNKNOWNS
            and int(row["mcon"]) <= MOST_CONSTRAINTS
        )
    return (each for each in map(Problem, names[third::3]) if each.groups <= MOST_GROUPS)


def _limits(side) -> np.ndarray:
    values = np.ravel(side).astype(float)
    return np.where(np.abs(values) >= 1e20, np.copysign(np.inf, values), values)


def _dense(value) -> np.ndarray:
    return np.array(value.toarray() if sp.issparse(value) else value, float)
