"""Approximate minimisers of the model v·d + ½ d·H d, by CG, freely or on a face of a box."""

import math
from collections.abc import Callable

import numpy as np

from krylane.core.space import LOCAL, Vector, power_of_two
from krylane.krylov.cg import cg
from krylane.operators.base import Operator
from krylane.optimize.domains import Face
from krylane.optimize.objective import FunctionOperator, times
from krylane.optimize.search import Search

_FACES = 20


def truncated_cg(
    search: Search,
    H: Operator,
    M: Operator | None,
    r: Vector,
    forcing: float,
    radius: float = math.inf,
) -> tuple[Vector, Vector]:
    """Solve H d = r until the residual has fallen by `forcing`; return d and that residual.

    It ends sooner at negative curvature, where d may still be zero, or if the user interrupts.
    """
    unit, scale = power_of_two(LOCAL.norm(r)), search.objective.scale
    d, r = np.zeros_like(r), r / unit
    size = size_under(M)
    target, ample = forcing * size(r), search.tolerance / unit / 2
    steps = cg(H, M, d, r, radius=radius / unit)
    for _, (norm, _) in zip(range(max(50, 5 * len(r))), steps, strict=False):
        enough = (norm if scale is None else LOCAL.norm(r / scale)) <= ample
        if enough or (norm if M is None else size(r)) <= target or search.driver.limit_reached():
            break
    return unit * d, unit * r


def size_under(M: Operator | None) -> Callable[[Vector], float]:
    """Return the norm that M defines, in which the units of the unknowns do not matter."""
    if M is None:
        return LOCAL.norm
    return lambda r: math.sqrt(abs(M.apply_dot(r, np.empty_like(r))))


def step_on_face(
    search: Search, face: Face, H: Operator, M: Operator | None, forcing: float
) -> Vector:
    """Run CG on the free unknowns, hold those that meet an edge, and repeat (Lin and Moré, 1999).

    The model falls at each stage, so the step leads downhill.
    """
    d, r, free = np.zeros_like(search.residual), -search.residual, face.free
    size = size_under(M)
    target = forcing * size(r)
    for _ in range(_FACES):
        remaining = size(free * r)
        if not remaining > target:
            break
        confined = M and restricted(M, free)
        w, _ = truncated_cg(search, restricted(H, free), confined, free * r, target / remaining)
        reach = face.reach(w, d)
        if reach.min() >= 1:
            return np.clip(d + w, face.least, face.most)
        t, d, r = _projected_search(face, H, d, r, w, reach)
        if search.driver.limit_reached() or not (reach <= t).any():
            break
        free = free & (reach > t)
    return d


def restricted(A: Operator, free: np.ndarray) -> Operator:
    """Return A on the free unknowns, for vectors that are zero at the others."""
    return FunctionOperator(len(free), lambda v: free * times(A, v))


def _projected_search(
    face: Face, H: Operator, d: Vector, r: Vector, w: Vector, reach: Vector
) -> tuple[float, Vector, Vector]:
    """Go from d along w, bent by the edges, as far as lowers the model; return t, d and r."""
    first = min(1.0, float(reach[reach > 0].min(initial=1.0)))
    edge = np.where(w > 0, face.most, face.least)
    for t in [t for t in (1.0, 0.5, 0.2, 0.05, 0.01, 1e-3) if t > first] + [first]:
        end = np.where(reach <= t, edge, np.clip(d + t * w, face.least, face.most))
        s = end - d
        if (gain := LOCAL.dot(r, s)) > 0 and LOCAL.dot(s, Hs := times(H, s)) <= 1.9 * gain:
            return t, end, r - Hs
    return 0.0, d, r
