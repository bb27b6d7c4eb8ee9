"""The sparse square matrices of a least-squares problem: normal and augmented."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from krylane.analysis.properties import MatrixProperties
from krylane.core.space import Vector
from krylane.direct.solver import DirectSolver
from krylane.inputs.checks import as_csr
from krylane.jit.analysis import graphs
from krylane.krylov.cgls import Inverse
from krylane.linear.lstsq.laplacian import Laplacian
from krylane.linear.lstsq.refinement import Correction
from krylane.operators.csr import Csr
from krylane.operators.design import Design
from krylane.runtime import slices

#: Each dense row that is set aside costs an iteration.
_MOST_DENSE_ROWS = 200
#: Keeps the pivots of dependent columns above rounding. Rows set aside may leave more of those.
_SHIFT, _SHIFT_WITHOUT_ROWS = 1e-12, 1e-9
#: The diagonals of the augmented matrix. Singular values under the root of their product are lost.
_UPPER, _LOWER = 1e-8, 1e-14
#: The multiplications in one slice of forming the normal matrix.
_SLICE = 3e7
#: With a larger share of dense rows, the others would say little of the normal matrix.
_MOST_DENSE_SHARE = 0.1
#: Products within this factor of one can be summed and scaled without overflow.
_SAFE = 1e200
#: What rounding leaves of a row sum of the normal matrix, and of a constant's image, beside the
#: diagonal. The first has gathered the errors of forming that matrix.
_DEFICIT_ROUNDING, _FORCE_ROUNDING = 1e-10, 1e-14


def scaled_rows(B: Design) -> sp.csr_array:
    """Return √W A D."""
    A = B.A
    assert isinstance(A, Csr)
    data = A.data * B.D[A.matrix.indices]
    if len(B.roots):
        data *= np.repeat(B.roots, np.diff(A.matrix.indptr))
    return A.with_values(data).matrix


def solver_for(matrix: sp.sparray) -> DirectSolver:
    return DirectSolver(MatrixProperties(Csr(as_csr("A", matrix))))


class NormalMatrix:
    """BᴴB without the share of a few dense rows, which would fill it."""

    def __init__(self, B: Design) -> None:
        assert isinstance(B.A, Csr)
        self._B, aside = B, B.A.dense_rows()
        self._aside = aside & (aside.sum() <= min(_MOST_DENSE_ROWS, _MOST_DENSE_SHARE * len(aside)))
        lengths = np.diff(B.A.indptr)
        lengths[self._aside] = 0
        self.multiplications = float(np.einsum("i,i", lengths, lengths, dtype=float))
        self.most_entries = min(self.multiplications, float(len(B.D)) ** 2)
        self.has_pairs_only = lengths.max(initial=0) <= 2 and not self._aside.any()

    @cached_property
    def matrix(self) -> sp.csr_array:
        B, n = self._B, len(self._B.D)
        if self._edges is not None:  # which needs no product of matrices
            ends, products = self._edges
            half = sp.csr_array((products, tuple(ends.T)), (n, n))
            half.data *= B.D[half.indices] * np.repeat(B.D, np.diff(half.indptr))
            return as_csr("A", half + half.T + sp.diags_array((B.norms * B.D) ** 2))
        rows, diagonal = scaled_rows(B), (B.damp * B.D) ** 2
        if self._aside.any():
            rows, diagonal = rows[~self._aside], diagonal + _SHIFT_WITHOUT_ROWS
        columns = rows.T.conj(copy=False).tocsr()
        step = max(1, int(n * _SLICE / max(self.multiplications, _SLICE)))
        parts = [columns[a:b] @ rows for a, b in slices.ranges("normal matrix", n, step)]
        N = sp.vstack(parts, format="csr") if len(parts) > 1 else parts[0]
        return as_csr("A", N + sp.diags_array(diagonal) if diagonal.any() else N)

    @cached_property
    def _signed_components(self) -> tuple[np.ndarray, Vector] | None:
        """Label the connected columns, with signs that make every coupling negative, if any do."""
        if self._B.A.dtype.kind == "c":
            return None
        if self._edges is None:
            N = self.matrix.tocoo()
            upper = N.row < N.col
            ends, flips = np.c_[N.row[upper], N.col[upper]], N.data[upper] > 0
        else:
            ends, flips = self._edges[0], self._edges[1] > 0
        labels, signs = np.arange(len(self._B.D), dtype=np.int32), np.ones(len(self._B.D))
        exist = graphs.join_with_signs(
            ends.astype(np.int32, copy=False), flips.view(np.int8), labels, signs
        )
        return (labels, signs) if exist else None

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray] | None:
        """If A is a graph's incidence matrix: the edges' ends, and their entries in AᵀWA."""
        A, roots = self._B.A, self._B.roots
        assert isinstance(A, Csr)
        if not self.has_pairs_only or A.dtype.kind == "c":
            return None
        lengths = np.diff(A.indptr)
        is_edge = (lengths == 2) & (roots > 0 if len(roots) else True)
        kept = slice(None) if is_edge.all() else is_edge.repeat(lengths)
        ends, values = (each[kept].reshape(-1, 2) for each in (A.matrix.indices, A.data))
        first, second = values.T * roots[is_edge] if len(roots) else values.T
        products = first * second
        sizes = np.abs(products)
        in_range = sizes.min(initial=1.0) > 1 / _SAFE and sizes.max(initial=1.0) < _SAFE
        return (ends, products) if in_range and (np.abs(first) == np.abs(second)).all() else None

    @cached_property
    def is_laplacian(self) -> bool:
        """Whether those signs make AᴴWA diagonally dominant, as two sets of indicators do."""
        if self._signed_components is None or self._edges is not None:
            return self._signed_components is not None
        constant = self._signed_components[1] / self._B.D
        sums = (self.matrix @ constant) / constant
        return bool((sums >= -_DEFICIT_ROUNDING * self.matrix.diagonal()).all())

    def null_space(self) -> sp.csr_array | None:
        """Return orthonormal rows that span A's null space, if its graph shows them."""
        if not (self.has_pairs_only and self.is_laplacian and self._signed_components):
            return None
        (labels, signs), B = self._signed_components, self._B
        B.forward(signs / B.D, image := np.empty(B.height))
        B.backward(image, forces := np.empty(len(signs)))
        is_held = (
            np.bincount(labels, np.abs(forces * B.D) > _FORCE_ROUNDING * (B.norms * B.D) ** 2) > 0
        )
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
        return solver_for(self.matrix + _SHIFT * sp.eye_array(len(self._B.D)))


