"""Dirichlet rows: boundary values imposed by an identity row or by a penalty on the diagonal."""

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.core.halo import entries_of
from krylane.core.space import Vector
from krylane.jit.analysis.row_statistics import DOMINANT
from krylane.jit.operators.csr import decouple
from krylane.operators.csr import Csr
from krylane.runtime import threads

#: The rows from which the size of an ordinary one is taken.
_SAMPLED_ROWS = 1000
#: A row is taken for a penalty up to the first change, but eliminated only up to the second, which
#: is rounding.
_PENALTY_CHANGE, _EXACT_CHANGE = 1e-3, float(np.finfo(float).eps)
#: Convection makes a row's couplings differ from its column's, but not by more than this factor.
_ALIKE = 1e3
#: Knuth's multiplier, which scatters consecutive numbers.
_HASH = np.uint32(2654435761)


class Elimination:
    """Decouples the Dirichlet unknowns from the free ones, and recovers them afterwards."""

    def __init__(self, A: MatrixProperties, is_dirichlet: np.ndarray) -> None:
        self._A, self._is_dirichlet = A.A, A.A.halo.extended(is_dirichlet)
        self.rows = np.flatnonzero(is_dirichlet)
        self._pivots, self._couplings = A.diagonal[self.rows], A.A.matrix[self.rows]
        own = np.repeat(self.rows, np.diff(self._couplings.indptr))
        self._couplings.data[self._couplings.indices == own] = 0

    def decoupled_values(self, pivot: float) -> np.ndarray:
        """Return A's values with only a diagonal `pivot` left of these rows and columns."""
        A, data = self._A, np.empty_like(self._A.data)
        threads.run(decouple, A.bounds, *A.arrays, self._is_dirichlet, pivot, data)
        return data

    def impose(self, x: Vector, b: Vector) -> None:
        """Solve the Dirichlet rows for their unknowns, given all the others."""
        others = self._couplings @ self._A.halo.extended(x)
        x[self.rows] = ((b[self.rows] - others).T / self._pivots).T


def penalty_rows(A: MatrixProperties, change: float = _PENALTY_CHANGE) -> np.ndarray:
    """Return the rows whose diagonal entry dwarfs both their own couplings and an ordinary row.

    Eliminating one may alter its neighbours' diagonal entries by at most the share `change`. That
    tells a penalty from an unknown in other units, and from a barrier term beside a zero diagonal.
    It bounds the fill between the neighbours too, if the row's couplings are like its column's.
    """
    if A.dominant_rows in (0, A.global_size):
        return np.empty(0, np.intp)
    size = np.abs(A.diagonal)
    dominant = size > DOMINANT * (A.row_sizes - size)
    ordinary = A.row_sizes[~dominant] if A.space.count(~dominant) else A.row_sizes
    typical = np.median(A.space.sample(ordinary, _SAMPLED_ROWS))
    if not A.space.count(heavy := dominant & (size > DOMINANT * typical)):
        return np.empty(0, np.intp)
    rows = np.flatnonzero(heavy)
    with np.errstate(all="ignore"):
        (across, down, shares), is_mutual = _couplings(A.A, heavy, size)
        changes = across[rows] / size[rows] * shares[rows]
    is_alike = is_mutual & (across <= _ALIKE * down) & (down <= _ALIKE * across)
    return rows[(changes == 0) | ((changes <= change) & is_alike[rows])]


def identity_rows(A: MatrixProperties) -> np.ndarray:
    """Return the rows with nothing but a diagonal entry."""
    rows = np.flatnonzero((A.row_sizes == np.abs(A.diagonal)) & (A.row_sizes > 0))
    # A coupling that is lost in the row's sum may still multiply a huge unknown.
    return rows[np.diff((A.A.matrix[rows] != 0).indptr) == 1] if len(rows) else rows


def rows_to_eliminate(A: MatrixProperties, *, penalties: bool) -> np.ndarray:
    """Return the penalty rows, and the identity rows if those may spoil symmetry or sign."""
    heavy = penalty_rows(A, _EXACT_CHANGE) if penalties else np.empty(0, np.intp)
    if (A.symmetric and A.sign) or A.dominant_rows in (0, A.global_size):
        return heavy
    is_either = np.zeros(A.size, bool)
    is_either[heavy] = is_either[identity_rows(A)] = True
    both = np.flatnonzero(is_either)
    return both if A.space.total(len(both)) < A.global_size else heavy


def _couplings(A: Csr, wanted: np.ndarray, size: np.ndarray) -> tuple[list[Vector], np.ndarray]:
    """Return, for the wanted unknowns i, Σⱼ |Aᵢⱼ|, Σⱼ |Aⱼᵢ| and Σⱼ |Aⱼᵢ / Aⱼⱼ| over the others.

    The second result says whether the row and the column reach the same unknowns.
    """
    halo, own = A.halo, np.flatnonzero(wanted)

    def couplings(places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = np.searchsorted(A.indptr, places, "right") - 1
        is_kept = (rows != A.indices[places]) & (A.data[places] != 0)
        return rows[is_kept], A.indices[places[is_kept]], np.abs(A.data[places[is_kept]])

    def by_column(values: np.ndarray) -> Vector:
        return halo.add_back(np.bincount(columns, values, halo.length).astype(float))

    rows, columns, sizes = couplings(entries_of(A.indptr, own))
    across = np.bincount(rows, sizes, len(size))
    reached = np.bincount(rows, _marks(halo.to_global(columns)), len(size))
    rows, columns, sizes = couplings(np.flatnonzero(halo.extended(wanted)[A.indices]))
    is_mutual = reached == by_column(_marks(rows + halo.first))
    return [across, by_column(sizes), by_column(sizes / size[rows])], is_mutual


def _marks(indices: np.ndarray) -> np.ndarray:
    """Return whole numbers whose exact sums tell one set of indices from another."""
    return ((indices + 1).astype(np.uint32) * _HASH) ** 2 >> 1
