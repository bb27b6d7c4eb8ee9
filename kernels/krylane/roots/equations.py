"""`root`: checking the problem and running a method."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from krylane.core.driver import Driver, Hooks, Step, Steps, Stop
from krylane.errors import InputError
from krylane.operators.base import Operator
from krylane.optimize.objectives.differences import Differences
from krylane.optimize.objectives.sparsity import SparsePattern
from krylane.optimize.objectives.user import check_start
from krylane.optimize.objectives.vector_function import VectorFunction
from krylane.optimize.search import NOT_FINITE
from krylane.optimize.steps.approximation import is_given, is_named, with_checked_operators
from krylane.optimize.stopping import follow_until
from krylane.options import Options
from krylane.problems import NonlinearSystem
from krylane.result import Result, Status
from krylane.roots.broyden import broyden, secant
from krylane.roots.dogleg import balanced_dogleg, dogleg
from krylane.roots.newton import newton_krylov
from krylane.roots.search import RootSearch

_DEFAULT_ITERATIONS = 5000


#: Up to this many unknowns, `auto` affords a whole Jacobian by differences.
_FEW_UNKNOWNS = 100
#: From this many, it starts with inexact Newton steps, and keeps the trust region in reserve.
_MANY_UNKNOWNS = 1000


class _Method(NamedTuple):
    name: str
    #: Each is tried from the start, if the one before it ended at a minimum of ‖F‖ that is no root.
    runs: tuple[Callable[[RootSearch], Steps], ...]
    one_unknown_only: bool = False
    takes_step_rule: bool = True
    preconditioned: bool = False


_TRUST_REGION = _Method("trust-region", (dogleg, balanced_dogleg), takes_step_rule=False)
_NEWTON = _Method("newton", (newton_krylov,), preconditioned=True)
_METHODS = {
    method.name: method
    for method in (
        _TRUST_REGION,
        _NEWTON,
        _Method("broyden", (broyden,)),
        _Method("secant", (secant,), one_unknown_only=True),
    )
}


def solve_equations(problem: NonlinearSystem, options: Options, hooks: Hooks) -> Result:
    driver, x0 = Driver(options, hooks), check_start(options.x0)
    _check_options(options, len(x0))
    driver.options, sparsity = with_checked_operators(options, len(x0)), problem.jac_sparsity
    differences = Differences(
        x0, None, None if sparsity is None else SparsePattern(sparsity, len(x0))
    )
    F = VectorFunction(problem.fun, problem.jac, differences, length=len(x0))
    if is_named(options) and not (is_given(options) or F.affords_jacobian):
        raise InputError(
            f"{options.preconditioner} is built from a matrix: give approximation, jac or "
            "jac_sparsity"
        )
    with np.errstate(all="ignore"):
        search = RootSearch(F, x0, driver)
        driver.start(search.norm, Step(search.norm), _DEFAULT_ITERATIONS)
        methods = _methods_for(search, options)
        name, stop = methods[0].name, None if math.isfinite(search.norm) else NOT_FINITE
        if not (stop or search.is_done()):
            name, stop = _run(search, methods)
    return driver.finish(
        search.best.x,
        search.best_norm,
        stop,
        accurate=search.passed,
        method=name,
        preconditioner=search.preconditioner,
        evaluations=F.evaluations,
    )


def _has_step_rule(options: Options) -> bool:
    return options.step_rule != "auto" or options.step_size is not None


def _check_options(options: Options, n: int) -> None:
    if method := _METHODS.get(options.method):
        if method.one_unknown_only and n != 1:
            raise InputError(f"{method.name} takes one unknown, not {n}; use broyden")
        if _has_step_rule(options) and not method.takes_step_rule:
            raise InputError(
                f"{method.name} finds its own steps; leave out step_rule and step_size"
            )
        if (is_given(options) or is_named(options)) and not method.preconditioned:
            raise InputError(f"{method.name} takes no preconditioner or approximation; use newton")
    if options.step_size == 0:
        raise InputError("step_size must be more than zero")
    if options.step_size is not None and options.step_rule == "armijo":
        raise InputError("the armijo step rule finds its own steps; leave out step_size")


def _methods_for(search: RootSearch, options: Options) -> tuple[_Method, ...]:
    if options.method in _METHODS:
        return (_METHODS[options.method],)
    if _has_step_rule(options) or is_given(options) or is_named(options):
        return (_NEWTON,)
    F, n = search.F, len(search.start.x)
    has_matrix = F.affords_jacobian or n <= _FEW_UNKNOWNS
    if F.has_jacobian and 0 < search.norm < math.inf:
        has_matrix = not isinstance(F.jacobian(search.start), Operator)
    if not has_matrix:
        return (_NEWTON,)
    return (_TRUST_REGION, _NEWTON) if n < _MANY_UNKNOWNS else (_NEWTON, _TRUST_REGION)


def _run(search: RootSearch, methods: tuple[_Method, ...]) -> tuple[str, Stop | None]:
    """Return the name of the method that found the best point, and why the last one stopped."""
    name = methods[0].name
    for method in methods:
        for run in method.runs:
            search.restart()
            best = search.best
            stop = follow_until(
                search.driver,
                run(search),
                lambda: search.best.x.copy(),
                search.is_done,
                search.watch,
            )
            name = name if search.best is best else method.name
            if stop is None or stop.status is not Status.STAGNATED:
                return name, stop
    return name, stop
