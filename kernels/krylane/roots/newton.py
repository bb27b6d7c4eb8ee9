"""Inexact Newton steps, with the forcing terms of Eisenstat and Walker (1996)."""

from itertools import islice

import numpy as np

from krylane.driver import Steps, Stop
from krylane.krylov.gmres import gmres
from krylane.linear.least_squares import solve_least_squares
from krylane.operators.base import Operator
from krylane.optimize.methods.newton import hooks_within, solve_within
from krylane.optimize.objective import Product
from krylane.optimize.objectives.differences import directional
from krylane.optimize.objectives.vector_function import Sample
from krylane.options import Options, default_restart
from krylane.problems import LeastSquares
from krylane.result import Status
from krylane.roots.search import RootSearch
from krylane.space import LOCAL, Vector

_NOT_FINITE = Stop(Status.NOT_FINITE, "The Jacobian is NaN or infinite at x. Start elsewhere.")
_GMRES_CYCLES = 10
#: Up to this size, a Jacobian by differences is affordable as a last resort.
_SMALL = 500


def newton_krylov(search: RootSearch) -> Steps:
    forcing = 0.01
    while True:
        if search.F.has_jacobian and search.F.jacobian(search.current) is None:
            return _NOT_FINITE
        if (sample := newton_move(search, forcing)) is None:
            return search.diagnose()
        previous = search.norm
        yield search.move(sample)
        # Where a step gained little, a more accurate one is worth its cost too.
        forcing = min(0.01, 0.9 * min(1.0, search.norm / previous) ** 2)


def newton_move(search: RootSearch, forcing: float) -> Sample | None:
    """Return a point along Newton's step, or, where J is singular, along a damped one."""
    F, here = search.F, search.current
    forcing = max(forcing, min(search.driver.tolerance / search.norm, 1.0) / 10, 1e-12)
    if not F.has_jacobian:
        J = Product(len(here.x), lambda v: directional(F.values, here.x, here.values, v))
        d = _by_gmres(search, J, max(forcing, 1e-7))
    elif (J := F.jacobian(here)) is None:
        return None
    elif isinstance(J, Operator):
        d = _by_gmres(search, J, forcing)
    else:
        d = solve_within(search.driver, J, -here.values, min(forcing, 1e-4)).x
    return (
        search.along(d, trials=12)
        or _damped_move(search)
        or search.along(1e-6 * d)
        or _nudge(search)
    )


def _by_gmres(search: RootSearch, J: Operator, forcing: float) -> Vector:
    n = J.shape[0]
    d, restart = np.zeros(n), min(n, default_restart(n))
    steps = gmres(J, None, d, search.current.values / -search.norm, restart=restart)
    # A small system is solved outright: that costs little, and its rows may differ in units.
    target = min(forcing, 1e-7) if n <= 10 else forcing
    for norm, _ in islice(steps, _GMRES_CYCLES * restart):
        if norm <= target or search.driver.limit_reached():
            break
    steps.close()
    return search.norm * d


def _nudge(search: RootSearch) -> Sample | None:
    """Where J is zero it shows no way, though ‖F‖ may be at a maximum."""
    d = max(1.0, LOCAL.norm(search.current.x)) / search.norm * search.current.values
    return None if search.fixed_step else search.along(-d, trials=2) or search.along(d, trials=2)


def _damped_move(search: RootSearch) -> Sample | None:
    if search.fixed_step or not (search.F.has_jacobian or len(search.current.x) <= _SMALL):
        return None
    J, values = search.F.jacobian(search.current), search.current.values
    if J is None or isinstance(J, Operator):
        return None
    damp = search.norm / max(1.0, LOCAL.norm(search.current.x))
    problem = LeastSquares(J, -values, damp=damp)
    return search.along(solve_least_squares(problem, Options(), hooks_within(search.driver)).x)
