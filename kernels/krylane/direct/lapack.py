"""Dense and banded matrices, which LAPACK factorises."""

from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from krylane.analysis.properties import MatrixProperties
from krylane.core.space import Vector
from krylane.direct.base import Factorisation, LostPivot, by_rows, claim
from krylane.direct.scaling import Scales
from krylane.jit.direct import banded
from krylane.jit.direct.banded import Storage
from krylane.jit.direct.layout import Lines
from krylane.runtime import threads


class _Lapack(Factorisation):
    """Raises LostPivot at a zero pivot, or at one that is not positive where it must be."""

    _name: str

    def __init__(self, A: MatrixProperties, scales: Scales, band: tuple[int, int] = (0, 0)) -> None:
        """`band` is how far a banded matrix reaches below the diagonal, and above it."""
        self._A, self._n, self.scales, self._band = A.A, A.size, scales, band
        if self._factorise():
            raise LostPivot

    def _factorise(self) -> int:
        """Return LAPACK's `info`."""
        raise NotImplementedError

    def _substitute(self, B: np.ndarray, transposed: bool) -> np.ndarray:
        raise NotImplementedError

    def solve(self, b: Vector, x: Vector, transposed: bool = False) -> None:
        before, after = self.scales[::-1] if transposed else self.scales
        B = np.multiply(b, by_rows(before, b), order="F").reshape(len(b), -1)
        np.multiply(self._substitute(B, transposed).reshape(x.shape), by_rows(after, x), out=x)

    def describe(self) -> str:
        return f"{self._name} by LAPACK with {self._entries:,} entries"

    def _call(self, name: str, *arguments: Any, **options: Any) -> Any:
        return get_lapack_funcs(name, dtype=self._A.dtype)(*arguments, **options)

    def _stored(self, height: int, storage: Storage) -> np.ndarray:
        """Return the scaled matrix in a flat array of `height` entries for each unknown."""
        A, self._entries = self._A, height * self._n
        self.nbytes = self._entries * A.dtype.itemsize + sum(each.nbytes for each in self.scales)
        claim(self._entries, self.nbytes)
        out = np.zeros(self._entries, A.dtype)
        threads.run(banded.scatter, A.bounds, Lines(*A.arrays, *self.scales), storage, out)
        return out

    def _dense_transpose(self) -> np.ndarray:
        return self._stored(self._n, Storage(0, self._n, 1)).reshape(self._n, self._n).T

    def _exchanged_product(self, pivots: np.ndarray, exchanges: np.ndarray) -> tuple[Any, float]:
        sign, logarithm = self._unscaled_product(pivots)
        return sign * (-1) ** (np.count_nonzero(exchanges != np.arange(self._n)) % 2), logarithm


class DenseLU(_Lapack):
    """Of Aᵀ, whose columns lie in memory as A's rows do."""

    _name = "dense LU"

    def _factorise(self) -> int:
        self._lu, self._exchanges, info = self._call(
            "getrf", self._dense_transpose(), overwrite_a=True
        )
        return int(info)

    def _substitute(self, B: np.ndarray, transposed: bool) -> np.ndarray:
        return self._call(
            "getrs", self._lu, self._exchanges, B, trans=not transposed, overwrite_b=True
        )[0]

    def slogdet(self) -> tuple[Any, float]:
        return self._exchanged_product(self._lu.diagonal(), self._exchanges)


class BandedLU(_Lapack):
    _name = "banded LU"

    def _factorise(self) -> int:
        lower, upper = self._band
        height = 2 * lower + upper + 1
        band = self._stored(height, Storage(lower + upper, 1, height - 1)).reshape(-1, height).T
        self._lu, self._exchanges, info = self._call("gbtrf", band, lower, upper, overwrite_ab=True)
        return int(info)

    def _substitute(self, B: np.ndarray, transposed: bool) -> np.ndarray:
        given = (self._lu, *self._band, B, self._exchanges)
        return self._call("gbtrs", *given, trans=transposed, overwrite_b=True)[0]

    def slogdet(self) -> tuple[Any, float]:
        return self._exchanged_product(self._lu[sum(self._band)], self._exchanges)


