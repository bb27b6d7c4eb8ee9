"""Diagonal and low-rank matrices."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from krylane.errors import InputError
from krylane.inputs.checks import as_array, as_vector
from krylane.operators.structured import Structured, Vector, local_space


@dataclass(frozen=True, eq=False)
class Diagonal(Structured):
    """A diagonal matrix.

    Parameters
    ----------
    values : array_like, shape (n,)
        The diagonal, which is copied.

    Raises
    ------
    InputError
        If `values` is not a vector of finite numbers.

    Examples
    --------
    >>> from krylane.operators import Diagonal
    >>> Diagonal([1, 2, 3]) @ [1, 1, 1]
    array([1., 2., 3.])
    """

    values: Any

    def __post_init__(self) -> None:
        values = as_vector("values", self.values).copy()
        self._settle((len(values), len(values)), values, values=values)

    def apply(self, x: Vector, out: Vector) -> None:
        self.apply_dot(x, out)

    def apply_dot(self, x: Vector, out: Vector) -> Any:
        from krylane.jit.vector import multiply

        return local_space().run(multiply, len(x), self.values, x, 0.0, out)

    def apply_adjoint(self, y: Vector, out: Vector) -> None:
        np.multiply(self.values.conj(), y, out=out)

    def apply_block(self, X: np.ndarray, out: np.ndarray) -> None:
        np.multiply(self.values[:, None], X, out=out)

    def apply_adjoint_block(self, Y: np.ndarray, out: np.ndarray) -> None:
        np.multiply(self.values.conj()[:, None], Y, out=out)

    def diagonal(self) -> Vector:
        return self.values


@dataclass(frozen=True, eq=False)
class LowRank(Structured):
    """The matrix U Vᴴ, for arrays of a few columns.

    Parameters
    ----------
    U : array_like, shape (m, k) or (m,)
    V : array_like, shape (n, k) or (n,), optional
        U itself by default.

    Raises
    ------
    InputError
        If U and V differ in their number of columns.

    Examples
    --------
    >>> from krylane.operators import LowRank
    >>> LowRank([1, 2]).toarray()
    array([[1., 2.],
           [2., 4.]])
    """

    U: Any
    V: Any = None

    def __post_init__(self) -> None:
        given = (("U", self.U), ("V", self.U if self.V is None else self.V))
        U, V = (as_array(name, value) for name, value in given)
        U, V = (np.array(each[:, None] if each.ndim == 1 else each, order="F") for each in (U, V))
        if not (U.ndim == V.ndim == 2 and U.shape[1] == V.shape[1]):
            raise InputError(f"U and V have shapes {U.shape} and {V.shape}, but need equal columns")
        self._settle((len(U), len(V)), U, V, U=U, V=V)

    def apply(self, x: Vector, out: Vector) -> None:
        out[:] = 0
        local_space().accumulate(local_space().project(self.V.T, x), self.U.T, out)

    def apply_adjoint(self, y: Vector, out: Vector) -> None:
        out[:] = 0
        local_space().accumulate(local_space().project(self.U.T, y), self.V.T, out)

    def apply_block(self, X: np.ndarray, out: np.ndarray) -> None:
        np.matmul(self.U, self.V.conj().T @ X, out=out)

    def apply_adjoint_block(self, Y: np.ndarray, out: np.ndarray) -> None:
        np.matmul(self.V, self.U.conj().T @ Y, out=out)

    def diagonal(self) -> Vector:
        n = min(self.shape)
        return np.einsum("ij,ij->i", self.U[:n], self.V[:n].conj())
