"""A randomised Nyström approximation of an operator (Frangella, Tropp and Udell, 2023)."""

import numpy as np
from scipy import linalg

from krylane.operators.base import Operator
from krylane.operators.products import times
from krylane.runtime import slices

#: Eigenvalues under this share of the largest are lost in the rounding of their Gram matrix.
_RESOLVED = 1e-13
#: The share of the sketch's least eigenvalue that is taken for a multiple of the identity in A.
_SHIFT_SHARE = 0.9
#: Products are asked for in blocks of this many, between which a call can be interrupted.
_BLOCK = 128


class Sketch:
    """The products of a Hermitian A with random vectors, and the eigenpairs that they show.

    A kernel matrix or a Hessian is a matrix of quickly falling spectrum plus a multiple of the
    identity, which would blur the sketch. That multiple is estimated, and taken out first.
    """

    def __init__(self, A: Operator, scaling: np.ndarray | None = None) -> None:
        """With a `scaling` S, such as Jacobi's, it is a sketch of S A S."""
        self._A, self._generator = A, np.random.default_rng(0)
        self.scaling = np.ones(A.shape[0]) if scaling is None else scaling
        self._probes = self._images = np.empty((A.shape[0], 0), A.dtype)
        #: Orthonormal columns, and the sizes of their eigenvalues, in rising order.
        self.vectors, self.values = self._probes, np.empty(0)
        #: No less than the size of A's least eigenvalue.
        self.floor = 0.0

    @property
    def rank(self) -> int:
        return self._probes.shape[1]

    def grow(self, rank: int) -> bool:
        """Take products up to this rank. Returns False if they show that A is not definite."""
        A, more = self._A, rank - self.rank
        probes = self._generator.standard_normal((A.shape[0], more)).astype(A.dtype, copy=False)
        S, blocks = self.scaling[:, None], slices.ranges("sketch", more, _BLOCK)
        images = [S * times(A, S * probes[:, a:b]) for a, b in blocks]
        self._probes = np.hstack([self._probes, probes])
        self._images = np.hstack([self._images, *images])
        adjoint = self._probes.conj().T
        if not np.isfinite(core := adjoint @ self._images).all():
            return False
        ritz, basis = linalg.eigh(core, adjoint @ self._probes)
        sign = np.sign(ritz.sum())
        ritz, top = sign * ritz, np.abs(ritz).max()
        if not ritz.min() > _RESOLVED * top:
            return False
        self.floor = _SHIFT_SHARE * ritz.min()
        factor = (self._images - sign * self.floor * self._probes) @ (
            basis / np.sqrt(ritz - self.floor)
        )
        values, rotation = linalg.eigh(factor.conj().T @ factor, driver="evd")
        kept = values > _RESOLVED * values[-1]
        self.vectors = factor @ (rotation[:, kept] / np.sqrt(values[kept]))
        self.values = values[kept] + self.floor
        return True
