"""Diagonal preconditioners."""

from typing import Any

import numpy as np

from krylane.analysis.properties import SMOOTH_CONSTANTS, MatrixProperties, Properties
from krylane.core.space import LOCAL, Space, Vector
from krylane.jit import vector
from krylane.operators.scaling import RowScaling
from krylane.preconditioners.hints import Hints
from krylane.registry import recipes

#: Below this share of the trace, the constants' energy is lost in rounding.
_LEAST_ENERGY = 1e-11


class Jacobi(RowScaling):
    """Division by a diagonal. Where that is zero, the largest entry stands in."""

    def __init__(self, diagonal: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            inverse = 1 / diagonal
        if not (usable := np.isfinite(inverse)).all():
            inverse[~usable] = 1 / np.abs(diagonal).max() if usable.any() else 1.0
        super().__init__(inverse)
        self.inverse = inverse


class JacobiWithConstants(RowScaling):
    """Adds the exact solve on the constants (Nicolaides, 1987), whose `energy` is 1ᵀA 1.

    In a network's Laplacian they are the one smooth error, and cost CG a third of its iterations.
    """

    def __init__(self, inner: RowScaling, energy: float, space: Space) -> None:
        super().__init__(inner.values)
        self._energy, self._space = energy, space

    def apply_block(self, X: np.ndarray, out: np.ndarray) -> None:
        super().apply_block(X, out)
        out += self._space.total(X.sum(axis=0)) / self._energy

    def apply_dot(self, x: Vector, out: Vector) -> Any:
        constant = self._space.run(vector.add_up, len(x), x) / self._energy
        return LOCAL.run(vector.multiply, len(x), self.values, x, constant, out)


def build(A: Properties, hints: Hints, recipe: recipes.Jacobi) -> Jacobi:
    return Jacobi(_safe_diagonal(A, positive=hints.positive))


def with_constants(A: Properties, hints: Hints, recipe: recipes.CoarseCorrection) -> RowScaling:
    M = build(A, hints, recipe.inner)
    if not hints.nullspace and A.constant_energy < SMOOTH_CONSTANTS:
        assert isinstance(A, MatrixProperties)
        energy, trace = A.space.total(np.array([A.A.data.sum().real, A.diagonal.sum().real]))
        if energy > _LEAST_ENERGY * trace:
            return JacobiWithConstants(M, energy, A.space)
    return M


def _safe_diagonal(properties: Properties, *, positive: bool) -> np.ndarray:
    """Return the diagonal with its zeros filled: by the Schur complement's, or the row's size."""
    diagonal = properties.diagonal
    assert diagonal is not None
    if properties.symmetric:
        diagonal = np.abs(diagonal) if positive else np.ascontiguousarray(diagonal.real)
    if not isinstance(properties, MatrixProperties) or not properties.zero:
        return diagonal
    filling = properties.row_sizes
    if properties.symmetric:
        with np.errstate(all="ignore"):
            schur = properties.A.column_squares(np.where(diagonal == 0, 0, 1 / np.abs(diagonal)))
        filling = np.where((schur > 0) & np.isfinite(schur), schur, filling)
    return np.where(diagonal == 0, filling, diagonal)
