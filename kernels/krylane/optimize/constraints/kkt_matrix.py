"""Factoring the KKT matrix [H + diag(a), Jᵀ; J, −diag(b)] as L D Lᵀ, with its inertia."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dsytrf, dsytrs

from krylane.analysis.properties import MatrixProperties
from krylane.core.driver import Driver
from krylane.core.interruptions import Interrupted, SetUpFailed, observed_by
from krylane.core.space import Vector
from krylane.direct.determinant import inertia
from krylane.direct.solver import DirectSolver
from krylane.errors import InputError
from krylane.inputs.checks import as_csr
from krylane.operators.csr import Csr

#: Up to this many rows, LAPACK's dense factorisation is the faster.
_LARGEST_DENSE = 400


class KktMatrix:
    """Its pattern stays the same from one factorisation to the next, so one analysis serves all."""

    def __init__(self, driver: Driver, *, is_convex: bool = False) -> None:
        """If H `is_convex`, the inertia is known and is not counted."""
        self._driver, self._is_convex = driver, is_convex
        #: The matrix without its added diagonal, dense or sparse.
        self.K: Any = None
        self._sparse: DirectSolver | None = None

    def assemble(self, H: Any, J: sp.csr_array) -> None:
        self._n, size = J.shape[1], sum(J.shape)
        if size <= _LARGEST_DENSE:
            H, J = H.toarray() if sp.issparse(H) else H, J.toarray()
            self.K = np.block([[H, J.T], [J, np.zeros((len(J), len(J)))]])
            return
        K, places = (
            sp.block_array([[sp.coo_array(H), J.T], [J, None]], format="coo"),
            np.arange(size),
        )
        entries = (np.r_[K.data, np.zeros(size)], (np.r_[K.row, places], np.r_[K.col, places]))
        self.K = sp.csr_array(entries, (size, size))
        self._pattern = Csr(as_csr("K", self.K)) if np.isfinite(self.K.data).all() else None
        self._lengths = np.diff(self.K.indptr)
        self._diagonal = np.flatnonzero(np.repeat(places, self._lengths) == self.K.indices)

    def factor(self, diagonal: Vector, free: np.ndarray) -> bool:
        """Add `diagonal`, which is (a, −b), and leave out the rows and columns that are not `free`.

        Says whether the inertia is that of a minimum: H is positive definite along the constraints.
        """
        size = len(free)
        diagonal = np.where(free, diagonal, np.where(np.arange(size) < self._n, 1.0, -1.0))
        # Near the end of an interior-point method, the diagonal spans the range of doubles.
        self._scale = scale = 1 / np.sqrt(np.maximum(np.abs(diagonal), 1.0))
        kept, diagonal = scale * free, diagonal * scale**2
        if isinstance(self.K, np.ndarray):
            *self._factors, singular = dsytrf(kept[:, None] * self.K * kept + np.diag(diagonal))
            return not singular and (self._is_convex or _positive_pivots(*self._factors) == self._n)
        values = self.K.data * np.repeat(kept, self._lengths) * kept.take(self.K.indices)
        values[self._diagonal] += diagonal
        if self._pattern is None or not np.isfinite(values).all():
            return False
        # `Solver` would eliminate the rows left out as Dirichlet rows, and analyse each remainder.
        properties = MatrixProperties(self._pattern.with_values(values))
        old, self._sparse = self._sparse, DirectSolver(properties, superlu=False)
        if old is not None:
            self._sparse.inherit(old)
        with suppress(SetUpFailed, Interrupted, InputError), observed_by(self._driver):
            self._sparse.factorise(once=False)
            return self._is_convex or inertia(self._sparse) == (self._n, size - self._n, 0)
        return False

    def solve(self, b: Vector) -> Vector:
        b = self._scale * b
        if not np.isfinite(b).all():
            return b * np.nan
        if isinstance(self.K, np.ndarray):
            return self._scale * dsytrs(*self._factors, b)[0]
        assert self._sparse is not None
        x = np.zeros_like(b)
        if unit := np.abs(b).max():
            with suppress(SetUpFailed):
                self._sparse.solve(self._sparse.A.A, b / unit, x, 1e-10)
        return self._scale * unit * x


def _positive_pivots(factors: np.ndarray, pivots: np.ndarray) -> int:
    """Each of Bunch and Kaufman's 2 × 2 pivots has one eigenvalue of each sign."""
    single = pivots > 0
    return int((factors.diagonal()[single] > 0).sum() + (~single).sum() // 2)
