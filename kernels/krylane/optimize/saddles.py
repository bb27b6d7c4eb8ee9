"""Leaving a stationary point that is a saddle or a maximum."""

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.krylov.lanczos import subspaces
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.optimize.objective import FunctionOperator, Point, times
from krylane.optimize.search import Search

#: Two numbers that agree this closely are taken to be equal by symmetry, not by chance.
_TIED = 1e-7
#: The Lanczos steps that look for negative curvature: if that is asked for, and otherwise.
_THOROUGH, _QUICK = 50, 8
#: Lower curvature than this share of the highest is not the error of a difference.
_NEGATIVE = -1e-7
#: The step along it, in units of the unknowns' sizes, starts at the first and ends at the second.
_LONGEST, _SHORTEST = 0.7, 1e-8


def step_off_saddle(search: Search, *, always: bool = False) -> Point | None:
    """Return a lower point along a direction of negative curvature, if there is one.

    Descent ends at a saddle only if a symmetry holds it there, so unless it is `always` asked
    for, the search is made only where x shows one.
    """
    if search.is_convex:
        return None
    objective, point, sizes = search.objective, search.point, search.accuracy.sizes
    always |= search.moves == 0
    start = symmetry_breaking(search.start.x, point.x, sizes, always=always)
    if face := search.domain.face(point.x, search.residual):
        sizes = sizes * (face.free | ((search.gradient == 0) & (face.lower < face.upper)))
    if not (start := start * (sizes > 0)).any():
        return None
    # A matrix that is one step old spares assembling another, and f has the last word.
    H = search.hessian if isinstance(search.hessian, Csr) else objective.full_hessian(point)
    if (found := negative_curvature(H, start, sizes, always=always)) is None:
        return None
    (d, curvature), noise, t = found, objective.noise(point), _LONGEST
    d = -d if LOCAL.dot(search.gradient, d) > 0 else d
    while t > _SHORTEST and -curvature * t * t > noise:
        for way in (t, -t):
            trial = objective.at(search.domain.nearest(point.x + way * d))
            if trial.f < point.f - noise and np.isfinite(objective.gradient(trial)).all():
                return trial
        t /= 3
    return None


def symmetry_breaking(x0: Vector, x: Vector, sizes: Vector, *, always: bool = False) -> Vector:
    """Return a random direction in the unknowns that never moved, or that moved as one."""
    # Entries of one sign favour the smooth modes, which are the first to become unstable.
    random = np.random.default_rng(0).random(len(x))
    if always:
        return random
    order = np.argsort(np.abs(x))
    is_tie = (np.diff(np.abs(x[order])) <= _TIED * sizes[order[1:]]) & (
        np.diff(np.abs(x0[order])) == 0
    )
    suspect = np.abs(x - x0) <= _TIED * sizes
    suspect[order[1:][is_tie]] = suspect[order[:-1][is_tie]] = True
    return random * suspect


def negative_curvature(
    H: Operator, start: Vector, sizes: Vector, *, always: bool = False
) -> tuple[Vector, float] | None:
    """Return a direction as long as the unknowns are large, and the curvature along it."""
    scaled = FunctionOperator(len(sizes), lambda v: sizes * times(H, sizes * v))
    for subspace in subspaces(scaled, start, most=_THOROUGH if always else _QUICK):
        if (lowest := subspace.values[0]) < _NEGATIVE * abs(subspace.values[-1]):
            return sizes * subspace.vector(subspace.vectors[:, 0]), float(lowest)
    return None
