"""Diagonal preconditioners."""

from typing import Any

import numpy as np

from krylane.jit import vector
from krylane.operators.base import Operator
from krylane.space import LOCAL


class Jacobi(Operator):
    """Division by a diagonal. Where that is zero, the largest entry stands in."""

    def __init__(self, diagonal: np.ndarray) -> None:
        self.shape, self.dtype = (len(diagonal), len(diagonal)), diagonal.dtype
        with np.errstate(all="ignore"):
            self.inverse = 1 / diagonal
        if not (usable := np.isfinite(self.inverse)).all():
            self.inverse[~usable] = 1 / np.abs(diagonal).max() if usable.any() else 1.0

    @property
    def nbytes(self) -> int:
        return self.inverse.nbytes

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        self.apply_dot(x, out)

    def apply_dot(self, x: np.ndarray, out: np.ndarray) -> Any:
        return LOCAL.run(vector.multiply, len(x), self.inverse, x, out)
