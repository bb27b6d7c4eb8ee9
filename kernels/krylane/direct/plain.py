"""Telling the matrices whose structure is so plain that they need no ordering."""

from contextlib import suppress
from enum import Enum
from typing import NamedTuple

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.direct import lapack
from krylane.direct.base import Factorisation, LostPivot
from krylane.direct.scaling import equilibrate
from krylane.direct.triangular import DiagonalFactors, TriangularFactors
from krylane.jit.direct import banded

#: A band, or the whole matrix, is stored in full if that takes at most this many times its entries.
_MOST_ZEROS = 3
#: LAPACK cannot be interrupted, and so gets no more multiplications than take it a few seconds.
_MOST_AT_ONCE = 2e11


class Shape(Enum):
    DIAGONAL = "diagonal"
    TRIANGULAR = "triangular"
    BANDED = "banded"
    DENSE = "dense"


class Plain(NamedTuple):
    shape: Shape
    #: How far the nonzeros reach below the diagonal, and above it.
    band: tuple[int, int]
    #: Of the factors, as for LU.
    entries: int
    multiplications: float = 0.0


def plain_structure(A: MatrixProperties) -> Plain | None:
    """Look, in less time than a product takes. A zero on a triangle's diagonal is not plain."""
    n, entries = A.size, A.entries - A.stored_zeros
    if not (A.assembled and n):
        return None
    if entries == n and not A.zero:
        return Plain(Shape.DIAGONAL, (0, 0), n)
    widest = _MOST_ZEROS * entries // n - 1
    lower, upper = band = banded.bandwidths(*A.A.arrays, widest)
    if not (lower and upper):
        return None if A.zero else Plain(Shape.TRIANGULAR, band, entries)
    if lower + upper <= widest and 2 * lower + upper + 1 < n:
        plain = Plain(Shape.BANDED, band, (2 * lower + upper + 1) * n, n * lower * (lower + upper))
    elif n * n <= _MOST_ZEROS * entries:
        plain = Plain(Shape.DENSE, (n - 1, n - 1), n * n, n**3 / 3)
    else:
        return None
    return plain if plain.multiplications <= _MOST_AT_ONCE else None


def plain_factors(A: MatrixProperties, plain: Plain) -> Factorisation:
    """May raise LostPivot."""
    if plain.shape is Shape.DIAGONAL:
        return DiagonalFactors(A)
    if plain.shape is Shape.TRIANGULAR:
        order = np.arange(A.size, dtype=np.int32)
        order = order if plain.band[0] else order[::-1].copy()
        return TriangularFactors(A, order, order)
    cholesky, lu = (
        (lapack.DenseCholesky, lapack.DenseLU)
        if plain.shape is Shape.DENSE
        else (lapack.TridiagonalCholesky, lapack.TridiagonalLU)
        if plain.band == (1, 1)
        else (lapack.BandedCholesky, lapack.BandedLU)
    )
    if A.symmetric and A.positive == A.size:
        scales = 1 / np.sqrt(A.diagonal.real)
        with suppress(LostPivot):
            return cholesky(A, (scales, scales), plain.band)
    return lu(A, equilibrate(A), plain.band)
