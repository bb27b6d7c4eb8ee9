"""Mehrotra's primal-dual interior-point method (1992), for a convex quadratic programme."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from krylane.core.space import LOCAL, Vector

#: The share of the way to the boundary that a step goes, at least.
_TO_BOUNDARY = 0.99


class Program(NamedTuple):
    """Minimise c·x + ½ x·H x, with lower ≤ (x, A x) ≤ upper. Only A's rows may be equalities."""

    H: Any
    c: Vector
    A: sp.csr_array
    lower: Vector
    upper: Vector


class Start(NamedTuple):
    """x need not be feasible. Slacks start at `margin` or more, with products of `mu`."""

    x: Vector
    margin: float
    mu: float


class Iterate(NamedTuple):
    x: Vector
    #: For each entry of (x, A x): its multiplier, and −1, 1 or 0 for the limit that it nears.
    multipliers: Vector
    sides: np.ndarray
    #: The mean product of slack and multiplier, and the share of the first residuals that is left.
    mu: float
    left: float


class KktSolver(Protocol):
    """Solves with [H, Aᵀ; A, 0] plus a diagonal."""

    def factor(self, diagonal: Vector) -> bool: ...

    def solve(self, b: Vector) -> Vector: ...


def interior_points(program: Program, kkt: KktSolver, start: Start) -> Iterator[Iterate]:
    """Yield iterates for as long as they can be computed."""
    H, c, A, lower, upper = program
    n, size, At, is_equality = len(c), len(lower), A.T, lower == upper
    below, above = (np.flatnonzero(np.isfinite(side) & ~is_equality) for side in (lower, upper))
    # One entry for each finite limit: its place, the direction away from it, and its value.
    at, away = np.r_[below, above], np.r_[np.ones(len(below)), -np.ones(len(above))]
    limits, equalities, count = np.r_[lower[below], upper[above]], is_equality[n:], max(len(at), 1)
    x, y, left = start.x, np.zeros(size), 1.0
    s = np.maximum(away * (np.r_[x, A @ x][at] - limits), 0.0) + start.margin
    z = start.mu / s

    def summed(values: Vector) -> Vector:
        return np.bincount(at, values, size).astype(float, copy=False)

    while True:
        w, forces = np.concatenate([x, A @ x]), y + summed(away * z)
        dual, primal = H @ x + c - forces[:n] - At @ forces[n:], away * (w[at] - limits) - s
        mu, stiffness = LOCAL.dot(s, z) / count, summed(z / s)
        compliance = np.where(equalities, 0.0, 1 / stiffness[n:])
        if not kkt.factor(np.concatenate([stiffness[:n], -compliance])):
            return
        wanted = np.zeros(len(at))  # the products of s and z
        for is_predictor in (True, False) if len(at) else (False,):
            pull = summed(away * ((wanted - z * primal) / s - z))
            rows = np.where(equalities, lower[n:] - w[n:], pull[n:] * compliance)
            dx, v = np.split(kkt.solve(np.concatenate([pull[:n] - dual, rows])), [n])
            # A row's change is taken from the solve, as A dx loses it where the row is active.
            ds = away * np.concatenate([dx, rows + compliance * v])[at] + primal
            dz = (wanted - z * ds) / s - z
            reach = -min((ds / s).min(initial=0.0), (dz / z).min(initial=0.0))
            if is_predictor:
                t = 1 / max(1.0, reach)
                reached = LOCAL.dot(s + t * ds, z + t * dz) / count
                wanted = reached * (reached / mu) ** 2 - t * ds * dz
        if not (np.isfinite(dx).all() and np.isfinite(reach)):
            return
        t = 1 / max(1.0, reach / _TO_BOUNDARY)
        shrinks = ds / s < dz / z  # Tapia's indicator, which needs no units
        x, s, z, left = x + t * dx, s + t * ds, z + t * dz, (1 - t) * left
        y[n:] -= t * v * equalities
        sides = np.where(is_equality, -1, summed(-away * (shrinks & (ds < -s / 2)))).astype(int)
        yield Iterate(x, y + summed(away * z), sides, LOCAL.dot(s, z) / count, left)
