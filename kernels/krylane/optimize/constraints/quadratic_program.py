"""Quadratic programmes, by a primal-dual active-set method and a primal-dual interior-point one.

Minimise g·d + ½ d·H d + ν Σ (violation of h + J d) for d within bounds. The penalty ν bounds the
multipliers λ, so w = (d, λ) lies in a box, and the programme is solved where each entry of

    F(w) = (g + H d − Jᵀλ, h + J d)

is zero, or positive with w at its lower bound, or negative at its upper one.
"""

from typing import NamedTuple

import numpy as np

from krylane.core.driver import Driver
from krylane.core.space import LOCAL, Vector
from krylane.optimize.constraints.kkt_matrix import KktMatrix

#: Added to the diagonal, which is of order one, lest dependent constraints make it singular.
_REGULARISATION = 1e-13
_ACTIVE_SETS = 12
_INTERIOR_ITERATIONS = 80
#: An unfinished iterate serves if no more than this share of the first residuals is left.
_FEASIBLE = 1e-6


class Solution(NamedTuple):
    w: Vector
    #: −1 or 1 where w is held at its lower or upper bound, and 0 where it is free.
    sides: np.ndarray


class QuadraticProgram:
    """`matrix` holds H and J, with entries of order one, and `constant` is (g, h)."""

    def __init__(
        self,
        matrix: KktMatrix,
        n: int,
        constant: Vector,
        lower: Vector,
        upper: Vector,
        driver: Driver,
    ) -> None:
        self._matrix, self._constant, self._driver = matrix, constant, driver
        self._lower, self._upper = lower, upper
        #: Turning the sign of λ makes the derivative of F symmetric.
        self._signs = np.where(np.arange(len(constant)) < n, 1.0, -1.0)

    def solve(self, guess: np.ndarray) -> Solution | None:
        """`guess` gives the sides to try first. There is no solution if H is not convex enough."""
        return (
            self._by_active_sets(guess, np.zeros(len(guess)), _ACTIVE_SETS)
            or self._by_interior_points()
        )

    def _F(self, w: Vector) -> Vector:
        return self._constant + self._matrix.K @ (self._signs * w)

    def _factor(self, diagonal: Vector | float, free: np.ndarray) -> bool:
        return self._matrix.factor(self._signs * (diagonal + _REGULARISATION), free)

    def _solve(self, b: Vector) -> Vector:
        """Solve (F′ + diagonal) v = b."""
        return self._signs * self._matrix.solve(b)

    def _by_active_sets(self, sides: np.ndarray, w: Vector, most: int) -> Solution | None:
        """Hintermüller, Ito and Kunisch (2002). It is exact and quick, but may cycle."""
        lower, upper = self._lower, self._upper
        seen: set[bytes] = set()
        sides = np.where(lower == upper, -1, sides * np.isfinite(np.where(sides < 0, lower, upper)))
        magnitudes = abs(self._matrix.K)
        while (
            len(seen) < most and sides.tobytes() not in seen and not self._driver.is_interrupted()
        ):
            seen.add(sides.tobytes())
            if not self._factor(0.0, free := sides == 0):
                break
            new = np.where(free, w, np.where(sides < 0, lower, upper))
            for _ in range(2):  # the second pass undoes the regularisation
                new -= free * self._solve(free * self._F(new))
            F, size = self._F(new), np.abs(new[self._signs > 0]).max()
            rounding = 1e-13 * (magnitudes @ np.abs(new) + np.abs(self._constant)) + 1e-11 * size
            crossed = (new > upper + 1e-11 * size).astype(int) - (new < lower - 1e-11 * size)
            released = (sides * F > rounding) & (lower < upper)
            if not (crossed.any() or released.any()):
                is_solved = (np.abs(F[free]) <= 1e3 * rounding[free] + 1e-14).all()
                return Solution(np.clip(new, lower, upper), sides) if is_solved else None
            sides = np.where(free, crossed, sides * ~released)
            if (self._signs * sides < 0)[crossed > 0].any():  # those held are inconsistent
                break
        return None

    def _by_interior_points(self) -> Solution | None:
        """Mehrotra (1992). Near its end, the active set is tried for an exact solution."""
        free = self._lower < self._upper
        below, above = (
            np.flatnonzero(free & np.isfinite(side)) for side in (self._lower, self._upper)
        )
        # One entry for each finite bound: its place in w, and the direction away from it.
        at, away = np.r_[below, above], np.r_[np.ones(len(below)), -np.ones(len(above))]
        margin = np.minimum(1.0, (self._upper - self._lower) / 2)
        w = np.clip(0.0, self._lower + margin, self._upper - margin)
        gaps = away * (w[at] - np.r_[self._lower[below], self._upper[above]])
        z, size = max(1.0, np.abs(self._F(w)).max()) / np.maximum(gaps, 1.0), len(w)
        next_trial, solution, left = 1e-6, None, 1.0
        for _ in range(_INTERIOR_ITERATIONS):
            mu, F = LOCAL.dot(gaps, z) / max(len(at), 1), self._F(w)
            if not self._factor(np.bincount(at, z / gaps, size), free):
                return solution if left <= _FEASIBLE else None
            wanted = np.zeros(len(at))  # the products of gaps and z
            for corrects in (False, True):
                dw = free * self._solve(free * (np.bincount(at, away * wanted / gaps, size) - F))
                d_gaps = away * dw[at]
                dz = (wanted - z * d_gaps) / gaps - z
                t = 1 / max(1.0, -np.r_[d_gaps / gaps, dz / z].min(initial=0.0))
                if not corrects:
                    reached = LOCAL.dot(gaps + t * d_gaps, z + t * dz) / max(len(at), 1)
                    wanted = reached * np.divide(reached, mu) ** 2 - t * d_gaps * dz
            if not np.isfinite(dw).all():
                return solution
            t *= 0.995
            shrinks = d_gaps / gaps < dz / z  # Tapia's indicator, which needs no units
            w, gaps, z, left = w + t * dw, gaps + t * d_gaps, z + t * dz, (1 - t) * left
            sides = np.where(
                free, np.bincount(at, -away * (shrinks & (gaps < 1e3 * z)), size), -1
            ).astype(int)
            solution = Solution(np.clip(w, self._lower, self._upper), sides)
            if mu <= next_trial and left <= 1e-3:
                if exact := self._by_active_sets(sides, w, 2):
                    return exact
                next_trial = mu / 1e3
            if (mu <= 1e-20 and left <= 1e-12) or self._driver.is_interrupted():
                break
        return solution
