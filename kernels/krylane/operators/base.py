"""What a method needs of a matrix or a preconditioner."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np


class Operator(ABC):
    """A linear map that writes its products into canonical vectors: see `krylane.inputs.checks`.

    x and `out` are distinct and have the same type, which is complex if the operator is. A block
    is a C-contiguous array whose columns are such vectors.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    #: Whether products are inexact enough, as in single precision, to need a flexible method.
    varies = False

    @abstractmethod
    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = A x"""

    def apply_adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        """out = Aᴴ y"""
        raise NotImplementedError(f"{type(self).__name__} has no adjoint")

    def apply_block(self, X: np.ndarray, out: np.ndarray) -> None:
        """out = A X"""
        by_columns(self.apply, X, out)

    def apply_adjoint_block(self, Y: np.ndarray, out: np.ndarray) -> None:
        """out = Aᴴ Y"""
        by_columns(self.apply_adjoint, Y, out)

    def apply_dot(self, x: np.ndarray, out: np.ndarray) -> Any:
        """out = A x; returns this process's share of x · out, for `Space.total`."""
        from krylane.core.space import LOCAL  # loads Numba, which describing an operator must not

        self.apply(x, out)
        return LOCAL.dot(x, out)

    def diagonal(self) -> np.ndarray | None:
        """Return the diagonal where that is cheap."""
        return None

    def column_squares(self, weights: np.ndarray) -> np.ndarray | None:
        """Return Σᵢ weightsᵢ |Aᵢⱼ|² for each column j where that is cheap."""
        return None


def by_columns(
    product: Callable[[np.ndarray, np.ndarray], None], X: np.ndarray, out: np.ndarray
) -> None:
    """Apply a product of one vector to each column of a block."""
    image = np.empty(len(out), out.dtype)
    for k in range(X.shape[1]):
        product(np.ascontiguousarray(X[:, k]), image)
        out[:, k] = image