def augmented_solver(B: Design) -> DirectSolver:
    """Return that for [αI B; Bᴴ −δI], whose condition number can be as low as B's."""
    rows, n = scaled_rows(B), len(B.D)
    if B.damp:
        rows = sp.vstack([rows, sp.diags_array(B.damp * B.D)])
    upper, lower = _UPPER * sp.eye_array(B.height), -_LOWER * sp.eye_array(n)
    return solver_for(sp.block_array([[upper, rows], [rows.T.conj(), lower]], format="csr"))


def solve_with(solver: DirectSolver, b: Vector, *, refined: bool) -> Vector:
    if b.dtype != solver.A.A.dtype:
        real, imaginary = (solve_with(solver, v.copy(), refined=refined) for v in (b.real, b.imag))
        return real + 1j * imaginary
    x = np.zeros_like(b)
    if refined:
        solver.solve(solver.A.A, b, x, 0.0)
    elif solver.factors:
        solver.factors.solve(b, x)
    return x


def normal_inverse(solver: DirectSolver) -> Inverse:
    solver.factorise(once=False)
    return lambda s: solve_with(solver, s, refined=False)


def augmented_correction(solver: DirectSolver) -> Correction:
    solver.factorise(once=False)
    return lambda u, s: solve_with(solver, np.append(u, 0 * s), refined=True)[len(u) :]
