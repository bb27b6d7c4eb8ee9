"""Scaling rows and columns so that the largest entry of each is about one."""

from contextlib import suppress
from enum import Enum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from krylane.analysis import saddle_point
from krylane.analysis.matching import weighted_matching
from krylane.analysis.properties import MatrixProperties
from krylane.core.interruptions import SetUpFailed
from krylane.jit.direct import scaling
from krylane.operators.csr import Csr
from krylane.runtime import threads

#: A scaled diagonal entry below this is no safe pivot by itself.
WEAK = 0.01
#: Ruiz's sweeps end once every row's largest entry is within this factor of one, or after so many.
_BALANCED, _MOST_SWEEPS = 4, 12
#: A matching's scales can grow exponentially along a chain. Beyond this, products would overflow.
_LARGEST_SCALE = 1e120
#: The smallest size whose reciprocal is safely finite.
_LEAST_SIZE = 1e-300
#: Mirrored entries that differ by less than this share of their sum differ by rounding alone.
_ROUNDING = 1e-14

#: For rows, and for columns.
Scales = tuple[np.ndarray, np.ndarray]


class Symmetry(Enum):
    HERMITIAN = "Hermitian"
    #: Complex, and equal to its transpose.
    SYMMETRIC = "complex symmetric"
    GENERAL = "general"

    @classmethod
    def of(cls, A: MatrixProperties) -> "Symmetry":
        if A.symmetric:
            return cls.HERMITIAN
        return cls.SYMMETRIC if A.complex_symmetric else cls.GENERAL


class Equilibrated(NamedTuple):
    """A matrix, its transpose unless it is symmetric, and the factors for rows and columns."""

    A: Csr
    transpose: Csr | None
    rows: np.ndarray
    columns: np.ndarray

    def weak_rows(self, diagonal: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.abs(diagonal) * self.rows * self.columns < WEAK)


def scale_symmetric(A: MatrixProperties) -> Equilibrated:
    """Ruiz's iteration (2001), from a start that leaves a definite block with a unit diagonal."""
    sizes = np.abs(A.diagonal)
    is_primal = saddle_point.is_primal(A)
    scales = np.where(is_primal, _reciprocal(np.sqrt(sizes)), 0.0)
    if not is_primal.all():
        reach = np.maximum(np.sqrt(sizes), _row_maxima(A.A, scales))
        scales = np.where(is_primal, scales, _reciprocal(reach))
        if not reach[A.row_sizes > 0].all():  # neither a diagonal nor a neighbour tells the units
            with suppress(SetUpFailed):
                _, rows, columns = weighted_matching(A.A.without_zeros(), rounded=True)
                scales = np.sqrt(rows) * np.sqrt(columns)
    for _ in range(_MOST_SWEEPS):
        factors = _reciprocal(_row_maxima(A.A, scales) * scales)
        if 1 / _BALANCED < factors.min() <= factors.max() < _BALANCED:
            break
        scales *= np.sqrt(factors)
    return Equilibrated(A.A, None, scales, scales)


def scale_general(A: Csr) -> Equilibrated:
    """Scale the rows, and then the columns.

    A constraint's multiplier has units of its own, so its column does not set a row's size.
    """
    transpose, sizes = A.transposed(), _row_maxima(A, np.ones(A.shape[0]))
    is_primal = np.abs(A.diagonal()) > saddle_point.REGULARISATION * sizes
    if len(sizes) / 2 < np.count_nonzero(is_primal) < len(sizes):
        primal_sizes = _row_maxima(A, is_primal.astype(float))
        sizes = np.where(is_primal, primal_sizes, sizes)
    rows = _reciprocal(sizes)
    return Equilibrated(A, transpose, rows, _reciprocal(_row_maxima(transpose, rows)))


def equilibrate(A: MatrixProperties) -> Scales:
    """Scale the rows, and then the columns, in one pass."""
    rows = _reciprocal(A.row_sizes)
    scaling.column_maxima(*A.A.arrays, rows, sizes := np.zeros(A.size))
    return rows, _reciprocal(sizes)


def scale_by_matching(A: MatrixProperties, *, symmetric: bool) -> Scales:
    """Make a whole diagonal of A about one, and no entry larger. It undoes any choice of units.

    Where that cannot be done, the matrix is equilibrated.
    """
    with suppress(SetUpFailed):
        _, rows, columns = weighted_matching(A.A.without_zeros(), rounded=True)
        if symmetric:
            rows = columns = np.sqrt(rows) * np.sqrt(columns)
        if _are_safe(rows, columns):
            return rows, columns
    return scale_symmetric(A)[2:] if symmetric else equilibrate(A)


def scaled_by(A: Csr, scales: Scales) -> Csr:
    rows, columns, matrix = *scales, A.matrix
    return A.with_values(A.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices])


def _are_safe(*scales: np.ndarray) -> bool:
    return all(1 / _LARGEST_SCALE < each.min() <= each.max() < _LARGEST_SCALE for each in scales)


def is_symmetric_to_rounding(A: MatrixProperties) -> bool:
    """Say whether a matrix that is symmetric by its norm is so in its small entries too."""
    matrix, roots = A.A.matrix, np.sqrt(np.abs(A.diagonal))
    difference = sp.coo_array(matrix - (matrix.T.conj() if A.symmetric else matrix.T))
    if not difference.nnz:
        return True
    i, j = difference.coords
    return bool(
        (np.abs(difference.data) <= _ROUNDING * (np.abs(matrix[i, j]) + roots[i] * roots[j])).all()
    )


def _row_maxima(A: Csr, scales: np.ndarray) -> np.ndarray:
    threads.run(scaling.row_maxima, A.bounds, *A.arrays, scales, out := np.empty_like(scales))
    return out


def _reciprocal(sizes: np.ndarray) -> np.ndarray:
    if sizes.min() > _LEAST_SIZE:
        return 1 / sizes
    return 1 / np.where(sizes > 0, sizes.clip(_LEAST_SIZE), 1.0)
