"""Multigrid for a vector problem whose nodes are scattered, or lack some components."""

from collections.abc import Callable

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.core.halo import Rows
from krylane.core.space import Vector
from krylane.operators.csr import Csr
from krylane.preconditioners.base import Preconditioner


class Renumbered(Preconditioner):
    """M is built for the matrix with unknown i at `places[i]`, and empty rows elsewhere."""

    def __init__(
        self,
        A: Csr,
        places: np.ndarray,
        length: int,
        build: Callable[[MatrixProperties], Preconditioner],
    ) -> None:
        rows, indptr = A.matrix[np.argsort(places)], np.zeros(length + 1, np.int32)
        indptr[places + 1] = np.diff(A.indptr)
        halo, columns = A.halo.mapped(places, length)
        moved = Csr.of(Rows(np.cumsum(indptr), columns[rows.indices], rows.data, halo))
        moved.matrix.sort_indices()
        self.M, self._places = build(MatrixProperties(moved)), places
        self._r, self._z = np.zeros((2, length), A.dtype)
        self.shape, self.dtype, self.varies = A.shape, A.dtype, self.M.varies
        self.nbytes = self.M.nbytes + self._r.nbytes + self._z.nbytes + places.nbytes

    def precondition(self, r: Vector, z: Vector) -> None:
        self._r[self._places] = r
        self.M.precondition(self._r, self._z)
        self._z.take(self._places, out=z, mode="clip")

    def describe(self) -> list[str]:
        return [*self.M.describe(), "the unknowns are numbered afresh, node by node"]
