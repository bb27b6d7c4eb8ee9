"""Inexact Newton steps, with the forcing terms of Eisenstat and Walker (1996)."""

from itertools import islice

import numpy as np

from krylane.driver import Steps, Stop
from krylane.krylov.gmres import gmres
from krylane.linear.least_squares import solve_least_squares
from krylane.operators.base import Operator
from krylane.optimize.differences import directional
from krylane.optimize.newton import hooks_within, solve_within
from krylane.optimize.objective import Product
from krylane.optimize.vector_function import Sample
from krylane.options import Options, default_restart
from krylane.problems import LeastSquares
from krylane.result import Status
from krylane.roots.hunt import Hunt
from krylane.space import LOCAL, Vector

_NOT_FINITE = Stop(Status.NOT_FINITE, "The Jacobian is NaN or infinite at x. Start elsewhere.")
_GMRES_CYCLES = 10
#: Up to this size, a Jacobian by differences is affordable as a last resort.
_SMALL = 500


def newton_krylov(hunt: Hunt) -> Steps:
    forcing = 0.01
    while True:
        if hunt.F.has_jacobian and hunt.F.jacobian(hunt.here) is None:
            return _NOT_FINITE
        if (sample := newton_move(hunt, forcing)) is None:
            return hunt.stuck()
        previous = hunt.norm
        yield hunt.move(sample)
        # Where a step gained little, a more accurate one is worth its cost too.
        forcing = min(0.01, 0.9 * min(1.0, hunt.norm / previous) ** 2)


def newton_move(hunt: Hunt, forcing: float) -> Sample | None:
    """Return a point along Newton's step, or, where J is singular, along a damped one."""
    F, here = hunt.F, hunt.here
    forcing = max(forcing, min(hunt.driver.tolerance / hunt.norm, 1.0) / 10, 1e-12)
    if not F.has_jacobian:
        J = Product(len(here.x), lambda v: directional(F.values, here.x, here.values, v))
        d = _by_gmres(hunt, J, max(forcing, 1e-7))
    elif (J := F.jacobian(here)) is None:
        return None
    elif isinstance(J, Operator):
        d = _by_gmres(hunt, J, forcing)
    else:
        d = solve_within(hunt.driver, J, -here.values, min(forcing, 1e-4)).x
    return hunt.along(d, trials=12) or _damped_move(hunt) or hunt.along(1e-6 * d) or _nudge(hunt)


def _by_gmres(hunt: Hunt, J: Operator, forcing: float) -> Vector:
    n = J.shape[0]
    d, restart = np.zeros(n), min(n, default_restart(n))
    steps = gmres(J, None, d, hunt.here.values / -hunt.norm, restart=restart)
    # A small system is solved outright: that costs little, and its rows may differ in units.
    target = min(forcing, 1e-7) if n <= 10 else forcing
    for norm, _ in islice(steps, _GMRES_CYCLES * restart):
        if norm <= target or hunt.driver.limit_reached():
            break
    steps.close()
    return hunt.norm * d


def _nudge(hunt: Hunt) -> Sample | None:
    """Where J is zero it shows no way, though ‖F‖ may be at a maximum."""
    d = max(1.0, LOCAL.norm(hunt.here.x)) / hunt.norm * hunt.here.values
    return None if hunt.fixed_step else hunt.along(-d, trials=2) or hunt.along(d, trials=2)


def _damped_move(hunt: Hunt) -> Sample | None:
    if hunt.fixed_step or not (hunt.F.has_jacobian or len(hunt.here.x) <= _SMALL):
        return None
    J, values = hunt.F.jacobian(hunt.here), hunt.here.values
    if J is None or isinstance(J, Operator):
        return None
    damp = hunt.norm / max(1.0, LOCAL.norm(hunt.here.x))
    problem = LeastSquares(J, -values, damp=damp)
    return hunt.along(solve_least_squares(problem, Options(), hooks_within(hunt.driver)).x)