class TridiagonalLU(_Lapack):
    _name = "tridiagonal LU"

    def _factorise(self) -> int:
        n = self._n
        below, diagonal, above = self._stored(3, Storage(n, 1 - n, n)).reshape(3, n)
        in_place = {"overwrite_dl": True, "overwrite_d": True, "overwrite_du": True}
        *self._lu, info = self._call("gttrf", below[1:], diagonal, above[:-1], **in_place)
        self.nbytes += sum(each.nbytes for each in self._lu[3:])
        return int(info)

    def _substitute(self, B: np.ndarray, transposed: bool) -> np.ndarray:
        return self._call(
            "gttrs", *self._lu, B, trans="T" if transposed else "N", overwrite_b=True
        )[0]

    def slogdet(self) -> tuple[Any, float]:
        return self._exchanged_product(self._lu[1], self._lu[-1] - 1)


class _Hermitian(_Lapack):
    """LAPACK solves only with the matrix that it was given, whose transpose is its conjugate."""

    _holds_transpose = False

    def _solve_held(self, B: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _substitute(self, B: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed == self._holds_transpose or B.dtype.kind != "c":
            return self._solve_held(B)
        return self._solve_held(B.conj()).conj()


class DenseCholesky(_Hermitian):
    _name, is_definite, _holds_transpose = "dense Cholesky", True, True

    def _factorise(self) -> int:
        self._L, info = self._call(
            "potrf", self._dense_transpose(), lower=True, clean=False, overwrite_a=True
        )
        return int(info)

    def _solve_held(self, B: np.ndarray) -> np.ndarray:
        return self._call("potrs", self._L, B, lower=True, overwrite_b=True)[0]

    def slogdet(self) -> tuple[Any, float]:
        return self._unscaled_product(self._L.diagonal() ** 2)


class BandedCholesky(_Hermitian):
    _name, is_definite = "banded Cholesky", True

    def _factorise(self) -> int:
        height = self._band[0] + 1
        band = self._stored(height, Storage(0, 1, height - 1, True)).reshape(-1, height).T
        self._L, info = self._call("pbtrf", band, lower=True, overwrite_ab=True)
        return int(info)

    def _solve_held(self, B: np.ndarray) -> np.ndarray:
        return self._call("pbtrs", self._L, B, lower=True, overwrite_b=True)[0]

    def slogdet(self) -> tuple[Any, float]:
        return self._unscaled_product(self._L[0] ** 2)


class TridiagonalCholesky(_Hermitian):
    """`pttrs` takes the entries beside the diagonal as those above it, and so holds Aᵀ."""

    _name, is_definite, _holds_transpose = "tridiagonal Cholesky", True, True

    def _factorise(self) -> int:
        n = self._n
        below, diagonal = self._stored(2, Storage(n, 1 - n, n, True)).reshape(2, n)
        *self._LD, info = self._call(
            "pttrf", diagonal.real, below[1:], overwrite_d=True, overwrite_e=True
        )
        return int(info)

    def _solve_held(self, B: np.ndarray) -> np.ndarray:
        return self._call("pttrs", *self._LD, B, overwrite_b=True)[0]

    def slogdet(self) -> tuple[Any, float]:
        return self._unscaled_product(self._LD[0])


class DenseLDL(_Hermitian):
    """Bunch and Kaufman's factors, which are slower than LU but show the inertia."""

    _name, _holds_transpose = "dense LDLᵀ", True

    def _factorise(self) -> int:
        self._prefix = "he" if self._A.dtype.kind == "c" else "sy"
        room = int(self._call(f"{self._prefix}trf_lwork", self._n)[0].real)
        matrix = self._dense_transpose()
        *self._LD, info = self._call(f"{self._prefix}trf", matrix, lwork=room, overwrite_a=True)
        return int(info)

    def _solve_held(self, B: np.ndarray) -> np.ndarray:
        return self._call(f"{self._prefix}trs", *self._LD, B, overwrite_b=True)[0]

    def inertia(self) -> tuple[int, int]:
        """Each of their 2 × 2 pivots has one eigenvalue of each sign."""
        factors, exchanges = self._LD
        alone = factors.diagonal().real[exchanges > 0]
        positive = int((alone > 0).sum()) + (self._n - len(alone)) // 2
        return positive, self._n - positive
