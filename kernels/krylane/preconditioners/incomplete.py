"""Incomplete factorisations: Cholesky with a shift, and threshold LU after matching and scaling."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from krylane.checks import as_csr
from krylane.driver import Stop
from krylane.jit.analysis import matching
from krylane.jit.preconditioners import incomplete
from krylane.operators.csr import Csr
from krylane.preconditioners.base import OUT_OF_RANGE, Preconditioner, SetUpFailed
from krylane.result import Status
from krylane.space import Vector

_NOT_POSITIVE = Stop(
    Status.PRECONDITIONER_FAILED,
    "Incomplete Cholesky needs a symmetric matrix with a diagonal of one sign. Use ilu.",
)
#: Factors that magnify a vector by this much more than A⁻¹ would are made again, with a shift.
_UNSTABLE = 1e6
_NO_MATCHING = Stop(
    Status.SINGULAR, "A is singular by its pattern of zeros alone. Use lstsq for a best fit."
)


class IncompleteCholesky(Preconditioner):
    """No fill, and the least shift of the diagonal, in steps of two, with which it exists."""

    def __init__(self, A: Csr) -> None:
        self.shape, self.dtype = A.shape, A.dtype
        diagonal = A.diagonal().real.copy()
        if not (diagonal > 0).all():
            raise SetUpFailed(_NOT_POSITIVE)
        lower = Csr(as_csr("A", sp.tril(A.matrix, -1, "csr"))).tidied()
        factor, self._pivots = np.empty_like(lower.data), np.empty_like(diagonal)
        self._shift = 0.0
        while not incomplete.cholesky(lower.arrays, diagonal, self._shift, factor, self._pivots):
            self._shift = max(2 * self._shift, 1e-3)
            if self._shift > 1e3:
                raise SetUpFailed(_NOT_POSITIVE)
        self._lower = lower.with_values(factor)
        self.nbytes = self._lower.nbytes + self._pivots.nbytes

    def precondition(self, r: Vector, z: Vector) -> None:
        z[:] = r
        incomplete.solve_lower(self._lower.arrays, z)
        z /= self._pivots
        incomplete.solve_lower_adjoint(self._lower.arrays, z)

    def describe(self) -> list[str]:
        return [f"incomplete Cholesky with the diagonal shifted by {self._shift:g} of itself"]


class ThresholdLU(Preconditioner):
    """Rows are matched to columns so that the diagonal is large, then scaled and ordered."""

    def __init__(self, A: Csr, *, strong: bool = False) -> None:
        self.shape, self.dtype = A.shape, A.dtype
        tolerance, fill = (1e-7, 15.0) if strong else (1e-3, 3.0)
        matrix = A.matrix.copy()
        matrix.eliminate_zeros()
        rows, row_scales, column_scales = _match(Csr(matrix))
        matrix.data *= np.repeat(row_scales, np.diff(matrix.indptr)) * column_scales[matrix.indices]
        matrix = matrix[rows]
        if not np.isfinite(matrix.data).all():
            raise SetUpFailed(OUT_OF_RANGE)
        sizes = abs(matrix)
        graph = Csr(sizes + sizes.T)
        order = np.concatenate([graph.by_levels()[1][::-1], np.flatnonzero(graph.dense_rows())])
        del sizes, graph
        self._rows, self._columns = rows[order], order
        self._row_scales, self._column_scales = row_scales[self._rows], column_scales[order]
        ordered = Csr(as_csr("A, scaled,", matrix[order][:, order]))

        n = A.shape[0]
        # A large matrix gets less fill, to keep the factors within 2 GB or the size of A.
        fill = max(0.5, min(fill, 8e7 / (len(ordered.data) + 2 * n)))
        allowance = (fill * (ordered.indptr[1:] + 2.0 * np.arange(1, n + 1))).astype(np.int64)
        self._lower, self._upper = (
            (
                np.zeros(n + 1, np.uint32),
                np.empty(allowance[-1], np.uint32),
                np.empty(allowance[-1], A.dtype),
            )
            for _ in range(2)
        )
        self._pivots = np.empty(n, A.dtype)
        for shift in (0.0, 0.01, 0.1, 0.5):
            if self._factorise(ordered, shift, tolerance, allowance) < _UNSTABLE:
                break
        entries = int(self._lower[0][-1]) + int(self._upper[0][-1]) + n
        self._fill = entries / len(A.data)
        self.nbytes = entries * (4 + A.dtype.itemsize) + 40 * n

    def _factorise(self, A: Csr, shift: float, tolerance: float, allowance: np.ndarray) -> float:
        """Factorise with the diagonal enlarged by `shift`; return the worst entry of A (LU)⁻¹ 1."""
        n, factors = A.shape[0], (self._lower, self._upper, self._pivots)
        shifted = A
        if shift:
            on_diagonal = np.repeat(np.arange(n), np.diff(A.indptr)) == A.indices
            shifted = A.with_values(A.data * (1 + shift * on_diagonal))
        scratch = (np.zeros(n, A.dtype), np.zeros(n, np.int64), np.zeros((2, n), np.uint32))
        for ends in _pieces(n):
            incomplete.threshold_lu(*ends, shifted.arrays, tolerance, allowance, *factors, *scratch)
        return float(np.abs(A.matrix @ self._solve(np.ones(n, A.dtype))).max())

    def _solve(self, y: Vector) -> Vector:
        incomplete.solve_lower(self._lower, y)
        incomplete.solve_upper(self._upper, self._pivots, y)
        return y

    def precondition(self, r: Vector, z: Vector) -> None:
        z[self._columns] = self._solve(r[self._rows] * self._row_scales) * self._column_scales

    def describe(self) -> list[str]:
        return [f"incomplete LU with {self._fill:.2g} times the entries of A"]


def _pieces(n: int) -> list[tuple[int, int]]:
    """Cut a long serial job into calls, between which Ctrl-C is seen."""
    return list(pairwise([*range(0, n, 2000), n]))


def _match(A: Csr) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's row, and scales that make those entries one and no other larger."""
    n, lengths = A.shape[0], np.diff(A.indptr)
    if not lengths.all():
        raise SetUpFailed(_NO_MATCHING)
    costs = -np.log(np.abs(A.data))
    rows = np.repeat(np.arange(n), lengths)
    # Many scales fit the matching, some very lopsided: start from balanced ones.
    counts, u = np.maximum(np.bincount(A.indices, minlength=n), 1), np.zeros(n)
    for _ in range(8):
        v = np.bincount(A.indices, costs - u[rows], n) / counts
        u = np.bincount(rows, costs - v[A.indices], n) / lengths
    reduced = costs - v[A.indices]
    u = np.minimum.reduceat(reduced, A.matrix.indptr[:-1])
    # Start from the diagonal entries that are already the largest in their rows.
    settled = rows[(rows == A.indices) & (reduced <= u[rows] + 1e-12)]
    row_of, column_of = np.full((2, n), -1)
    row_of[settled] = column_of[settled] = settled
    scratch = (np.full(n, np.inf), np.empty(n, np.int64), np.zeros(n, bool))
    for ends in _pieces(n):
        if not matching.match(*ends, A.indptr, A.indices, costs, row_of, column_of, u, v, *scratch):
            raise SetUpFailed(_NO_MATCHING)
    middle = (u.mean() - v.mean()) / 2  # shares the units out, so that neither scale overflows
    return row_of, np.exp(u - middle), np.exp(v + middle)
