"""`root`: checking the problem and running a method."""

import math

import numpy as np

from krylane.driver import Driver, Hooks, Step, Steps
from krylane.errors import InputError
from krylane.optimize.callables import check_start
from krylane.optimize.differences import Differences
from krylane.optimize.search import NOT_FINITE
from krylane.optimize.settling import follow_until
from krylane.optimize.vector_function import VectorFunction
from krylane.options import Options
from krylane.problems import NonlinearSystem
from krylane.result import Result
from krylane.roots.broyden import broyden, secant
from krylane.roots.hunt import Hunt
from krylane.roots.newton_krylov import newton_krylov

_DEFAULT_ITERATIONS = 5000


def solve_equations(problem: NonlinearSystem, options: Options, hooks: Hooks) -> Result:
    driver, x0 = Driver(options, hooks), check_start(options.x0)
    name = "newton" if options.method == "auto" else options.method
    if name == "secant" and len(x0) != 1:
        raise InputError(f"secant takes one unknown, not {len(x0)}; use broyden")
    if options.step_size == 0:
        raise InputError("step_size must be more than zero")
    if options.step_size is not None and options.step_rule == "armijo":
        raise InputError("the armijo step rule finds its own steps; leave out step_size")
    F = VectorFunction(problem.fun, problem.jac, Differences(x0), length=len(x0))
    with np.errstate(all="ignore"):
        hunt = Hunt(F, x0, driver)
        driver.start(hunt.norm, Step(hunt.norm), _DEFAULT_ITERATIONS)
        stop = None if math.isfinite(hunt.norm) else NOT_FINITE
        if hunt.norm > driver.tolerance and not stop:
            steps = _steps(name, hunt, options)
            stop = follow_until(driver, steps, lambda: hunt.best.x.copy(), hunt.is_done, hunt.watch)
    return driver.finish(hunt.best.x, hunt.best_norm, stop, method=name, evaluations=F.evaluations)


def _steps(name: str, hunt: Hunt, options: Options) -> Steps:
    if name == "broyden":
        return broyden(hunt, options.memory)
    return secant(hunt) if name == "secant" else newton_krylov(hunt)
