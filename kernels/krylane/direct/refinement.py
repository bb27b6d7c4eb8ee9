"""Iterative refinement, which repairs what rounding, single precision or unstable pivots lost."""

import math
from contextlib import closing
from enum import Enum, auto
from itertools import pairwise

import numpy as np

from krylane.core.driver import iterations_left
from krylane.core.space import LOCAL, Vector
from krylane.direct.base import Factorisation
from krylane.jit.direct import residuals
from krylane.jit.direct.layout import SPARE, Lines
from krylane.jit.direct.residuals import ERROR, GIVEN, LEFT, MEASURES, SQUARES, STRICT, Equations
from krylane.krylov.gmres import gmres
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.runtime import slices, threads

#: The componentwise backward error that counts as rounding, and the one that is accepted if it will
#: not fall.
_ROUNDING, _ACCEPTED = 4e-15, 1e-13
#: The relative error of x below which a further step is not worth its time.
_ACCURATE = 1e-13
#: If rounding leaves more than this share of b, then x may have blown up, which a small backward
#: error does not show. It has, if a correction then changes it by the share `_UNSETTLED`.
_MOST_LEFT, _UNSETTLED = 1e-8, 1e-3
#: The corrections that are made at most. Each must halve the error.
_MOST_CORRECTIONS = 10
#: GMRES restarts after so many steps, shows its rate after so many, and aims this much lower than
#: is needed, since it minimises another norm.
_RESTART, _TRIAL_STEPS, _MARGIN = 20, 5, 10


class Outcome(Enum):
    SOLVED = auto()
    #: The backward error is small, but only because x is huge, and rounding decides its value.
    UNSETTLED = auto()
    FAILED = auto()


class _ScaledRows(Operator):
    def __init__(self, A: Csr, scales: Vector) -> None:
        self.shape, self.dtype, self._A, self._scales = A.shape, A.dtype, A, scales

    def apply(self, x: Vector, out: Vector) -> None:
        self._A.apply(x, out)
        out *= self._scales


