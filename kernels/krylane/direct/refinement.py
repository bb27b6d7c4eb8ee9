"""Krylov steps that repair what single precision, perturbed pivots or their growth have lost."""

import math
from contextlib import closing
from itertools import pairwise

import numpy as np

from krylane.core.driver import iterations_left
from krylane.core.space import LOCAL, Vector
from krylane.direct.factors import Factors
from krylane.jit.direct import residuals
from krylane.krylov.gmres import gmres
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.runtime import slices, threads

#: The backward error that counts as rounding, and the one that is accepted if it will not fall.
#: It is ‖b − A x‖ / ‖ |A| |x| + |b| ‖, with the rows as they are or scaled, whichever is worse.
_ROUNDING, _ACCEPTED = 1e-15, 1e-13
#: A small backward error that leaves more than this share of b comes from an x that blew up.
_MOST_LEFT = 1e-4
_RESTART = 20


class _ScaledRows(Operator):
    def __init__(self, A: Csr, scales: Vector) -> None:
        self.shape, self.dtype, self._A, self._scales = A.shape, A.dtype, A, scales

    def apply(self, x: Vector, out: Vector) -> None:
        self._A.apply(x, out)
        out *= self._scales


class Refinement(Operator):
    """Solves with A, which is the factorised matrix or its transpose.

    As an operator, it is the inverse of A with its rows scaled.
    """

    def __init__(self, A: Csr, factors: Factors, transposed: bool) -> None:
        self.shape, self.dtype = A.shape, A.dtype
        self._A, self._factors, self._transposed = A, factors, transposed
        self._rows = factors.own_scales[transposed]

    def apply(self, x: Vector, out: Vector) -> None:
        slices.pause("substitution", 0.0)
        self._factors.solve(x / self._rows, out, self._transposed)

    def solve(self, b: Vector, x: Vector, rtol: float, steps: int) -> bool:
        """Say whether about `steps` substitutions reached `rtol`, or else the level of rounding."""
        self._factors.solve(b, x, self._transposed)
        size, r, previous = LOCAL.norm(b), np.empty_like(b), math.inf
        while True:
            (norm,), (error,) = self._residuals(b, x, r)
            if norm <= rtol * size:
                return True
            if not (_ROUNDING < error < previous / 2 and steps > 0):
                return bool(error <= _ACCEPTED and norm <= _MOST_LEFT * size)
            r *= self._rows
            d, unit, previous = np.zeros_like(x), LOCAL.norm(r), error
            reduction = max(_ROUNDING / error, rtol * size / norm) / 3
            steps = self._correct(d, LOCAL.scale(1 / unit, r, r), reduction, steps)
            LOCAL.update(unit, d, 1.0, x)

    def solve_block(self, B: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Return the columns' residual norms: NaN where a few steps do not reach rounding."""
        self._factors.solve_block(B, X, self._transposed)
        norms, errors = self._residuals(B, X, None)
        for _ in range(3):
            if not (errors > _ROUNDING).any():
                break
            self._residuals(B, X, R := np.empty_like(B))
            self._factors.solve_block(R, R, self._transposed)
            X += R
            previous, (norms, errors) = errors, self._residuals(B, X, None)
            if not (errors < previous / 2)[errors > _ROUNDING].any():
                break
        return np.where(errors <= _ACCEPTED, norms, np.nan)

    def _correct(self, d: Vector, r: Vector, reduction: float, steps: int) -> int:
        """Run GMRES from a unit r; return the steps left, or none if they will not suffice."""
        history = [1.0]
        with closing(gmres(_ScaledRows(self._A, self._rows), self, d, r, restart=_RESTART)) as run:
            for norm, _ in run:
                history.append(norm)
                steps -= 1
                if norm <= reduction:
                    break
                needed = iterations_left(history, reduction)
                if steps <= 0 or (len(history) > 5 and (needed is None or needed > 2 * steps)):
                    return 0
        return steps

    def _residuals(
        self, B: np.ndarray, X: np.ndarray, R: np.ndarray | None
    ) -> tuple[Vector, Vector]:
        """Return the residual norm and the backward error of a vector, or of each column."""
        A, count = self._A, B.size // len(B)
        bounds = threads.split_rows(A.indptr, count)
        squares = np.zeros((len(bounds) - 1, 16, count))  # the last rows keep threads apart
        given = (*A.arrays, self._rows, B, X)
        calls = [
            (*ends, *given, np.empty((1, count + 16), B.dtype) if R is None else R, sums)
            for ends, sums in zip(pairwise(bounds), squares, strict=True)
        ]
        threads.run_each(residuals.residual if B.ndim == 1 else residuals.block_residual, calls)
        norms = np.sqrt(squares[:, :4].sum(axis=0))
        return norms[0], (norms[:2] / np.where(norms[2:] > 0, norms[2:], 1.0)).max(axis=0)
