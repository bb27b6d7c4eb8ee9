"""Leaving a stationary point that is no minimum: a plateau, on which a long step has landed."""

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.optimize.objective import EPSILON, Point
from krylane.optimize.search import Search
from krylane.optimize.steps.gauss_newton import column_norms
from krylane.optimize.stopping import typical_sizes


def step_off_plateau(search: Search) -> Point | None:
    """Return a lower point, if unknowns have gone where f no longer depends on them.

    They are drawn back towards the start, or else towards zero.
    """
    point, x0 = search.point, search.start.x
    sizes = np.maximum(np.abs(point.x), typical_sizes(x0))
    if linearised := search.objective.linearised(point):
        flat = column_norms(linearised[0]) * sizes < 1e-3 * LOCAL.norm(linearised[1])
    else:
        flat = np.abs(search.gradient) * sizes < EPSILON * abs(point.f)
    for anchor in (x0, search.domain.nearest(0 * x0)):
        if lower := _drawn_back(search, flat, anchor):
            return lower
    return _off_corner(search)


def _drawn_back(search: Search, flat: np.ndarray, anchor: Vector) -> Point | None:
    """Go on while f does not rise. The first step is short, since x is most often a minimum."""
    point, share = search.point, 0.9
    lowest, way, noise = point, flat * (point.x - anchor), search.objective.noise(point)
    near = 1e-3 * np.maximum(np.abs(anchor), typical_sizes(search.start.x))
    while (np.abs(way) > near).any():
        way, share = share * way, 0.5
        trial = search.objective.at(search.domain.nearest(np.where(flat, anchor + way, point.x)))
        if not trial.f <= lowest.f + noise:
            break
        lowest = trial if trial.f < lowest.f else lowest
    return _if_lower(search, lowest)


def _off_corner(search: Search) -> Point | None:
    """Where two bounds meet, as in 0⁰, f may fall only if both unknowns leave them together."""
    x, x0 = search.point.x, search.start.x
    face = search.domain.face(x, np.zeros_like(x))
    if face is None or np.count_nonzero(held := ~face.free & (x != x0)) < 2:
        return None
    return _if_lower(search, search.objective.at(x + 1e-3 * held * (x0 - x)))


def _if_lower(search: Search, trial: Point) -> Point | None:
    objective, point = search.objective, search.point
    is_lower = trial.f < point.f - objective.noise(point)
    return trial if is_lower and np.isfinite(objective.gradient(trial)).all() else None
