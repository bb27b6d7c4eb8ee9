"""What the structure of an operator says of it: its terms, and the stencil that is nearest."""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import fft

from krylane.operators.elementary import Diagonal, LowRank
from krylane.operators.kronecker import Kronecker, KroneckerSum
from krylane.operators.stencil import Stencil
from krylane.operators.structured import Composite, Product, Scaled, Sum, Transposed, Vector


class Terms(NamedTuple):
    """A square operator as diag(diagonal) + low_rank + the sum of the others."""

    diagonal: Vector
    low_rank: LowRank | None
    others: list[Any]

    @property
    def has_constant_diagonal(self) -> bool:
        return bool((self.diagonal == self.diagonal[:1]).all())


def terms_of(A: Any) -> Terms:
    """Sort the terms of a square operator, with its multiples and transposes taken inside them."""
    diagonal, low, others = np.zeros(A.shape[0]), [], []
    for term in _summands(A):
        if isinstance(term, LowRank):
            low += [term] if term.U.size else []
        elif (values := _as_diagonal(term)) is not None:
            diagonal = diagonal + values
        else:
            others.append(term)
    if len(low) > 1:
        low = [LowRank(np.hstack([each.U for each in low]), np.hstack([each.V for each in low]))]
    return Terms(diagonal, low[0] if low else None, others)


def _summands(A: Any) -> Iterator[Any]:
    match A:
        case Sum():
            for term in A.terms:
                yield from _summands(term)
        case Scaled():
            yield from (_multiple(A.factor, term) for term in _summands(A.operator))
        case Transposed():
            yield from (_transpose(term, A.conjugate) for term in _summands(A.operator))
        case _:
            yield A


def _multiple(factor: complex, A: Any) -> Any:
    match A:
        case Diagonal():
            return Diagonal(factor * A.values)
        case LowRank():
            return LowRank(factor * A.U, A.V)
        case Stencil():
            return Stencil(factor * A.weights, A.grid, A.periodic)
        case Kronecker():
            return Kronecker((_multiple(factor, A.factors[0]), *A.factors[1:]))
        case KroneckerSum():
            return KroneckerSum(tuple(_multiple(factor, term) for term in A.terms))
        case Product():  # a diagonal at either end is left as it is
            factors, middle = list(A.factors), len(A.factors) // 2
            factors[middle] = _multiple(factor, factors[middle])
            return Product(tuple(factors))
    return factor * A if sp.issparse(A) else Scaled(factor, A)


def _transpose(A: Any, conjugate: bool) -> Any:
    def values(array: Any) -> Any:
        return array.conj() if conjugate else array

    match A:
        case Diagonal():
            return Diagonal(values(A.values))
        case LowRank():
            return LowRank(values(A.V.conj()), values(A.U.conj()))
        case Stencil():
            return Stencil(values(np.flip(A.weights)), A.grid, A.periodic)
        case Kronecker() | KroneckerSum():
            return type(A)(tuple(_transpose(part, conjugate) for part in A.operands))
        case Product():
            return Product(tuple(_transpose(part, conjugate) for part in A.factors[::-1]))
    return values(A.T).tocsr() if sp.issparse(A) else Transposed(A, conjugate)


def _as_diagonal(A: Any) -> Vector | None:
    if isinstance(A, Diagonal):
        return A.values
    if sp.issparse(A) and A.shape[0] == A.shape[1] >= A.nnz:
        diagonal = A.diagonal()
        return diagonal if np.count_nonzero(diagonal) == np.count_nonzero(A.data) else None
    return None


def without_scalings(A: Any) -> tuple[Vector, Any, Vector]:
    """Return l, C and r with A = diag(l) C diag(r), taking regular diagonals off a product."""
    terms, ends = terms_of(A), [np.ones(A.shape[0]), np.ones(A.shape[0])]
    only = terms.others[0] if len(terms.others) == 1 else None
    if not isinstance(only, Product) or terms.low_rank or terms.diagonal.any():
        return ends[0], A, ends[1]
    factors = list(only.factors)
    for end in (0, -1):
        while len(factors) > 1 and (values := _as_diagonal(factors[end])) is not None:
            if not values.all():
                break
            ends[end] = ends[end] * values
            del factors[end]
    return ends[0], Product(tuple(factors)), ends[1]


def nearest_stencil(A: Any) -> Stencil | None:
    """Return a stencil like A, if A is made of diagonals and of stencils on one grid.

    A diagonal counts as its mean, and a product of stencils is taken as if the grid had no edges.
    """
    stencils = list(_stencils(A))
    if len({each.grid for each in stencils}) != 1:
        return None
    grid = stencils[0].grid
    weights = _weights(A, len(grid))
    is_periodic = all(each.periodic for each in stencils)
    return None if weights is None else Stencil(weights, grid, is_periodic)


def _stencils(A: Any) -> Iterator[Stencil]:
    if isinstance(A, Stencil):
        yield A
    for operand in A.operands if isinstance(A, Composite) else ():
        yield from _stencils(operand)


def _weights(A: Any, axes: int) -> np.ndarray | None:
    if isinstance(A, Stencil):
        return A.weights
    if not isinstance(A, Sum | Product | Scaled | Transposed):
        diagonal = _as_diagonal(A)
        return None if diagonal is None else np.full((1,) * axes, _mean(diagonal))
    parts: list[Any] = [_weights(operand, axes) for operand in A.operands]
    if any(part is None for part in parts):
        return None
    if isinstance(A, Scaled):
        return A.factor * parts[0]
    if isinstance(A, Transposed):
        return np.flip(parts[0]).conj() if A.conjugate else np.flip(parts[0])
    return reduce(_centred_sum if isinstance(A, Sum) else _convolution, parts)


def _mean(values: Vector) -> Any:
    """Return the mean, without rounding if the values are equal."""
    return values[0] + (values - values[0]).mean()


def _centred_sum(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    shape = np.maximum(left.shape, right.shape)
    left, right = (np.pad(each, (shape - each.shape)[:, None] // 2) for each in (left, right))
    return left + right


def _convolution(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if 1 in (left.size, right.size):
        return left * right
    shape = tuple(np.add(left.shape, right.shape) - 1)
    product = fft.ifftn(fft.fftn(left, shape) * fft.fftn(right, shape))
    return product if np.iscomplexobj(left) or np.iscomplexobj(right) else product.real
