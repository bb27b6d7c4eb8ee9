"""Kronecker products and sums, applied along one axis of a grid at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from krylane.errors import InputError
from krylane.operators.base import Operator
from krylane.operators.elementary import Diagonal
from krylane.operators.products import applied
from krylane.operators.stencil import Stencil
from krylane.operators.structured import Composite, Vector
from krylane.runtime import threads

#: A matrix with this share of nonzero entries is multiplied faster as an array, by BLAS.
_DENSE_SHARE = 0.15

#: What acts along one axis: an array, or an operator.
Factor = np.ndarray | Operator


class _AlongAxes(Composite):
    @cached_property
    def _axes(self) -> list[Factor]:
        return [_fastest_form(part) for part in self._parts]


@dataclass(frozen=True, eq=False)
class Kronecker(_AlongAxes):
    """The Kronecker product factors[0] ⊗ factors[1] ⊗ …, as `numpy.kron` would assemble it.

    Parameters
    ----------
    factors : list of matrices or operators
        Each acts along its axis of a grid in C order.

    Raises
    ------
    InputError
        If there are no factors, or the product has too many rows or columns to index.

    Examples
    --------
    >>> from krylane.operators import Kronecker
    >>> Kronecker([[[1, 0], [0, 2]], [[0, 1], [1, 0]]]) @ [1, 2, 3, 4]
    array([2., 1., 8., 6.])
    """

    factors: tuple[Any, ...]

    def __post_init__(self) -> None:
        factors = self._checked("factors", self.factors)
        rows, columns = (math.prod(int(f.shape[axis]) for f in factors) for axis in (0, 1))
        self._settle((rows, columns), *factors, factors=factors)

    def _compose(self, adjoint: bool, x: Vector, out: Vector) -> None:
        along_axes(self._axes, adjoint, x, out)

    def diagonal(self) -> Vector | None:
        diagonals = self._diagonals()
        return diagonals and reduce(np.kron, diagonals)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class KroneckerSum(_AlongAxes):
    """The Kronecker sum terms[0] ⊗ I + I ⊗ terms[1], and so on for more terms.

    Parameters
    ----------
    terms : list of square matrices or operators
        Each acts along its axis of a grid in C order, so `scipy.sparse.kronsum(A, B)` is
        `KroneckerSum([B, A])`.

    Raises
    ------
    InputError
        If there are no terms, or one is not square.

    Examples
    --------
    >>> from krylane.operators import KroneckerSum, Stencil
    >>> line = Stencil([-1, 2, -1], (2,))
    >>> KroneckerSum([line, line]) @ [1, 0, 0, 0]
    array([ 4., -1., -1.,  0.])
    """

    terms: tuple[Any, ...]

    def __post_init__(self) -> None:
        terms = self._checked("terms", self.terms)
        if any(term.shape[0] != term.shape[1] for term in terms):
            raise InputError("the terms of a Kronecker sum must be square")
        n = math.prod(int(term.shape[0]) for term in terms)
        self._settle((n, n), *terms, terms=terms)

    def _compose(self, adjoint: bool, x: Vector, out: Vector) -> None:
        lengths = [part.shape[0] for part in self._parts]
        for axis, part in enumerate(self._axes):
            source, target = _around(x, lengths, axis), _around(out, lengths, axis)
            _along_axis(part, adjoint, source, target, add=axis > 0)

    def diagonal(self) -> Vector | None:
        diagonals = self._diagonals()
        return diagonals and reduce(np.add.outer, diagonals).ravel()  # type: ignore[return-value]


def along_axes(factors: Sequence[Factor], adjoint: bool, x: np.ndarray, out: np.ndarray) -> None:
    """Multiply a vector or a block by the Kronecker product of the factors, or by its adjoint."""
    shapes = [factor.shape[::-1] if adjoint else factor.shape for factor in factors]
    lengths = [shape[1] for shape in shapes]
    # Shrinking axes go first, so that nothing in between is larger than x or the result.
    axes = sorted(range(len(shapes)), key=lambda axis: shapes[axis][0] > shapes[axis][1])
    for axis in axes:
        source = _around(x, lengths, axis)
        lengths[axis] = shapes[axis][0]
        x = out if axis == axes[-1] else np.empty((math.prod(lengths), *x.shape[1:]), x.dtype)
        _along_axis(factors[axis], adjoint, source, _around(x, lengths, axis), add=False)


def _around(x: np.ndarray, lengths: list[int], axis: int) -> np.ndarray:
    """View a grid as (all earlier axes, this one, all later ones and the block's columns)."""
    later = math.prod([*lengths[axis + 1 :], *x.shape[1:]])
    return x.reshape(math.prod(lengths[:axis]), lengths[axis], later)


def _along_axis(A: Factor, adjoint: bool, x: np.ndarray, out: np.ndarray, *, add: bool) -> None:
    """Apply A along the middle axis of x."""
    from krylane.jit.operators.structured import along_axis
    from krylane.operators.csr import Csr

    before, length, after = x.shape
    if isinstance(A, Csr):
        arrays = (Csr(A.matrix.conj().T.tocsr()) if adjoint else A).arrays
        bounds = threads.split(before * out.shape[1], len(A.data) * before * after)
        threads.run(along_axis, bounds, *arrays, add, x, out)
        return
    if isinstance(A, np.ndarray):
        A = A.conj().T if adjoint else A
        image = (x[:, :, 0] @ A.T)[:, :, None] if after == 1 else A @ x
    else:
        lines = np.ascontiguousarray(x.transpose(1, 0, 2)).reshape(length, before * after)
        image = applied(A, adjoint, lines).reshape(out.shape[1], before, after).transpose(1, 0, 2)
    out[:] = out + image if add else image


def _fastest_form(A: Operator) -> Factor:
    from krylane.operators.assembly import assembled
    from krylane.operators.csr import Csr

    if isinstance(A, Diagonal) or (isinstance(A, Stencil) and not A.is_wide):
        A = Csr(assembled(A))
    is_dense = isinstance(A, Csr) and len(A.data) > _DENSE_SHARE * math.prod(A.shape)
    return A.matrix.toarray() if isinstance(A, Csr) and is_dense else A
