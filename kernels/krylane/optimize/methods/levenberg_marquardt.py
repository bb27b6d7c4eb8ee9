"""Levenberg and Marquardt's method, with the column scaling of Moré (1978), within bounds."""

from collections.abc import Callable
from functools import partial

import numpy as np

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector
from krylane.optimize.methods.trust_region import REFUSALS, try_step
from krylane.optimize.search import NO_PROGRESS, Search
from krylane.optimize.steps.gauss_newton import (
    DampedSolver,
    column_norms,
    damped_solver,
    product,
)

#: How often a step is solved for again, with the unknowns that met a bound held there.
_FACES = 5


def levenberg_marquardt(search: Search) -> Steps:
    """The damping follows how well each step was predicted, much as in Nielsen (1999)."""
    search.stall_limit = 10
    damping, ratio, D = 1e-3, 0.0, np.zeros(len(search.point.x))
    while True:
        J = search.point.cache.jacobian
        # A column keeps the largest scale it has had, lest its unknown run off where f no longer
        # depends on it. That fades only while the model predicts well.
        D = np.maximum(D / 2 if ratio > 0.9 else D, column_norms(J))
        rtol = min(1e-4, max(search.norm / (search.first_norm or 1.0), 1e-10))
        step = _stepper(search, partial(damped_solver, J, D, rtol=rtol, driver=search.driver))
        for refusals in range(REFUSALS):
            s = step(damping)
            predicted = -LOCAL.dot(search.gradient, s) - LOCAL.norm(product(J, s)) ** 2 / 2
            new, ratio = try_step(search, s, predicted)
            if not search.is_new(new):
                return NO_PROGRESS
            if ratio > 1e-3:
                break
            damping *= 2.0 ** (refusals + 1)
        else:
            return NO_PROGRESS
        damping = max(damping * max(0.1, 1 - (2 * min(ratio, 1.0) - 1) ** 3), 1e-30)
        yield search.move(new)


def _stepper(
    search: Search, solver_on: Callable[[np.ndarray], DampedSolver]
) -> Callable[[float], Vector]:
    """Return the function that gives the step for a damping."""
    x, J, r = search.point.x, search.point.cache.jacobian, search.point.cache.values
    if (face := search.domain.face(x, search.residual)) is None:
        return partial(solver_on(np.ones(len(x), bool)), r)
    solve = solver_on(face.free)

    def step(damping: float) -> Vector:
        s, free = solve(r, damping), face.free
        for _ in range(_FACES):
            if not (outside := (s < face.least) | (s > face.most)).any():
                break
            free = free & ~outside
            held = np.clip(s, face.least, face.most) * ~free
            s = held + solver_on(free)(r + product(J, held), damping)
        return np.clip(s, face.least, face.most)

    return step
