"""Parts of the inverse, read from the factors: its entries on A's pattern, and its square root."""

import numpy as np
import scipy.sparse as sp

from krylane.analysis.graph import members_of
from krylane.analysis.properties import MatrixProperties
from krylane.direct import probes
from krylane.direct.analysis import Analysis
from krylane.direct.base import claim
from krylane.direct.factors import Factors
from krylane.direct.pivoted import PivotedFactors
from krylane.direct.scaling import Symmetry
from krylane.direct.solver import DirectSolver
from krylane.direct.supernodal import SLICE, Supernodal
from krylane.direct.transversal import structural_deficiency
from krylane.errors import InputError
from krylane.inputs.checks import as_csr
from krylane.jit.direct import dense, inversion, layout
from krylane.operators.csr import Csr
from krylane.runtime import slices

_SINGULAR = "A is singular to working precision, so it has no inverse. Add a small shift σI to it."
_NOT_DEFINITE = "inverse_factor needs an A that is Hermitian and positive definite"


def selected_inverse(solver: DirectSolver) -> sp.csr_array:
    """Return the entries of A⁻¹ where A stores one, and on the diagonal."""
    A = solver.A
    wanted = with_diagonal(A.A.matrix)
    if not A.size:
        return wanted
    if structural_deficiency(A):
        raise InputError(_SINGULAR)
    factors = _accurate_factors(solver)
    rows = np.repeat(np.arange(A.size), np.diff(wanted.indptr))
    wanted.data = _entries(
        factors, factors.positions[1][rows], factors.positions[0][wanted.indices]
    )
    wanted.data *= factors.scales[1][rows] * factors.scales[0][wanted.indices]
    return wanted


def with_diagonal(matrix: sp.csr_array) -> sp.csr_array:
    """Return a new matrix with the pattern of this one and of the identity."""
    ones = sp.csr_array(
        (np.ones(matrix.nnz, matrix.dtype), matrix.indices, matrix.indptr), matrix.shape
    )
    return ones + sp.eye_array(matrix.shape[0], format="csr")


def inverse_factor(solver: DirectSolver, V: np.ndarray, *, adjoint: bool) -> np.ndarray:
    """Return R V or Rᴴ V for the columns V, where R Rᴴ = A⁻¹."""
    A = solver.A
    if not (A.symmetric and A.positive == A.size):
        raise InputError(_NOT_DEFINITE)
    if not A.size:
        return V
    if solver.cholesky is None:
        factors = _static_factors(solver, hermitian=True)
        if not (factors.is_definite and probes.are_accurate(A.A, factors)):
            raise InputError(_NOT_DEFINITE)
        solver.cholesky = factors
    V = np.array(V, np.result_type(V, A.A.dtype), order="C")
    solver.cholesky.apply_root(V.view(A.A.dtype), adjoint=adjoint)
    return V


def _static_factors(solver: DirectSolver, *, hermitian: bool = False) -> Factors:
    kept, is_suited = (
        solver.factors,
        not hermitian or solver.analysis.symmetry is Symmetry.HERMITIAN,
    )
    if is_suited and isinstance(kept, Factors) and not kept.is_single:
        return kept
    return Factors(solver.analysis if is_suited else Analysis(solver.A), solver.A, solver.A.A.dtype)


def _accurate_factors(solver: DirectSolver) -> Supernodal:
    """Return factors that pass a probe, and whose pattern holds those of Aᵀ and the identity."""
    A = solver.A
    if solver.analysis.matching is not None:  # which spoils the symmetry that brings those in
        ones = sp.coo_array(with_diagonal(A.A.matrix))
        own, (i, j) = A.A.matrix.tocoo(), ones.coords
        entries = (np.r_[own.data, np.zeros(ones.nnz)], (np.r_[own.row, j], np.r_[own.col, i]))
        solver = DirectSolver(MatrixProperties(Csr(as_csr("A", sp.csr_array(entries, own.shape)))))
    factors: Supernodal = _static_factors(solver)
    if not probes.are_accurate(A.A, factors):
        del factors
        factors = PivotedFactors(solver.own_analysis(), solver.A)
        if not probes.are_accurate(A.A, factors):
            raise InputError(_SINGULAR)
    return factors


def _entries(factors: Supernodal, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return entries of the inverse of the scaled and ordered matrix."""
    table, parents, dtype = factors.triangles[0].table, factors.parents, factors.dtype
    widths, heights = np.diff(table[:, layout.COLUMN]), table[:-1, layout.HEIGHT]
    count, n, lanes = len(parents), widths.sum(), dense.VECTOR_BYTES // dtype.itemsize
    steps, (built, kept) = heights + lanes, np.zeros((2, count + 1), np.int64)
    fronts = inversion.Fronts(
        parents,
        steps,
        built,
        kept,
        numbers=np.empty(0, dtype),
        places=np.empty(2 * n + heights.max(), np.int32),
        counting=np.arange(heights.max(), dtype=np.int32),
        tile=lanes * np.arange(dense.TILE_VECTORS, dtype=np.int32),
    )
    is_eldest = np.zeros(count, np.uint8)
    is_eldest[np.unique(parents, return_index=True)[1]] = True
    inversion.place_fronts(np.append(heights * steps, 0), is_eldest, fronts)
    room = int((built[:-1] + heights * steps + 3 * heights * (widths + lanes)).max())
    claim(room, factors.nbytes + room * dtype.itemsize)
    fronts = fronts._replace(numbers=np.empty(room + layout.SPARE, dtype))
    holders = np.repeat(np.arange(count, dtype=np.int32), widths)[np.minimum(rows, columns)]
    wanted = inversion.Wanted(
        *members_of(holders, count), rows, columns, np.empty(len(rows), dtype)
    )
    work = np.cumsum(heights.astype(float) ** 2 * widths)
    bounds = [0, *(np.flatnonzero(np.diff(work // SLICE)) + 1).tolist(), count]
    given = (factors.triangles, factors.diagonal, factors.symmetry is not Symmetry.GENERAL)
    for start, stop in zip(bounds[-2::-1], bounds[:0:-1], strict=True):
        slices.pause("inversion", 1 - work[stop - 1] / work[-1])
        inversion.invert(start, stop, *given, fronts, wanted)
    return wanted.values
