"""Energies of nonlinear PDEs on the unit square or cube. It needs only NumPy and SciPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Energy(NamedTuple):
    #: Returns the energy and its gradient.
    fun: Callable[[np.ndarray], tuple[float, np.ndarray]]
    hess: Callable[[np.ndarray], sp.csr_array]
    laplacian: sp.csr_array
    lower: np.ndarray | None = None

    def residual(self, u: np.ndarray) -> float:
        """Return the norm of the gradient, without the forces that the obstacle bears."""
        g = self.fun(u)[1]
        return float(np.linalg.norm(g if self.lower is None else g * ((u > self.lower) | (g < 0))))

    @property
    def start(self) -> np.ndarray:
        zero = np.zeros(self.laplacian.shape[0])
        return zero if self.lower is None else np.maximum(zero, self.lower)


def grid(side: int, dimensions: int) -> tuple[list[sp.csr_array], list[np.ndarray], float]:
    """Return the differences along each axis with zero on the boundary, the points, and h."""
    step = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side))
    differences = [
        sp.csr_array(
            sp.kron(
                sp.kron(sp.eye_array(side**k), step), sp.eye_array(side ** (dimensions - k - 1))
            )
        )
        for k in range(dimensions)
    ]
    h = 1 / (side + 1)
    axes = np.meshgrid(*[h * np.arange(1, side + 1)] * dimensions, indexing="ij")
    return differences, [axis.ravel() for axis in axes], h


def _reaction(differences: list[sp.csr_array], h: float, terms: Callable) -> Energy:
    """½|∇u|² plus a potential, whose value and two derivatives `terms` gives."""
    L = sp.csr_array(sum(D.T @ D for D in differences))

    def fun(u: np.ndarray) -> tuple[float, np.ndarray]:
        (value, slope, _), Lu = terms(u), L @ u
        return u @ Lu / 2 + h * h * value.sum(), Lu + h * h * slope

    return Energy(fun, lambda u: L + sp.diags_array(h * h * terms(u)[2]), L)


def bratu(side: int) -> Energy:
    """−Δu = 6 exp(u), close to its turning point."""
    differences, _, h = grid(side, 2)
    return _reaction(differences, h, lambda u: (-6 * np.exp(u),) * 3)


def poisson_boltzmann(side: int) -> Energy:
    """−Δu + 10 sinh(u) = a charge, in three dimensions."""
    differences, (x, y, z), h = grid(side, 3)
    charge = 1500 * np.exp(-30 * ((x - 0.4) ** 2 + (y - 0.55) ** 2 + (z - 0.3) ** 2))

    def terms(u: np.ndarray) -> tuple[np.ndarray, ...]:
        cosh = 10 * np.cosh(u)
        return cosh - charge * u, 10 * np.sinh(u) - charge, cosh

    return _reaction(differences, h, terms)


def p_laplacian(side: int) -> Energy:
    """A conductivity of 1 + (∂u)² along each axis."""
    differences, (x, y), h = grid(side, 2)
    D, load = sp.vstack(differences, format="csr"), h * h * 60 * (1 + x) * np.sin(5 * y)
    Dt = sp.csr_array(D.T)

    def fun(u: np.ndarray) -> tuple[float, np.ndarray]:
        squares = ((s := D @ u) / h) ** 2
        return (s * s) @ (0.5 + squares / 4) - load @ u, Dt @ (s * (1 + squares)) - load

    def hess(u: np.ndarray) -> sp.csr_array:
        return Dt @ (sp.diags_array(1 + 3 * (D @ u / h) ** 2) @ D)

    return Energy(fun, hess, Dt @ D)


def obstacle(side: int) -> Energy:
    """A loaded membrane on a stiffening bed, which hangs over two bumps."""
    differences, (x, y), h = grid(side, 2)
    energy = _reaction(differences, h, lambda u: (8 * u + 10 * u**4, 8 + 40 * u**3, 120 * u * u))
    return energy._replace(lower=0.25 * np.sin(3 * np.pi * x) * np.sin(np.pi * y) ** 2 - 0.15)


#: Each with its side at full scale, and its dimensions.
ENERGIES = {
    "Bratu": (bratu, 700, 2),
    "Poisson-Boltzmann": (poisson_boltzmann, 70, 3),
    "p-Laplacian": (p_laplacian, 400, 2),
    "obstacle": (obstacle, 320, 2),
}
