"""Minimising g·d + ½ d·H d within a box, for a large sparse H, by a few linear solves.

Primal-dual active sets (Hintermüller, Ito and Kunisch, 2002) are quick from a good guess, but on
a mesh they free one layer of unknowns at a time. Interior points supply that guess.
"""

from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.core.space import LOCAL, Vector
from krylane.optimize.domains import Face
from krylane.optimize.steps.approximation import submatrix
from krylane.optimize.steps.interior_points import Program, Start, interior_points

#: Solves with a matrix, or with the last one for None: (A, b, rtol).
Solve = Callable[[Any, Vector, float], Vector]

_ACTIVE_SETS, _INTERIOR_ITERATIONS = 12, 40
#: An active set has all but settled if this many unknowns, or this share of all, change sides.
_FEW_CHANGES, _SMALL_SHARE = 20, 1e-3
#: It is a poor guess if this share of all change, or if the changes do not fall by this factor.
_LARGE_SHARE, _SLOW = 0.02, 0.8
#: The rtol of a solve that only has to find the active set.
_ROUGH = 1e-2
#: Interior points start this share of the unconstrained step away from the bounds.
_MARGIN = 0.1


class Indefinite(Exception):
    """The matrix has shown negative curvature."""


def step_in_box(solve: Solve, H: sp.csr_array, g: Vector, face: Face, rtol: float) -> Vector:
    """Return a step whose projected residual has fallen by rtol, or else the lowest one found."""
    least, most, diagonal = face.least, face.most, H.diagonal()
    sides = np.where(face.free, 0, np.where(least >= 0, -1, 1))
    target, many = rtol * LOCAL.norm(g * face.free), max(_FEW_CHANGES, _SMALL_SHARE * len(g))
    d = best = np.zeros_like(g)
    lowest, changes, has_guess = 0.0, len(g), False
    for _ in range(_ACTIVE_SETS):
        free, d = sides == 0, np.where(sides < 0, least, np.where(sides > 0, most, d))
        if (norm := LOCAL.norm(r := -(g + H @ d)[free])) > target:
            # While the active set still changes much, a rough solve shows as much as a fine one.
            share = _ROUGH if changes > many and not has_guess else max(target / norm, rtol * rtol)
            d[free] += solve(H if free.all() else submatrix(H, free), r, share)
        inside = np.clip(d, least, most)
        force = g + H @ inside
        if (value := LOCAL.dot(g + force, inside) / 2) < lowest:
            best, lowest = inside, value
        held = ((inside <= least) & (force > 0)) | ((inside >= most) & (force < 0))
        if LOCAL.norm(force * ~held) <= 2 * target:
            return inside
        wanted = d - (g + H @ d) * ~free / diagonal
        new = np.where(wanted <= least, -1, np.where(wanted >= most, 1, 0))
        before, changes, sides = changes, int(np.count_nonzero(new != sides)), new
        is_slow = changes > _LARGE_SHARE * len(g) or (changes > many and changes > _SLOW * before)
        if is_slow and changes > _FEW_CHANGES and not has_guess:
            d, sides = _guess(solve, H, g, face, float(np.abs(d).max()), many)
            has_guess = True
    return best


def _guess(
    solve: Solve, H: sp.csr_array, g: Vector, face: Face, length: float, many: float
) -> tuple[Vector, np.ndarray]:
    """Follow interior points until the set of active bounds has all but settled."""
    d, sides = np.zeros_like(g), np.full(len(g), -1)
    if not (free := face.least < face.most).all():
        H, g = submatrix(H, free), g[free]
    program = Program(H, g, sp.csr_array((0, len(g))), face.least[free], face.most[free])
    margin = _MARGIN * length
    start = Start(d[free], margin, margin * float(np.abs(g).mean()))
    last = None
    for iterate in islice(
        interior_points(program, _Shifted(solve, H), start), _INTERIOR_ITERATIONS
    ):
        d[free], sides[free] = iterate.x, iterate.sides
        if last is not None and iterate.left < _ROUGH and (last != iterate.sides).sum() <= many:
            break
        last = iterate.sides
    return d, sides


class _Shifted:
    """H plus a diagonal."""

    def __init__(self, solve: Solve, H: sp.csr_array) -> None:
        self._solve, self._H = solve, H
        self._new: sp.csr_array | None = None

    def factor(self, diagonal: Vector) -> bool:
        self._new = self._H + sp.diags_array(diagonal)
        return True

    def solve(self, b: Vector) -> Vector:
        A, self._new = self._new, None
        return self._solve(A, b, _ROUGH)