class Refinement(Operator):
    """Solves with A, which is the factorised matrix or its transpose.

    Residuals have twice the working precision, so a correction makes x itself more accurate. With
    `polish` there is one even if the backward error is small without it. As an operator, this is
    the inverse of A with its rows scaled.
    """

    def __init__(self, A: Csr, factors: Factorisation, transposed: bool, *, polish: bool) -> None:
        self.shape, self.dtype = A.shape, A.dtype
        self._A, self._factors, self._transposed, self._polish = A, factors, transposed, polish
        self._rows, self._columns = factors.scales[::-1] if transposed else factors.scales

    def apply(self, x: Vector, out: Vector) -> None:
        slices.pause("substitution", 0.0)
        self._factors.solve(x / self._rows, out, self._transposed)

    def solve(self, b: Vector, x: Vector, rtol: float, steps: int) -> Outcome:
        """Reach the backward error `rtol`. Factors of another matrix get `steps` of GMRES."""
        factors, r = self._factors, np.empty_like(b)
        factors.solve(b, x, self._transposed)
        # The estimated relative error of x, and the sizes of the last two corrections beside x.
        wrong, change, earlier = math.inf if self._polish else 0.0, 1.0, math.inf
        before, is_settled, is_doubted = np.full(MEASURES, math.inf), True, False
        for done in range(_MOST_CORRECTIONS + 1):
            peak, now = (each[..., 0] for each in self._measure(b, x, r))
            if math.isnan(now[SQUARES]):
                return Outcome.FAILED
            if not is_doubted and now[LEFT] > max(_MOST_LEFT, rtol) * now[GIVEN]:
                is_doubted, wrong, rtol = True, math.inf, 0.0
            is_stable = now[ERROR] <= max(rtol, _ROUNDING)
            # Tiny rows need not be solved to their own rounding, but are while that gains.
            has_tiny_rows = not rtol and _ACCEPTED < now[STRICT] < before[STRICT] / 2
            is_gaining = now[ERROR] < before[ERROR] / 2 or change < earlier / 2
            is_wanted = has_tiny_rows or (is_gaining and (wrong > _ACCURATE or not is_stable))
            if not (is_wanted and now[STRICT] and steps > 0 and done < _MOST_CORRECTIONS):
                break
            steps = self._correct(r, max(rtol, _ROUNDING) / max(now[ERROR], rtol, _ROUNDING), steps)
            earlier, change = change, self._peaks(r)[0] / (peak or math.inf)
            is_settled &= not (is_stable and is_doubted) or change < _UNSETTLED
            if is_stable and not change < max(earlier / 2, _ACCURATE):
                break
            x += r
            before, wrong = now, change**2 / (earlier or 1.0) if wrong else 0.0
            if is_stable and wrong <= _ACCURATE and not has_tiny_rows:
                break
        if now[ERROR] > max(rtol, _ACCEPTED):
            return Outcome.FAILED
        is_settled &= change < _UNSETTLED or not now[STRICT]
        # A replaced pivot keeps corrections small, however large x has grown along its direction.
        is_settled &= not (factors.perturbed and now[LEFT] > _UNSETTLED * now[GIVEN])
        # So does an x so large that its rounding alone leaves more than b.
        is_settled &= now[LEFT] <= now[GIVEN]
        is_blown_up = is_doubted and not is_settled and now[LEFT] > _MOST_LEFT * now[GIVEN]
        return Outcome.UNSETTLED if is_blown_up else Outcome.SOLVED

    def solve_block(self, B: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Return the columns' residual norms, or NaN for those that need the care of `solve`."""
        self._factors.solve_block(B, X, self._transposed)
        R = np.empty_like(B) if self._polish else None
        peaks, measures = self._measure(B, X, R)
        is_doubted = measures[LEFT] > _MOST_LEFT * measures[GIVEN]
        wrong, change = np.where(is_doubted | self._polish, math.inf, 0.0), np.ones(B.shape[1])
        is_active = (measures[ERROR] > _ROUNDING) | (measures[STRICT] > _ACCEPTED)
        is_active |= wrong > _ACCURATE
        for _ in range(_MOST_CORRECTIONS):
            if not is_active.any():
                break
            if R is None:
                self._measure(B, X, R := np.empty_like(B))
            self._factors.solve_block(R, R, self._transposed)
            earlier, change = change, self._peaks(R) / np.where(peaks > 0, peaks, math.inf)
            wrong = np.where(is_active, change**2 / np.where(earlier > 0, earlier, 1.0), wrong)
            wrong[is_active & ~(change < _UNSETTLED)] = math.inf
            is_active &= wrong < math.inf
            X += R
            peaks, measures = self._measure(B, X, R)
            is_active &= (measures[ERROR] > _ROUNDING) | (wrong > _ACCURATE)
            is_active &= change < earlier / 2
        is_solved = (measures[ERROR] <= _ACCEPTED) & (wrong <= _ACCURATE)
        return np.where(is_solved, np.sqrt(measures[SQUARES]), np.nan)

    def residual_norms(self, B: np.ndarray, X: np.ndarray) -> Vector:
        return np.sqrt(self._measure(B, X, None)[1][SQUARES])

    def _correct(self, r: Vector, reduction: float, steps: int) -> int:
        """Overwrite r by its correction; return GMRES's steps left, or none if too few are."""
        if not (self._factors.is_single or self._factors.perturbed):
            slices.pause("substitution", 0.0)
            self._factors.solve(r, r, self._transposed)
            return steps
        reduction /= _MARGIN
        scaled, history = r * self._rows, [1.0]
        unit, r[:] = LOCAL.norm(scaled), 0
        A = _ScaledRows(self._A, self._rows)
        with closing(
            gmres(A, self, r, LOCAL.scale(1 / unit, scaled, scaled), restart=_RESTART)
        ) as run:
            for step in run:
                history.append(step[0])
                steps -= 1
                if history[-1] <= reduction or steps <= 0:
                    break
                needed = iterations_left(history, reduction)
                if len(history) > _TRIAL_STEPS and (needed is None or needed > 2 * steps):
                    steps = 0
                    break
        r *= unit
        return steps

    def _peaks(self, X: np.ndarray) -> Vector:
        """Return the largest entry of a vector, or of each column, in the scaled unknowns."""
        X = X.reshape(len(X), -1)
        ranges = list(pairwise(threads.split(len(X), X.size)))
        out = np.zeros((len(ranges), X.shape[1] + SPARE))
        calls = [(*ends, X, self._columns, own) for ends, own in zip(ranges, out, strict=True)]
        threads.run_each(residuals.peaks, calls)
        return out.max(axis=0)[:-SPARE]

    def _measure(
        self, B: np.ndarray, X: np.ndarray, R: np.ndarray | None
    ) -> tuple[Vector, np.ndarray]:
        """Return the peaks of X and the rows of `residuals`' measures, and fill R if given."""
        A, count, peaks = self._A, B.size // len(B), self._peaks(X)
        ranges = list(pairwise(threads.split_rows(A.indptr, 2 * count)))
        parts = np.zeros((len(ranges), SPARE, count))  # the last rows keep threads apart
        lines, calls = Lines(*A.arrays, self._rows, self._columns), []
        for ends, part in zip(ranges, parts, strict=True):
            out = np.empty((1, count + SPARE), B.dtype) if R is None else R
            carries = [np.empty(count + SPARE, B.dtype)] if B.ndim == 2 else []
            calls.append((*ends, lines, Equations(B, X, out, peaks), part, *carries))
        threads.run_each(residuals.residual if B.ndim == 1 else residuals.block_residual, calls)
        measures = parts[:, :MEASURES].max(axis=0)
        measures[SQUARES] = parts[:, SQUARES].sum(axis=0)
        return peaks, measures
