"""Dirichlet rows: boundary values imposed by an identity row or by a penalty on the diagonal."""

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.jit.analysis.row_statistics import DOMINANT
from krylane.operators.csr import Csr
from krylane.space import Vector


class Elimination:
    """Decouples the Dirichlet unknowns from the free ones, and recovers them afterwards."""

    def __init__(self, A: Csr, is_dirichlet: np.ndarray) -> None:
        """`is_dirichlet` marks each column of A."""
        self._A, self._is_dirichlet = A, is_dirichlet
        self.rows = np.flatnonzero(is_dirichlet[: A.shape[0]])
        self._pivots, self._couplings = A.diagonal()[self.rows], A.matrix[self.rows]
        own = np.repeat(self.rows, np.diff(self._couplings.indptr))
        self._couplings.data[self._couplings.indices == own] = 0

    def decoupled_values(self, pivot: float) -> np.ndarray:
        """Return A's values with only a diagonal `pivot` left of these rows and columns."""
        A = self._A
        rows = np.repeat(np.arange(A.shape[0], dtype=np.uint32), np.diff(A.indptr))
        in_dirichlet_row = self._is_dirichlet[rows]
        data = np.where(in_dirichlet_row | self._is_dirichlet[A.indices], 0, A.data)
        data[in_dirichlet_row & (rows == A.indices)] = pivot
        return data

    def impose(self, x: Vector, b: Vector) -> None:
        """Solve the Dirichlet rows for their unknowns, given all the others."""
        x[self.rows] = ((b[self.rows] - self._couplings @ x).T / self._pivots).T


def penalty_rows(A: MatrixProperties) -> np.ndarray:
    """Return the rows whose diagonal entry dwarfs both their own couplings and an ordinary row."""
    if A.dominant_rows in (0, A.size):
        return np.empty(0, np.intp)
    size = np.abs(A.diagonal)
    dominant = size > DOMINANT * (A.row_sizes - size)
    ordinary = A.row_sizes[~dominant] if not dominant.all() else A.row_sizes
    typical = np.median(ordinary[:: len(ordinary) // 1000 + 1])
    if not (heavy := dominant & (size > DOMINANT * typical)).any():
        return np.empty(0, np.intp)
    shares = column_shares(A.A, heavy, size, A.row_sizes)
    return np.flatnonzero(heavy & is_penalty(size, A.row_sizes, shares))


def identity_rows(A: MatrixProperties) -> np.ndarray:
    """Return the rows with nothing but a diagonal entry."""
    return np.flatnonzero((A.row_sizes == np.abs(A.diagonal)) & (A.row_sizes > 0))


def rows_to_eliminate(A: MatrixProperties) -> np.ndarray:
    """Return the penalty rows, and the identity rows if those may spoil symmetry or sign."""
    penalties = penalty_rows(A)
    if (A.symmetric and A.sign) or A.dominant_rows in (0, A.size):
        return penalties
    both = np.union1d(penalties, identity_rows(A))
    return both if len(both) < A.size else penalties


def column_shares(A: Csr, wanted: np.ndarray, size: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return Σᵢ |Aᵢⱼ / Aᵢᵢ| for the wanted columns. A row's size stands in for a zero Aᵢᵢ."""
    places = np.flatnonzero(wanted[A.indices])
    pivots = np.where(size > 0, size, rows)[np.searchsorted(A.indptr, places, "right") - 1]
    shares = np.abs(A.data[places]) / np.where(pivots > 0, pivots, 1.0)
    return np.bincount(A.indices[places], shares, A.shape[1]).astype(float)


def is_penalty(size: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Say which unknowns can be eliminated with next to no change to their neighbours' rows.

    That tells a penalty from an unknown in other units, whose diagonal `size` is huge as well.
    """
    return (rows - size) / size * (shares - 1) < 1e-3
