"""Division by eigenvalues, between a change of basis and its inverse."""

import numpy as np

from krylane.analysis.probing import ROUNDING
from krylane.analysis.spectra import Spectrum
from krylane.core.space import Vector
from krylane.operators.base import Operator


class SpectralInverse(Operator):
    """The inverse of L Q Λ Q⁻¹ R, where the `scalings` are the diagonals of L and R.

    An eigenvalue that is zero but for rounding is replaced by the least of the others.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        dtype: np.dtype,
        *,
        positive: bool,
        scalings: tuple[Vector, Vector] | None = None,
    ) -> None:
        values, sizes = spectrum.values, np.abs(spectrum.values)
        is_zero = sizes <= ROUNDING * sizes.max()
        if is_zero.any():
            least = 1.0 if is_zero.all() else values[~is_zero][sizes[~is_zero].argmin()]
            values = np.where(is_zero, least, values)
        self._inverses = 1 / (np.abs(values) if positive else values)[..., None]
        self._forward, self._backward = spectrum.forward, spectrum.backward
        self._left, self._right = (1 / each[:, None] for each in scalings or np.ones((2, 1)))
        self.shape, self.dtype = (values.size, values.size), dtype
        self.nbytes = self._inverses.nbytes

    def apply(self, x: Vector, out: Vector) -> None:
        self.apply_block(x[:, None], out[:, None])

    def apply_block(self, X: np.ndarray, out: np.ndarray) -> None:
        grids = (self._left * X).reshape(*self._inverses.shape[:-1], X.shape[1])
        image = self._backward(self._inverses * self._forward(grids)).reshape(X.shape)
        np.multiply(self._right, image if out.dtype.kind == "c" else image.real, out=out)
