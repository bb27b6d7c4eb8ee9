"""Diagonal preconditioners."""

import numpy as np

from krylane.analysis.properties import MatrixProperties, Properties
from krylane.operators.scaling import Diagonal
from krylane.preconditioners.hints import Hints


class Jacobi(Diagonal):
    """Division by a diagonal. Where that is zero, the largest entry stands in."""

    def __init__(self, diagonal: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            inverse = 1 / diagonal
        if not (usable := np.isfinite(inverse)).all():
            inverse[~usable] = 1 / np.abs(diagonal).max() if usable.any() else 1.0
        super().__init__(inverse)
        self.inverse = inverse


def build(A: Properties, hints: Hints) -> Jacobi:
    return Jacobi(_safe_diagonal(A, positive=hints.positive))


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
