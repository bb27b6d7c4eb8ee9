"""A stencil on a grid."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
from scipy import fft

from krylane.errors import InputError
from krylane.inputs.checks import as_array
from krylane.operators.base import by_columns
from krylane.operators.structured import Structured, Vector
from krylane.runtime import threads

#: A point of a product by FFT takes as long as this many weights applied directly.
_FFT_COST = 80


@dataclass(frozen=True, eq=False)
class Stencil(Structured):
    """The same weights at each point of a grid: (A x)[i] = Σₖ weights[centre + k] x[i + k].

    A wide stencil is multiplied by FFT. It may span twice the grid, so every Toeplitz matrix and
    every blur is a stencil.

    Parameters
    ----------
    weights : array_like
        It has an axis of odd length for each axis of the grid.
    grid : tuple of int
        The number of points along each axis. x lists the points in C order.
    periodic : bool, default False
        Whether the grid wraps around. If it does not, points beyond its edge count as zero.

    Raises
    ------
    InputError
        If the weights are not finite, or their shape does not suit the grid.

    Examples
    --------
    >>> from krylane.operators import Stencil
    >>> Stencil([-1, 2, -1], (4,)) @ [1, 1, 1, 1]
    array([1., 0., 0., 1.])
    """

    weights: Any
    grid: tuple[int, ...]
    periodic: bool = False

    def __post_init__(self) -> None:
        weights = as_array("weights", self.weights).copy()
        grid = tuple(self.grid) if np.iterable(self.grid) else (self.grid,)
        if not grid or not all(isinstance(n, Integral) and n >= 1 for n in grid):
            raise InputError(f"grid must list whole numbers of points, not {self.grid!r:.80}")
        if weights.ndim != len(grid) or not all(length % 2 for length in weights.shape):
            raise InputError(
                f"weights has shape {weights.shape}, but must have an axis of odd length for each "
                f"of the grid's {len(grid)} axes"
            )
        grid = tuple(int(n) for n in grid)
        n, periodic = math.prod(grid), bool(self.periodic)
        self._settle((n, n), weights, weights=weights, grid=grid, periodic=periodic)

    @cached_property
    def taps(self) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and values of the weights that can reach a point."""
        offsets = np.argwhere(self.weights) - np.array(self.weights.shape) // 2
        values = self.weights[self.weights != 0]
        if self.periodic:
            return np.ascontiguousarray(np.fmod(offsets, self.grid)), values
        within = (np.abs(offsets) < self.grid).all(axis=1)
        return np.ascontiguousarray(offsets[within]), values[within]

    @cached_property
    def _padded(self) -> tuple[int, ...]:
        """The shape of a periodic grid on which the edges of this one do not meet."""
        if self.periodic:
            return self.grid
        reach = np.abs(self.taps[0]).max(axis=0, initial=0)
        return tuple(fft.next_fast_len(int(n), real=True) for n in self.grid + reach)

    @cached_property
    def is_wide(self) -> bool:
        """Whether a product is cheaper by FFT."""
        return len(self.taps[1]) * self.shape[0] > _FFT_COST * math.prod(self._padded)

    @cached_property
    def _symbol(self) -> np.ndarray:
        """The eigenvalues on the padded grid; for real weights, the half that `rfftn` keeps."""
        (offsets, values), column = self.taps, np.zeros(self._padded, self.dtype)
        np.add.at(column, tuple((-offsets % self._padded).T), values)
        return fft.fftn(column) if self.dtype.kind == "c" else fft.rfftn(column)

    def apply(self, x: Vector, out: Vector) -> None:
        self._correlate(False, x[:, None], out[:, None])

    def apply_adjoint(self, y: Vector, out: Vector) -> None:
        self._correlate(True, y[:, None], out[:, None])

    def apply_block(self, X: np.ndarray, out: np.ndarray) -> None:
        self._correlate(False, X, out)

    def apply_adjoint_block(self, Y: np.ndarray, out: np.ndarray) -> None:
        self._correlate(True, Y, out)

    def diagonal(self) -> Vector:
        offsets, values = self.taps
        return np.full(self.shape[0], values[~offsets.any(axis=1)].sum())

    def _correlate(self, adjoint: bool, X: np.ndarray, out: np.ndarray) -> None:
        if self.is_wide:
            self._by_fft(self._symbol.conj() if adjoint else self._symbol, X, out)
            return
        offsets, values = (-self.taps[0], self.taps[1].conj()) if adjoint else self.taps
        sweep = partial(self._sweep, offsets, values)
        if X.shape[1] == 1:
            sweep(X[:, 0], out[:, 0])
        else:
            by_columns(sweep, X, out)

    def _by_fft(self, symbol: np.ndarray, X: np.ndarray, out: np.ndarray) -> None:
        is_real = self.dtype.kind != "c"
        if is_real and X.dtype.kind == "c":
            self._by_fft(symbol, X.real, out.real)
            self._by_fft(symbol, X.imag, out.imag)
            return
        forward, backward = (fft.rfftn, fft.irfftn) if is_real else (fft.fftn, fft.ifftn)
        workers = len(threads.split(X.size)) - 1
        given = {"s": self._padded, "axes": range(1, 1 + len(self.grid)), "workers": workers}
        spectrum = forward(X.T.reshape(X.shape[1], *self.grid), **given)
        spectrum *= symbol
        image = backward(spectrum, overwrite_x=True, **given)[(..., *map(slice, self.grid))]
        out[:] = image.reshape(out.shape[::-1]).T

    def _sweep(self, offsets: np.ndarray, values: Vector, x: Vector, out: Vector) -> None:
        from krylane.jit.operators.structured import stencil

        bounds = threads.split(len(x), len(x) * (2 + len(values) // 4))
        threads.run(stencil, bounds, np.array(self.grid), offsets, values, self.periodic, x, out)
