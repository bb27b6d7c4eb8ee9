"""Levenberg and Marquardt's method, with the column scaling of Moré (1978), within bounds."""

from collections.abc import Callable

import numpy as np

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector
from krylane.optimize.methods.trust_region import REFUSALS, try_step
from krylane.optimize.objective import Point
from krylane.optimize.objectives.sum_of_squares import SumOfSquares
from krylane.optimize.search import NO_PROGRESS, Search
from krylane.optimize.steps.gauss_newton import column_norms, damped_solver, product
from krylane.optimize.steps.linear_solves import KeptSystem

#: How often a step is solved for again, with the unknowns that met a bound held there.
_FACES = 5
#: The first step is all but Gauss and Newton's, as any damping would hide the light residuals.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-18, 1e-30
#: The share of the predicted fall in f at which a step is taken, needs no correction, or is good.
_ACCEPTED, _FAIR, _GOOD = 1e-3, 0.5, 0.9
#: How often one step may be corrected for the residuals' curvature.
_CORRECTIONS = 3
#: The range of the relative tolerance of a step that is solved for by iterations.
_TIGHTEST, _LOOSEST = 1e-10, 1e-4
#: The factor by which a good step lowers `SumOfSquares.least_curvature`, and its lowest value.
_TRUST, _LEAST_CURVATURE = 0.3, 1e-4


def levenberg_marquardt(search: Search) -> Steps:
    """The damping follows how well each step was predicted, much as in Nielsen (1999)."""
    search.stall_limit = 10
    damping, ratio, D = _FIRST_DAMPING, 0.0, np.zeros(len(search.point.x))
    is_first, kept, objective = True, KeptSystem(search.driver), _objective(search)
    while True:
        J, r = objective.linearised(search.point)
        # A column keeps the largest scale it has had, lest its unknown run off where f no longer
        # depends on it. That fades only while the model predicts well.
        D = np.maximum(D / 2 if ratio > _GOOD else D, norms := column_norms(J))
        step, search.diagonal = _stepper(search, J, D, kept), norms**2
        radius = LOCAL.norm(D * search.accuracy.sizes) if is_first else np.inf
        for refusals in range(REFUSALS):
            s = step(r, damping)
            Js, length = product(J, s), LOCAL.norm(D * s)
            # This damping about halves the step, however small the last one was.
            halving = (LOCAL.norm(Js) / length) ** 2 if length else 0.0
            if length > 2 * radius:
                damping = (damping + halving) * length / radius
                continue
            predicted = -LOCAL.dot(search.gradient, s) - LOCAL.norm(Js) ** 2 / 2
            new, ratio = try_step(search, s, predicted)
            if not search.is_new(new):
                return NO_PROGRESS
            if ratio < _FAIR:
                new, ratio = _corrected(search, step, damping, D, predicted, new, ratio)
            if ratio > _ACCEPTED:
                break
            damping = max(damping * 2.0 ** (refusals + 1), halving)
        else:
            return NO_PROGRESS
        factor, is_first = max(0.1, 1 - (2 * min(ratio, 1.0) - 1) ** 3), False
        damping = max(damping * factor, (factor - 1) * halving, _LEAST_DAMPING)
        # A robust loss's own curvature is believed as far as the model predicts well.
        share = objective.least_curvature * (
            _TRUST
            if ratio > _GOOD and not refusals
            else 1 / _TRUST
            if ratio < _FAIR or refusals
            else 1
        )
        objective.least_curvature = min(1.0, max(share, _LEAST_CURVATURE))
        yield search.move(new)


def _objective(search: Search) -> SumOfSquares:
    assert isinstance(search.objective, SumOfSquares)
    return search.objective


def _corrected(
    search: Search,
    step: Callable[[Vector, float], Vector],
    damping: float,
    D: Vector,
    predicted: float,
    trial: Point,
    ratio: float,
) -> tuple[Point, float]:
    """Solve again with the error of the linear model added to r, as a curved valley needs.

    This is the second-order correction of Fletcher (1982). Return the best trial and its ratio.
    """
    here, best = search.point, (trial, ratio)
    J, r = _objective(search).linearised(here)
    s = trial.x - here.x
    previous = LOCAL.norm(D * s)
    for _ in range(_CORRECTIONS):
        if not np.isfinite(trial.f) or predicted <= search.objective.noise(here):
            break
        bent = step(r + _objective(search).change(here, trial) - product(J, s), damping)
        if not 0 < (length := LOCAL.norm(D * (bent - s))) <= previous / 2:
            break
        s, previous, last_f = bent, length, trial.f
        trial, ratio = try_step(search, s, predicted)
        best = max(best, (trial, ratio), key=lambda each: each[1])
        if ratio >= _FAIR or not trial.f < last_f:
            break
    return best


def _stepper(
    search: Search, J: object, D: Vector, kept: KeptSystem
) -> Callable[[Vector, float], Vector]:
    """Return the function that gives the step for residuals and a damping."""
    rtol = min(_LOOSEST, max(search.norm / (search.first_norm or 1.0), _TIGHTEST))
    face = search.domain.face(search.point.x, search.residual)
    solve = damped_solver(
        J, D, face.free if face else np.ones(len(D), bool), rtol, search.driver, kept
    )
    if face is None:
        return solve

    def step(r: Vector, damping: float) -> Vector:
        s, free = solve(r, damping), face.free
        for _ in range(_FACES):
            if not (outside := (s < face.least) | (s > face.most)).any():
                break
            free = free & ~outside
            held = np.clip(s, face.least, face.most) * ~free
            on_face = damped_solver(J, D, free, rtol, search.driver, kept)
            s = held + on_face(r + product(J, held), damping)
        return np.clip(s, face.least, face.most)

    return step
