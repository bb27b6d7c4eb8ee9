"""Leaving a stationary point that is no minimum: a plateau, on which f hardly depends on x."""

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.optimize.objective import EPSILON, Point
from krylane.optimize.search import Search
from krylane.optimize.steps.gauss_newton import column_norms

#: An unknown is flat if moving it by its own size changes f by less than this share.
_FLAT = 1e-3
#: The multiples of its size by which an unknown without any effect is moved, to find one.
_LEAPS = np.outer(4.0 ** np.arange(10), [1, -1]).ravel()
#: More such unknowns than this are moved together.
_MOVED_ALONE = 5
#: A move from an anchor, or off a bound, of this share of the distance is a short one.
_SHORT = 1e-3


def step_off_plateau(search: Search) -> Point | None:
    """Return a lower point, if there are unknowns on which f does not depend here.

    They are drawn back towards the start, or else towards zero, or else tried far away.
    """
    flat, x0 = _influence(search) < _FLAT * abs(search.point.f), search.start.x
    if not search.objective.linearised(search.point):  # x may lie on a shelf
        flat |= search.neighbour().f < search.point.f
    for anchor in (x0, search.domain.nearest(0 * x0)):
        if lower := _drawn_back(search, flat, anchor):
            return lower
    return _off_corner(search) or _far_away(search, without_effect(search))


def without_effect(search: Search) -> np.ndarray:
    """Return the unknowns that are still at their start, because f has never depended on them."""
    point, accuracy = search.point, search.accuracy
    is_exact_fit = search.objective.linearised(point) and not (
        point.f > accuracy.share**2 * search.start.f
    )
    unmoved = (point.x == search.start.x) & (search.gradient == 0)
    if is_exact_fit or not unmoved.any():
        return np.arange(0)
    can_move = search.neighbour().x != point.x
    return np.flatnonzero(unmoved & can_move & (_influence(search) <= EPSILON**2 * abs(point.f)))


def _influence(search: Search) -> Vector:
    """Return about how much f changes as each unknown moves by its own size."""
    objective, sizes = search.objective, search.accuracy.sizes
    if not (linearised := objective.linearised(search.point)):
        return np.abs(objective.gradient(search.neighbour())) * sizes
    J, r = linearised
    norms = column_norms(J)
    if not norms.all() and np.isfinite(objective.gradient(near := search.neighbour())).all():
        norms = np.where(norms > 0, norms, column_norms(objective.linearised(near)[0]))  # type: ignore[index]
    return norms * sizes * LOCAL.norm(r) / 2


def _drawn_back(search: Search, flat: np.ndarray, anchor: Vector) -> Point | None:
    """Go on while f does not rise. The first step is short, since x is most often a minimum."""
    point, share = search.point, 0.9
    lowest, way, noise = point, flat * (point.x - anchor), search.objective.noise(point)
    near = _SHORT * np.maximum(np.abs(anchor), search.accuracy.typical)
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
    return _if_lower(search, search.objective.at(x + _SHORT * held * (x0 - x)))


def _far_away(search: Search, unknowns: np.ndarray) -> Point | None:
    lowest, sizes = search.point, search.accuracy.sizes
    for group in unknowns if len(unknowns) <= _MOVED_ALONE else [unknowns]:
        for leap in _LEAPS:
            x = search.point.x.copy()
            x[group] += leap * sizes[group]
            trial = search.objective.at(search.domain.nearest(x))
            lowest = trial if trial.f < lowest.f else lowest
    return _if_lower(search, lowest)


def _if_lower(search: Search, trial: Point) -> Point | None:
    objective, point = search.objective, search.point
    is_lower = trial.f < point.f - objective.noise(point)
    return trial if is_lower and np.isfinite(objective.gradient(trial)).all() else None
