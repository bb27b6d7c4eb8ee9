"""Multiples of an operator, and of each entry of a vector."""

from typing import Any

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.jit import vector
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.structured import Scaled, Structured


def scaled(A: Operator, factor: float) -> Operator:
    """Return factor · A."""
    if factor == 1:
        return A
    if isinstance(A, Structured):
        return Scaled(factor, A)
    return A.with_values(A.data * factor) if isinstance(A, Csr) else _Scaled(A, factor)


class _Scaled(Operator):
    def __init__(self, A: Operator, factor: float) -> None:
        self.A, self.factor = A, factor
        self.shape, self.dtype, self.varies = A.shape, A.dtype, A.varies

    def apply(self, x: Vector, out: Vector) -> None:
        self.A.apply(x, out)
        LOCAL.scale(self.factor, out, out)

    def apply_block(self, X: np.ndarray, out: np.ndarray) -> None:
        self.A.apply_block(X, out)
        out *= self.factor

    def diagonal(self) -> np.ndarray | None:
        diagonal = self.A.diagonal()
        return None if diagonal is None else self.factor * diagonal


class RowScaling(Operator):
    def __init__(self, values: np.ndarray) -> None:
        self.shape, self.dtype, self.values = (len(values), len(values)), values.dtype, values
        self.nbytes = values.nbytes

    def apply(self, x: Vector, out: Vector) -> None:
        self.apply_dot(x, out)

    def apply_block(self, X: np.ndarray, out: np.ndarray) -> None:
        np.multiply(self.values[:, None], X, out=out)

    def apply_dot(self, x: Vector, out: Vector) -> Any:
        return LOCAL.run(vector.multiply, len(x), self.values, x, 0.0, out)
