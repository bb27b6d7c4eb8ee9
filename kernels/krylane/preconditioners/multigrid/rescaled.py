"""Multigrid for a diffusion matrix whose unknowns are in differing units."""

from collections.abc import Callable

import numpy as np

from krylane.operators.csr import Csr
from krylane.preconditioners.base import Preconditioner
from krylane.space import Vector


class Rescaled(Preconditioner):
    """S M S, where M is built for S A S, whose smooth errors are near constants again."""

    def __init__(
        self, A: Csr, diagonal: np.ndarray, build: Callable[[Csr, np.ndarray], Preconditioner]
    ) -> None:
        # Relaxing A s = 0 leaves the shape of the smooth errors, positive if A is an M-matrix.
        diagonal = np.where(diagonal > 0, diagonal, 1.0)
        s, image = diagonal**-0.5, np.empty_like(diagonal)
        for _ in range(12):
            A.apply(s, image)
            s *= np.maximum(1 - 0.8 * image / (diagonal * s), 0.2)
        self._scales = s
        scaled = A.with_values(A.data * np.repeat(s, np.diff(A.indptr)) * s[A.indices])
        self.M = build(scaled, diagonal * s * s)
        self.shape, self.dtype, self.varies = A.shape, A.dtype, self.M.varies
        self.nbytes = self.M.nbytes + s.nbytes

    def precondition(self, r: Vector, z: Vector) -> None:
        self.M.precondition(self._scales * r, z)
        z *= self._scales

    def describe(self) -> list[str]:
        return [*self.M.describe(), "the unknowns are rescaled"]
