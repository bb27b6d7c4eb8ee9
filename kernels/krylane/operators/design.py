"""The matrix of a least-squares problem, with its weights, damping and column scales folded in."""

import copy
import math
from functools import cached_property

import numpy as np

from krylane.core.space import LOCAL, Space, Vector, power_of_two
from krylane.jit.operators import csr, dense
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.dense import Dense
from krylane.operators.products import applied

#: The share of ‖B‖ ‖r‖ below which Bᴴr is rounding error.
NOISE = 2e-15
_NONE = np.empty(0)
_ROW_PROBES, _COLUMN_PROBES = 2, 6
#: The standard deviation that chance gives the logarithm of a norm from six probes, with a margin.
_CHANCE = 1.4 * 0.32
#: By chance, hardly one in a million such norms is outside these multiples of their median.
_LOWEST, _HIGHEST = 0.07, 2.8


class Design:
    """B = [√W A D; damp D], never formed. Its unknowns are y = D⁻¹x, so damping acts on x.

    The rows of A may be split across processes, as `rows` knows; every process holds all of x.
    """

    def __init__(
        self, A: Operator, weights: Vector | None, damp: float, scale: bool, rows: Space = LOCAL
    ) -> None:
        self.A, self.rows = A, rows
        self.roots = _NONE if weights is None else np.sqrt(weights)
        m = A.shape[0]
        self._lengths = norms = self._column_norms(np.ones(m) if weights is None else weights)
        used = norms[norms > 0]
        self.equations = int(rows.total(m if weights is None else np.count_nonzero(weights)))
        # Scaling would change which of an underdetermined problem's solutions has least norm.
        self.is_scaled = scale and self.equations >= len(used) > 0 and used.max() > 4 * used.min()
        self._set_damping(damp)

    def damped(self, damp: float) -> "Design":
        """Return the same with another damping. The estimates of the norms are kept."""
        other = copy.copy(self)
        other._set_damping(damp)
        return other

    def _set_damping(self, damp: float) -> None:
        (m, n), self.damp = self.A.shape, float(damp)
        #: The length of B's columns in this process.
        self.height = m + n if damp else m
        #: The norms of the columns of B D⁻¹.
        self.norms = norms = np.hypot(self._lengths, damp)
        peak = power_of_two(norms.max(initial=0.0))
        self.D = 1 / (np.where(norms > 0, norms, peak) if self.is_scaled else np.full(n, peak))

    def residual(self, b: Vector, x: Vector | None) -> tuple[Vector, Vector]:
        """Return the residual of B's system, and the gradient AᴴW(b − A x) − damp² x."""
        m, n = self.A.shape
        u, gradient = np.zeros(self.height, b.dtype), np.empty(n, b.dtype)
        top = u[:m]
        if isinstance(self.A, Dense):  # in one pass, and with no BLAS threads left spinning
            top[:], start = self.weighted(b), np.zeros_like(gradient) if x is None else -x
            self.A.scatter(dense.bidiagonalise, gradient, self.roots, start, 1.0, top)
        else:
            if x is not None:
                self.A.apply(x, top)
            LOCAL.combine(1.0, b, -1.0, top, top)
            self._adjoint(self.weighted(top, top), gradient)
        if self.damp and x is not None:
            u[m:] = -self.damp * x
            gradient += self.damp * u[m:]
        return u, gradient

    def forward(self, y: Vector, out: Vector) -> None:
        """out = B y"""
        m, x = self.A.shape[0], self.D * y
        self.A.apply(x, out[:m])
        self.weighted(out[:m], out[:m])
        if self.damp:
            out[m:] = self.damp * x

    def backward(self, u: Vector, out: Vector) -> None:
        """out = Bᴴ u"""
        self._adjoint(u[: self.A.shape[0]], out)
        self._finish_backward(u, out)

    def sweep(self, y: Vector, keep: float, u: Vector, out: Vector) -> float:
        """u = B y + keep u and out = Bᴴ u; returns ‖u‖. Stored rows are read once for both."""
        if not isinstance(self.A, Csr | Dense):
            self.forward(y, product := np.empty_like(u))
            LOCAL.combine(1.0, product, keep, u, u)
            self.backward(u, out)
            return self.norm(u)
        m, x = self.A.shape[0], self.D * y
        kernels = csr if isinstance(self.A, Csr) else dense
        parts = self.A.scatter(kernels.bidiagonalise, out, self.roots, x, keep, u[:m])
        square = self.rows.total(sum(parts))
        out[:] = self.rows.total(out)
        if self.damp:
            square += LOCAL.update(self.damp, x, keep, u[m:]) ** 2
        self._finish_backward(u, out)
        return math.sqrt(square)

    def is_noise(self, gradient: Vector, misfit: float) -> bool:
        """Say whether a gradient is no more than the rounding in a residual of this norm."""
        return LOCAL.norm(gradient * self.D) <= NOISE * misfit

    @cached_property
    def row_norms(self) -> Vector:
        """Estimates for this process's rows of √W A, with its columns brought to unit length."""
        generator, (m, n) = np.random.default_rng(0), self.A.shape
        squares, image = np.zeros(m), np.empty(m, self.A.dtype)
        for _ in range(_ROW_PROBES):
            z = np.divide(
                generator.standard_normal(n), self.norms, np.zeros(n), where=self.norms > 0
            )
            self.A.apply(z.astype(self.A.dtype), image)
            squares += np.abs(self.weighted(image, image)) ** 2
        return np.sqrt(squares / _ROW_PROBES)

    def norm(self, u: Vector) -> float:
        m = self.A.shape[0]
        return math.hypot(self.rows.norm(u[:m]), LOCAL.norm(u[m:]) if self.damp else 0.0)

    def _finish_backward(self, u: Vector, out: Vector) -> None:
        if self.damp:
            LOCAL.update(self.damp, u[self.A.shape[0] :], 1.0, out)
        out *= self.D

    def weighted(self, top: Vector, out: Vector | None = None) -> Vector:
        return np.multiply(self.roots, top, out=out) if len(self.roots) else top

    def _adjoint(self, top: Vector, out: Vector) -> None:
        self.A.apply_adjoint(self.weighted(top), out)
        out[:] = self.rows.total(out)

    def _column_norms(self, weights: Vector) -> Vector:
        A = self.A
        squares = A.column_squares(weights)
        if squares is not None:
            squares = self.rows.total(squares)
            if 1e-200 < squares.max(initial=0.0) < 1e200:
                return np.sqrt(squares)
        if isinstance(A, Csr | Dense):  # the squares left the range of double precision
            unit = power_of_two(self.rows.largest(np.abs(A.data).max(initial=0.0)))
            squares = A.with_values(A.data / unit).column_squares(weights)
            return unit * np.sqrt(self.rows.total(squares))
        # The mean of |Aᴴz|² over random z, good to a small factor, which is all that scaling needs.
        Z = np.random.default_rng(0).standard_normal((A.shape[0], _COLUMN_PROBES))
        Z = (Z * self.roots[:, None] if len(self.roots) else Z).astype(A.dtype)
        norms = np.hypot.reduce(np.abs(self.rows.total(applied(A, True, Z))), axis=1)
        return _without_chance(
            np.nan_to_num(norms / math.sqrt(_COLUMN_PROBES), nan=1.0, posinf=1.0)
        )


def _without_chance(norms: Vector) -> Vector:
    """Make estimates equal where they differ only by chance. Scaling by that doubles iterations."""
    if not len(used := norms[norms > 0]):
        return norms
    ratios = norms / (median := np.median(used))
    is_usual = (ratios > _LOWEST) & (ratios < _HIGHEST)
    is_chance = np.log(used / median).std() < _CHANCE
    return np.where(is_usual, median, norms) if is_chance else norms
