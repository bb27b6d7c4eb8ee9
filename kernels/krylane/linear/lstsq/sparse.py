"""The sparse square matrices of a least-squares problem: normal and augmented."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from krylane import slices
from krylane.analysis.properties import MatrixProperties
from krylane.checks import as_csr
from krylane.direct.solver import DirectSolver
from krylane.krylov.cgls import Inverse
from krylane.linear.lstsq.laplacian import Laplacian
from krylane.linear.lstsq.refinement import Correction
from krylane.operators.csr import Csr
from krylane.operators.design import Design
from krylane.space import Vector

#: Each dense row that is set aside costs an iteration.
_MOST_DENSE_ROWS = 200
#: Keeps the pivots of dependent columns above rounding. Rows set aside may leave more of those.
_SHIFT, _SHIFT_WITHOUT_ROWS = 1e-12, 1e-9
#: The diagonals of the augmented matrix. Singular values under the root of their product are lost.
_UPPER, _LOWER = 1e-8, 1e-14
#: The multiplications in one slice of forming the normal matrix.
_SLICE = 3e7


def _scaled(B: Design) -> sp.csr_array:
    """Return √W A D."""
    A = B.A
    assert isinstance(A, Csr)
    data = A.data * B.D[A.matrix.indices]
    if len(B.roots):
        data *= np.repeat(B.roots, np.diff(A.matrix.indptr))
    return A.with_values(data).matrix


def _solver(matrix: sp.sparray) -> DirectSolver:
    return DirectSolver(MatrixProperties(Csr(as_csr("A", matrix))))


class NormalMatrix:
    """BᴴB without the share of a few dense rows, which would fill it."""

    def __init__(self, B: Design) -> None:
        assert isinstance(B.A, Csr)
        self._B, aside = B, B.A.dense_rows()
        self._aside = aside & (aside.sum() <= min(_MOST_DENSE_ROWS, len(aside) / 10))
        lengths = np.diff(B.A.indptr)[~self._aside].astype(float)
        self.multiplications = float(np.square(lengths).sum())
        self.most_entries = min(self.multiplications, float(len(B.D)) ** 2)
        self.has_pairs_only = lengths.max(initial=0) <= 2 and not self._aside.any()

    @cached_property
    def matrix(self) -> sp.csr_array:
        B, rows = self._B, _scaled(self._B)
        diagonal = (B.damp * B.D) ** 2
        if self._aside.any():
            rows, diagonal = rows[~self._aside], diagonal + _SHIFT_WITHOUT_ROWS
        columns, n = rows.T.conj(copy=False).tocsr(), len(B.D)
        step = max(1, int(n * _SLICE / max(self.multiplications, _SLICE)))
        parts = [columns[a:b] @ rows for a, b in slices.ranges("normal matrix", n, step)]
        N = sp.vstack(parts, format="csr") if len(parts) > 1 else parts[0]
        return as_csr("A", N + sp.diags_array(diagonal) if diagonal.any() else N)

    @cached_property
    def _signed_components(self) -> tuple[np.ndarray, Vector] | None:
        """Label the connected columns, with signs that make every coupling negative, if any do.

        They exist if no column is linked to its own negative in the graph's double cover.
        """
        N, n = self.matrix.tocoo(), len(self._B.D)
        if N.dtype.kind == "c":
            return None
        upper = N.row < N.col
        i, j, flip = N.row[upper], N.col[upper], n * (N.data[upper] > 0)
        ends = (np.r_[i, i + n], np.r_[j + flip, j + n - flip])
        cover = sp.coo_array((np.ones(2 * len(i)), ends), (2 * n, 2 * n))
        plus, minus = connected_components(cover, directed=False)[1].reshape(2, n)
        if (plus == minus).any():
            return None
        return np.minimum(plus, minus), np.where(plus < minus, 1.0, -1.0)

    @cached_property
    def is_laplacian(self) -> bool:
        """Whether those signs make AᴴWA diagonally dominant, as two sets of indicators do."""
        if self._signed_components is None:
            return False
        constant = self._signed_components[1] / self._B.D
        sums = (self.matrix @ constant) / constant
        return bool((sums >= -1e-10 * self.matrix.diagonal()).all())

    def null_space(self) -> sp.csr_array | None:
        """Return orthonormal rows that span A's null space, if its graph shows them."""
        if not (self.has_pairs_only and self.is_laplacian and self._signed_components):
            return None
        (labels, signs), B = self._signed_components, self._B
        B.forward(signs / B.D, image := np.empty(B.height))
        B.backward(image, forces := np.empty(len(signs)))
        is_held = np.bincount(labels, np.abs(forces * B.D) > 1e-14 * (B.norms * B.D) ** 2) > 0
        values = signs * ~is_held[labels] / np.sqrt(np.bincount(labels)[labels])
        return sp.csr_array((values, (labels, np.arange(len(labels)))))

    def multigrid(self) -> tuple[Inverse, int]:
        """Return the preconditioner, and the entries that each of its cycles works on."""
        assert self._signed_components is not None
        N, constant = self.matrix, self._signed_components[1] / self._B.D
        constant = constant / np.abs(constant).max()
        values = N.data * constant[N.indices] * np.repeat(constant, np.diff(N.indptr))
        L = Laplacian(Csr(N).with_values(values).matrix)
        return lambda s: constant * L.solve(constant * s), L.entries

    def solver(self) -> DirectSolver:
        return _solver(self.matrix + _SHIFT * sp.eye_array(len(self._B.D)))


def augmented_solver(B: Design) -> DirectSolver:
    """Return that for [αI B; Bᴴ −δI], whose condition number can be as low as B's."""
    rows, n = _scaled(B), len(B.D)
    if B.damp:
        rows = sp.vstack([rows, sp.diags_array(B.damp * B.D)])
    upper, lower = _UPPER * sp.eye_array(B.height), -_LOWER * sp.eye_array(n)
    return _solver(sp.block_array([[upper, rows], [rows.T.conj(), lower]], format="csr"))


def _solve(solver: DirectSolver, b: Vector, *, refined: bool) -> Vector:
    if b.dtype != solver.A.A.dtype:
        real, imaginary = (_solve(solver, v.copy(), refined=refined) for v in (b.real, b.imag))
        return real + 1j * imaginary
    x = np.zeros_like(b)
    if refined:
        solver.solve(solver.A.A, b, x, 0.0)
    elif solver.factors:
        solver.factors.solve(b, x)
    return x


def normal_inverse(solver: DirectSolver) -> Inverse:
    solver.factorise(once=False)
    return lambda s: _solve(solver, s, refined=False)


def augmented_correction(solver: DirectSolver) -> Correction:
    solver.factorise(once=False)
    return lambda u, s: _solve(solver, np.append(u, 0 * s), refined=True)[len(u) :]
