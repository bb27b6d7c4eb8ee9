"""`root`: checking the problem and running a method."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from krylane.driver import Driver, Hooks, Step, Steps
from krylane.errors import InputError
from krylane.optimize.objectives.differences import Differences
from krylane.optimize.objectives.user import check_start
from krylane.optimize.objectives.vector_function import VectorFunction
from krylane.optimize.search import NOT_FINITE
from krylane.optimize.stopping import follow_until
from krylane.options import Options
from krylane.problems import NonlinearSystem
from krylane.result import Result
from krylane.roots.broyden import broyden, secant
from krylane.roots.newton import newton_krylov
from krylane.roots.search import RootSearch

_DEFAULT_ITERATIONS = 5000


class _Method(NamedTuple):
    steps: Callable[[RootSearch], Steps]
    one_unknown_only: bool = False


_METHODS = {
    "newton": _Method(newton_krylov),
    "broyden": _Method(broyden),
    "secant": _Method(secant, one_unknown_only=True),
}


def solve_equations(problem: NonlinearSystem, options: Options, hooks: Hooks) -> Result:
    driver, x0 = Driver(options, hooks), check_start(options.x0)
    name = "newton" if options.method == "auto" else options.method
    if _METHODS[name].one_unknown_only and len(x0) != 1:
        raise InputError(f"{name} takes one unknown, not {len(x0)}; use broyden")
    if options.step_size == 0:
        raise InputError("step_size must be more than zero")
    if options.step_size is not None and options.step_rule == "armijo":
        raise InputError("the armijo step rule finds its own steps; leave out step_size")
    F = VectorFunction(problem.fun, problem.jac, Differences(x0), length=len(x0))
    with np.errstate(all="ignore"):
        search = RootSearch(F, x0, driver)
        driver.start(search.norm, Step(search.norm), _DEFAULT_ITERATIONS)
        stop = None if math.isfinite(search.norm) else NOT_FINITE
        if search.norm > driver.tolerance and not stop:
            steps = _METHODS[name].steps(search)
            stop = follow_until(
                driver, steps, lambda: search.best.x.copy(), search.is_done, search.watch
            )
    return driver.finish(
        search.best.x, search.best_norm, stop, method=name, evaluations=F.evaluations
    )
