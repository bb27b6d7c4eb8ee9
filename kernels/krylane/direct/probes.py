"""Judging factors M by what G = I − M⁻¹A does to a random vector, in the scaled unknowns.

G is zero for exact factors. If its powers tend to zero, no matrix between M and A is singular, so
the two have the same inertia and their determinants the same sign. G leaves a null vector of A as
it is.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

import numpy as np

from krylane.core.space import Vector
from krylane.direct.base import Factorisation
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.runtime import slices

#: ‖A z‖ / ‖ |A| |z| ‖ for a vector that is null to working precision, with the rows scaled.
_NULL = 8 * float(np.finfo(float).eps)
#: The powers of G that are searched for one.
_NULL_STEPS = 3
#: Stable factors are as accurate as A's condition allows, so it is enough that each of some steps
#: gains two digits or so. Others must give back a random vector almost to rounding.
_STABLE_ERROR, _STABLE_STEPS, _UNSTABLE_ERROR = 1e-6, 3, 1e-9
#: Making a generator takes as long as a small solve, so short random vectors are kept.
_KEPT = 4096


def error(A: Csr, factors: Factorisation) -> float:
    """Return the relative error with which the factors give back a random x."""
    _, z = islice(_powers(A, factors, random_vector(A.shape[0]) * factors.scales[1]), 2)
    return float(np.abs(z / factors.scales[1]).max())


def are_accurate(A: Operator, factors: Factorisation) -> bool:
    """Say whether entries of the inverse, or of a part of it, can be read from the factors."""
    limits = (_STABLE_ERROR, _STABLE_STEPS) if factors.is_stable else (_UNSTABLE_ERROR, 1)
    return not factors.perturbed and contracts(A, factors, *limits)


def contracts(A: Operator, factors: Factorisation, tolerance: float, steps: int) -> bool:
    """Say whether so many powers of G shrink a vector, with entries near one, to this 2-norm."""
    powers = _powers(A, factors, random_vector(A.shape[0]) * factors.scales[1])
    return any(
        np.linalg.norm(z / factors.scales[1]) <= tolerance for z in islice(powers, 1, steps + 1)
    )


def null_residual(A: Csr, factors: Factorisation) -> float | None:
    """Return ‖A z‖ / ‖ |A| |z| ‖ for a null vector z, if inverse iteration finds one."""
    n, rows, sizes, row = A.shape[0], factors.scales[0], abs(A.matrix), factors.pinned_row
    z = ((random_vector(n) if row is None else np.arange(n) == row) / rows).astype(A.dtype)
    factors.solve(z, z)
    for each in islice(_powers(A, factors, z), _NULL_STEPS + 1):
        if not 0 < (peak := np.abs(each / factors.scales[1]).max()) < np.inf:
            break
        each /= peak
        # Rows of size one stand in for those that z hardly reaches, such as an empty one.
        bound = max(float(np.linalg.norm(rows * (sizes @ np.abs(each)))), 1.0)
        if (share := np.linalg.norm(rows * (A.matrix @ each)) / bound) <= _NULL:
            return float(share)
    return None


def _powers(A: Operator, factors: Factorisation, z: Vector) -> Iterator[Vector]:
    """Yield z, G z, G² z, ..."""
    z = z.astype(A.dtype, copy=False)
    while True:
        yield z
        slices.pause("substitution", 0.0)
        A.apply(z, image := np.empty_like(z))
        factors.solve(image, image)
        z = z - image


def random_vector(n: int) -> Vector:
    """Return entries between −1 and 1, the same in every call. They must not be changed."""
    return _kept()[:n] if n <= _KEPT else np.random.default_rng(0).uniform(-1, 1, n)


@lru_cache(1)
def _kept() -> Vector:
    return np.random.default_rng(0).uniform(-1, 1, _KEPT)
