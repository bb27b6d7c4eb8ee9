"""Preconditioners that correct another in a few directions."""

import numpy as np
from scipy import linalg

from krylane.analysis.sketch import Sketch
from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import Vector
from krylane.operators.base import Operator
from krylane.operators.elementary import LowRank
from krylane.operators.products import times
from krylane.result import Status
from krylane.runtime import slices

_SINGULAR = Stop(
    Status.PRECONDITIONER_FAILED, "The capacitance matrix of Woodbury's identity is singular."
)
#: The columns that are preconditioned between two pauses.
_SLICE = 32


class Woodbury(Operator):
    """(M⁻¹ + U Vᴴ)⁻¹ = M − M U (I + Vᴴ M U)⁻¹ Vᴴ M, for a linear M."""

    varies = True  # M's rounding, as in single precision, is magnified by the subtraction

    def __init__(self, M: Operator, term: LowRank) -> None:
        self.shape, self.dtype = M.shape, np.result_type(M.dtype, term.dtype)
        self._M, self._rows, rank = M, term.V.conj().T, term.U.shape[1]
        images = np.empty(term.U.shape, self.dtype)
        for a, b in slices.ranges("low-rank term", rank, _SLICE):
            images[:, a:b] = times(M, np.ascontiguousarray(term.U[:, a:b], self.dtype))
        capacitance = np.eye(rank) + self._rows @ images
        try:
            self._inverse = np.linalg.inv(capacitance)
        except linalg.LinAlgError:
            raise SetUpFailed(_SINGULAR) from None
        self._images, self.nbytes = images, images.nbytes + getattr(M, "nbytes", 0)

    def apply(self, x: Vector, out: Vector) -> None:
        z = times(self._M, x)
        np.subtract(z, self._images @ (self._inverse @ (self._rows @ z)), out=out)

    apply_block = apply  # type: ignore[assignment]


class Nystrom(Operator):
    """Brings the eigenvalues that a sketch has found down to the least of them."""

    def __init__(self, sketch: Sketch, shift: float = 0.0) -> None:
        """It is for the sketched matrix plus shift · I."""
        values = sketch.values + shift * np.median(sketch.scaling) ** 2
        self._vectors = sketch.scaling[:, None] * sketch.vectors
        self._weights, self._diagonal = 1 / values - 1 / values[0], sketch.scaling**2 / values[0]
        self.shape, self.dtype = (len(self._vectors),) * 2, self._vectors.dtype
        self.nbytes = self._vectors.nbytes

    def apply(self, x: Vector, out: Vector) -> None:
        parts = self._weights * (x.conj().T @ self._vectors).conj()
        np.add((self._diagonal * x.T).T, self._vectors @ parts.T, out=out)

    apply_block = apply  # type: ignore[assignment]
