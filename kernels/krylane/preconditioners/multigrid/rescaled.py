"""Multigrid for a diffusion matrix whose smooth errors are not constants, as after a scaling."""

from collections.abc import Callable

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.core.space import Vector
from krylane.operators.csr import Csr
from krylane.preconditioners.base import Preconditioner

#: Damped Jacobi sweeps, which leave the smooth shape. One keeps at least the last share of an
#: entry, so that the vector stays positive.
_RELAXATIONS, _DAMPING, _LEAST_KEPT = 12, 0.8, 0.2
#: A mode with an entry under this share of its peak cannot be divided by.
_LEAST_ENTRY = 1e-100


def smooth_vector(A: MatrixProperties, modes: np.ndarray | None) -> Vector | None:
    """Return the shape of the smooth errors, given or found, if it varies and is never zero."""
    if modes is not None:
        mode = modes[:, 0] if A.A.dtype.kind == "c" else modes[:, 0].real
        peak = A.space.largest(np.abs(mode).max(initial=0.0))
        if modes.shape[1] > 1 or A.space.count(np.abs(mode) <= _LEAST_ENTRY * peak):
            return None
        if A.space.count(mode != A.space.allgatherv(mode[:1])[0]):
            return mode / peak
    if not (A.symmetric and A.has_positive_diagonal and A.seems_rescaled):
        return None
    # Relaxing A s = 0 leaves that shape, which is positive if A is an M-matrix.
    diagonal = np.where(A.diagonal.real > 0, A.diagonal.real, 1.0)
    s = (diagonal**-0.5).astype(A.A.dtype)
    image = np.empty_like(s)
    for _ in range(_RELAXATIONS):
        A.A.apply(s, image)
        s *= np.maximum((1 - _DAMPING * image / (diagonal * s)).real, _LEAST_KEPT)
    return s


class Rescaled(Preconditioner):
    """S M Sᴴ, where M is built for Sᴴ A S, whose smooth errors are near constants again."""

    def __init__(
        self,
        A: Csr,
        diagonal: np.ndarray,
        s: Vector,
        build: Callable[[Csr, np.ndarray], Preconditioner],
    ) -> None:
        self._scales = s
        rows, columns = np.repeat(s.conj(), np.diff(A.indptr)), A.halo.extended(s)
        scaled = A.with_values(A.data * rows * columns[A.indices])
        del rows
        self.M = build(scaled, diagonal * s.conj() * s)
        self.shape, self.dtype, self.varies = A.shape, A.dtype, self.M.varies
        self.nbytes = self.M.nbytes + s.nbytes

    def precondition(self, r: Vector, z: Vector) -> None:
        self.M.precondition(self._scales.conj() * r, z)
        z *= self._scales

    def describe(self) -> list[str]:
        return [*self.M.describe(), "the unknowns are rescaled"]
