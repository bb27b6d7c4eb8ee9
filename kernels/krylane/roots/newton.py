"""Inexact Newton steps, with the forcing terms of Eisenstat and Walker (1996)."""

from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.core.driver import Steps, Stop
from krylane.core.space import LOCAL, Vector
from krylane.errors import InputError
from krylane.krylov.gmres import gmres
from krylane.linear.lstsq.fit import solve_least_squares
from krylane.operators.base import Operator
from krylane.optimize.objective import FunctionOperator, times
from krylane.optimize.objectives.vector_function import Sample
from krylane.optimize.steps.approximation import is_given, is_named
from krylane.optimize.steps.gauss_newton import product
from krylane.optimize.steps.linear_solves import step_tolerance
from krylane.options import Options, default_restart
from krylane.problems import LeastSquares
from krylane.result import Status
from krylane.roots.search import RootSearch

JACOBIAN_NOT_FINITE = Stop(
    Status.NOT_FINITE, "The Jacobian is NaN or infinite at x. Start elsewhere."
)
_GMRES_CYCLES = 10
#: Up to this size, a Jacobian by differences is affordable as a last resort.
_SMALL = 500


def newton_krylov(search: RootSearch) -> Steps:
    forcing = 0.01
    while True:
        if search.F.affords_jacobian and search.F.jacobian(search.current) is None:
            return JACOBIAN_NOT_FINITE
        if (sample := newton_move(search, forcing)) is None:
            return search.diagnose()
        previous = search.norm
        yield search.move(sample)
        # Where a step gained little, a more accurate one is worth its cost too.
        forcing = min(0.01, 0.9 * min(1.0, search.norm / previous) ** 2)


def newton_move(search: RootSearch, forcing: float) -> Sample | None:
    """Return a point along Newton's step, or, where J is singular, along a damped one."""
    F, here = search.F, search.current
    J = F.jacobian(here) if F.affords_jacobian else None
    if search.norm > search.driver.tolerance:  # there is no use in going far below the tolerance
        forcing = max(forcing, search.driver.tolerance / search.norm / 10)
    forcing = max(forcing, 1e-12)
    if not F.affords_jacobian:
        d = _by_gmres(search, partial(F.along, here), max(forcing, 1e-7))
    elif J is None:
        return None
    elif isinstance(J, Operator) or is_given(search.driver.options):
        d = _by_gmres(search, partial(product, J), forcing)
    else:
        rtol = step_tolerance(search.norm, search.first_norm, search.driver.tolerance)
        d = newton_direction(search, J, rtol if len(here.x) > _SMALL else min(forcing, 1e-4))
    return (
        search.along(d, trials=12)
        or _damped_move(search)
        or search.along(1e-6 * d)
        or nudge(search)
    )


def newton_direction(search: RootSearch, J: Any, rtol: float) -> Vector:
    """Solve J d = −F. Weights spoil a matrix's symmetry, so they are used only if they differ."""
    weights, b = search.weights, -search.current.values
    if weights.max() > 100 * weights.min():
        J, b = sp.diags_array(weights) @ J, weights * b
    search.system.update(J)
    d = search.system.solve(b, rtol).x
    search.preconditioner = search.system.name
    return d


def _by_gmres(search: RootSearch, times_J: Callable[[Vector], Vector], forcing: float) -> Vector:
    n, unit = len(search.weights), search.merit(search.current)
    d, restart = np.zeros(n), min(n, default_restart(n))
    J = FunctionOperator(n, lambda v: search.weights * times_J(v))
    steps = gmres(
        J,
        _preconditioner(search),
        d,
        search.weights * search.current.values / -unit,
        restart=restart,
    )
    # A small system is solved outright: that costs little, and its rows may differ in units.
    target = min(forcing, 1e-7) if n <= 10 else forcing
    for norm, _ in islice(steps, _GMRES_CYCLES * restart):
        if norm <= target or search.driver.limit_reached():
            break
    steps.close()
    return unit * d


def _preconditioner(search: RootSearch) -> Operator | None:
    """Return the user's, or that of the approximation, for the weighted equations."""
    options, near = search.driver.options, search.approximation
    if not (is_given(options) or is_named(options)):
        return None
    near.evaluate(search.current.x)
    M, search.preconditioner = near.inverse(), near.name
    return M and FunctionOperator(M.shape[0], lambda r: times(M, r / search.weights))


def nudge(search: RootSearch) -> Sample | None:
    """Where J is zero it shows no way, though ‖F‖ may be at a maximum."""
    d = max(1.0, LOCAL.norm(search.current.x)) / search.norm * search.current.values
    return None if search.fixed_step else search.along(-d, trials=2) or search.along(d, trials=2)


def _damped_move(search: RootSearch) -> Sample | None:
    if search.fixed_step or not (search.F.affords_jacobian or len(search.current.x) <= _SMALL):
        return None
    J, values = search.F.jacobian(search.current), search.current.values
    if J is None or isinstance(J, Operator):
        return None
    damp = search.norm / max(1.0, LOCAL.norm(search.current.x))
    problem = LeastSquares(J, -values, damp=damp)
    try:
        d = solve_least_squares(problem, Options(), search.driver.inner_hooks()).x
    except InputError:  # JᵀF underflows
        return None
    return search.along(d)
