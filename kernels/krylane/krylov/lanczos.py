"""The Lanczos process, with its basis kept orthogonal."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from krylane.core.space import LOCAL, Vector
from krylane.operators.base import Operator

_BASIS_ENTRIES = 30_000_000


class Subspace(NamedTuple):
    """H on a Krylov subspace: the eigenvalues, rising, and eigenvectors of basis H basisᵀ."""

    basis: np.ndarray
    values: Vector
    vectors: np.ndarray
    #: The norm of what H maps the last basis vector to outside the subspace.
    leak: float

    def vector(self, coordinates: Vector) -> Vector:
        out = np.zeros(self.basis.shape[1])
        LOCAL.accumulate(np.ascontiguousarray(coordinates), self.basis, out)
        return out


def subspaces(H: Operator, start: Vector, most: int = 300) -> Iterator[Subspace]:
    """Yield ever larger subspaces. There are none if a product with H is not finite."""
    n = len(start)
    most = min(n, most, max(20, _BASIS_ENTRIES // n))
    basis = np.empty((most + 1, n))
    alphas: list[float] = []
    betas: list[float] = []
    LOCAL.scale(1 / LOCAL.norm(start), start, basis[0])
    for k in range(1, most + 1):
        H.apply(basis[k - 1], w := basis[k])
        alpha = 0.0
        for _ in range(2):
            products = LOCAL.project(basis[:k], w)
            LOCAL.accumulate(-products, basis[:k], w)
            alpha += products[-1]
        if not math.isfinite(beta := LOCAL.norm(w)):
            return
        alphas.append(alpha)
        last = k == most or beta <= 1e-14 * max(map(abs, alphas))
        if last or k <= 20 or k % 10 == 0:
            values, vectors = eigh_tridiagonal(alphas, betas)
            yield Subspace(basis[:k], values, vectors, beta)
        if last:
            return
        betas.append(beta)
        LOCAL.scale(1 / beta, w, w)


def lowest_curvature(H: Operator) -> Subspace | None:
    """Return a subspace that shows H's lowest eigenvalue, or an estimate of it from above."""
    start, subspace = np.random.default_rng(0).standard_normal(H.shape[0]), None
    for subspace in subspaces(H, start, most=50):
        if abs(subspace.leak * subspace.vectors[-1, 0]) < -0.1 * subspace.values[0]:
            break
    return subspace
