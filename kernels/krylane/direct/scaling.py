"""Scaling rows and columns so that the largest entry of each is about one."""

from contextlib import suppress
from enum import Enum
from typing import NamedTuple

import numpy as np

from krylane.analysis import saddle_point
from krylane.analysis.matching import weighted_matching
from krylane.analysis.properties import MatrixProperties
from krylane.core.interruptions import SetUpFailed
from krylane.jit.direct import scaling
from krylane.operators.csr import Csr
from krylane.runtime import threads

#: A scaled diagonal entry below this is no safe pivot by itself.
WEAK = 0.01
_MOST_SWEEPS = 12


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
                _, rows, columns = weighted_matching(A.A.without_zeros())
                scales = np.sqrt(rows) * np.sqrt(columns)
    for _ in range(_MOST_SWEEPS):
        factors = _reciprocal(_row_maxima(A.A, scales) * scales)
        if 0.25 < factors.min() <= factors.max() < 4:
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


def _row_maxima(A: Csr, scales: np.ndarray) -> np.ndarray:
    threads.run(scaling.row_maxima, A.bounds, *A.arrays, scales, out := np.empty_like(scales))
    return out


def _reciprocal(sizes: np.ndarray) -> np.ndarray:
    return 1 / np.where(sizes > 0, sizes.clip(1e-300), 1.0)
