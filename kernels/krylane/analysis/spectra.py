"""Bases in which a structured operator is diagonal, or nearly so, and its eigenvalues there."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, linalg

from krylane.analysis.probing import ROUNDING
from krylane.operators.kronecker import Kronecker, KroneckerSum, along_axes
from krylane.operators.products import times
from krylane.operators.stencil import Stencil
from krylane.operators.wrapped import as_operator
from krylane.runtime import slices, threads

#: Takes and returns an array with the grid's axes, and then one for a block's columns.
Transform = Callable[[np.ndarray], np.ndarray]


class Spectrum(NamedTuple):
    """The matrix that is `backward` after a product with the `values` after `forward`."""

    name: str
    #: They have the shape of the grid.
    values: np.ndarray
    forward: Transform
    backward: Transform
    #: Whether it is the operator that it was made from, and not just near it.
    is_exact: bool

    @property
    def is_definite(self) -> bool:
        return self.values.dtype.kind != "c" and self.values.min() * self.values.max() > 0

    @property
    def is_singular(self) -> bool:
        sizes = np.abs(self.values)
        return bool(sizes.min() <= ROUNDING * sizes.max())


def is_diagonalised(A: Stencil) -> bool:
    """Say whether the Fourier or the sine transform diagonalises a stencil exactly."""
    if A.periodic:
        return True
    is_even = all(np.array_equal(A.weights, np.flip(A.weights, k)) for k in range(len(A.grid)))
    return is_even and np.abs(A.taps[0]).max(initial=0) <= 1


def stencil_spectrum(A: Stencil) -> Spectrum:
    """Return the nearest matrix to A that a fast transform diagonalises (T. Chan, 1988).

    Its eigenvalues are the diagonal of QᴴA Q, so it is definite if A is. For a definite A, the
    transform is the one that gives the least determinant, since by Hadamard's inequality that
    leaves QᴴA Q nearest to diagonal, and gives CG the best condition number in Kaporin's sense.
    """
    if is_diagonalised(A):
        return _spectrum(A, "Fourier" if A.periodic else "sine", is_exact=True)
    fourier = _spectrum(A, "Fourier", is_exact=False)
    if not fourier.is_definite or A.dtype.kind == "c":
        return fourier
    real = (_spectrum(A, name, is_exact=False) for name in ("cosine", "sine"))
    definite = [fourier, *(each for each in real if each.is_definite)]
    return min(definite, key=lambda each: np.log(np.abs(each.values)).sum())


def _spectrum(A: Stencil, name: str, *, is_exact: bool) -> Spectrum:
    values = A.weights
    for axis, n in enumerate(A.grid):
        slices.pause("transform", axis / len(A.grid))
        lines = np.moveaxis(values, axis, -1)
        lines = _fourier(lines, n, A.periodic) if name == "Fourier" else _real(lines, n, name)
        values = np.moveaxis(lines, -1, axis)
    if np.abs(values.imag).max() <= ROUNDING * np.abs(values).max():
        values = values.real
    forward, backward = (partial(_transform, function) for function in _TRANSFORMS[name])
    return Spectrum(f"{name} transform", np.ascontiguousarray(values), forward, backward, is_exact)


_TRANSFORMS = {
    "Fourier": (fft.fftn, fft.ifftn),
    "cosine": (fft.dctn, fft.idctn),
    "sine": (partial(fft.dstn, type=1), partial(fft.idstn, type=1)),
}


def _transform(function: Callable[..., np.ndarray], X: np.ndarray) -> np.ndarray:
    return function(X, axes=range(X.ndim - 1), workers=len(threads.split(X.size)) - 1)


def _fourier(weights: np.ndarray, n: int, periodic: bool) -> np.ndarray:
    """A weight at offset k counts by the share of the rows that it reaches."""
    k = np.arange(weights.shape[-1]) - weights.shape[-1] // 2
    folded = np.zeros((n, *weights.T.shape[1:]), weights.dtype)
    np.add.at(folded, k % n, (weights if periodic else weights * np.fmax(1 - abs(k) / n, 0)).T)
    return fft.ifft(folded.T, norm="forward")


def _real(weights: np.ndarray, n: int, name: str) -> np.ndarray:
    """With N = n for cosines and n + 1 for sines, the weight at offset ±k adds, at θ = πj/N,

    ((N − k) cos kθ − sin kθ / sin θ) / N   and   ((N − k) cos kθ + sin kθ cot θ) / N.
    """
    if weights.dtype.kind == "c":
        return _real(weights.real, n, name) + 1j * _real(weights.imag, n, name)
    centre, N = weights.shape[-1] // 2, n + (name == "sine")
    even = (weights + weights[..., ::-1])[..., centre : centre + n]
    even[..., 0] /= 2
    theta = np.pi * np.arange(1, N) / N
    cosines = fft.rfft(even * (1 - np.arange(even.shape[-1]) / N), 2 * N).real[..., :N]
    sines = -fft.rfft(even, 2 * N).imag[..., 1:N] / (N * np.sin(theta))
    if name == "sine":
        return cosines[..., 1:] + sines * np.cos(theta)
    cosines[..., 1:] -= sines
    return cosines


def kronecker_spectrum(A: Kronecker | KroneckerSum, shift: complex) -> Spectrum:
    """Diagonalise A + shift · I by the eigenvectors of its square parts (Lynch et al., 1964)."""
    parts = [_eigen(dense_form(part)) for part in A.operands]
    values, vectors, inverses = zip(*parts, strict=True)
    values = reduce(np.multiply.outer if isinstance(A, Kronecker) else np.add.outer, values)
    forward, backward = partial(_change_basis, inverses), partial(_change_basis, vectors)
    return Spectrum("fast diagonalisation", values + shift, forward, backward, is_exact=True)


def dense_form(part: Any) -> np.ndarray:
    operator = as_operator("a factor", part)
    return times(operator, np.eye(operator.shape[1], dtype=operator.dtype))


def is_hermitian(matrix: Any) -> bool:
    return bool(abs(matrix - matrix.conj().T).max() <= ROUNDING * abs(matrix).max())


def _eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the eigenvalues, the eigenvectors and their inverse."""
    slices.pause("eigenvectors", 0.0)
    if is_hermitian(matrix):
        values, vectors = linalg.eigh(matrix, driver="evd")
        return values, vectors, vectors.conj().T
    values, vectors = np.linalg.eig(matrix)
    return values, vectors, np.linalg.pinv(vectors)


def _change_basis(bases: tuple[np.ndarray, ...], X: np.ndarray) -> np.ndarray:
    block = X.reshape(-1, X.shape[-1]).astype(np.result_type(X, *bases), copy=False)
    along_axes(bases, False, block, out := np.empty(block.shape, block.dtype))
    return out.reshape(X.shape)
