"""The determinant and the inertia, from the pivots.

Where pivots had to be replaced, the factors are those of A + U Δ Vᵀ. The Schur complement of that
change, which is as small as their number, gives back A's own determinant and inertia.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from krylane.analysis.properties import MatrixProperties
from krylane.core.interruptions import SetUpFailed
from krylane.direct.analysis import Analysis
from krylane.direct.factors import Factors
from krylane.direct.scaling import Symmetry
from krylane.direct.solver import DirectSolver
from krylane.jit.direct import layout
from krylane.result import Status

#: Up to this many unknowns LAPACK answers at once, with no kernel to compile.
_DENSE = 300
_COLUMNS_AT_ONCE = 32
_ROUNDING = 16 * np.finfo(float).eps


def slogdet(solver: DirectSolver) -> tuple[Any, float]:
    """Return the sign and the logarithm of |det A|; 0 and −∞ if it is singular to rounding."""
    A, zero = solver.A, (solver.A.A.dtype.type(0), -math.inf)
    if A.size <= _DENSE:
        sign, logarithm = np.linalg.slogdet(A.A.matrix.toarray())
        return sign, float(logarithm)
    if not A.row_sizes.all():
        return zero
    try:
        factors = _exact_factors(solver, symmetric=False)
    except SetUpFailed as failure:
        if failure.stop.status is Status.SINGULAR:
            return zero
        raise
    S, nulls = _schur_complement(factors, _ROUNDING)
    if nulls or (len(S) and np.linalg.svd(S, compute_uv=False)[-1] <= _ROUNDING):
        return zero
    sign, logarithm = np.linalg.slogdet(S)
    changes = factors.pivots[layout.PERTURBATION]
    terms = np.concatenate([_block_determinants(factors)[0], changes[changes != 0]])
    sign = sign * np.prod(terms / np.abs(terms))
    for origins, order in zip(_origins(factors), factors.orders, strict=True):
        sign *= _permutation_sign(order[origins])
    scales = sum(np.log(each).sum() for each in factors.scales)
    sign = np.sign(sign.real) if A.symmetric else sign / abs(sign)
    return A.A.dtype.type(sign), float(logarithm + np.log(np.abs(terms)).sum() - scales)


def inertia(solver: DirectSolver) -> tuple[int, int, int]:
    """Count a Hermitian matrix's positive, negative and zero eigenvalues (Sylvester's law)."""
    A = solver.A
    if A.size <= _DENSE:
        scaled = _equilibrated(A)
        signs = _signs(np.linalg.eigvalsh(scaled), 4 * max(A.size, 16) * np.finfo(float).eps)
        return signs[0], signs[1], A.size - sum(signs)
    factors = _exact_factors(solver, symmetric=True)
    determinants, diagonal, is_pair = (each.real for each in _block_determinants(factors))
    second = np.sign(determinants[is_pair]) * np.where(diagonal[is_pair] < 0, -1, 1)
    counts = np.array(_signs(np.concatenate([np.where(diagonal < 0, -1, 1), second]), 0))
    least = factors.least_pivot
    # Haynsworth's formula, on [[A + U Δ Uᴴ, U], [Uᴴ, Δ⁻¹]].
    counts += _signs(np.linalg.eigvalsh(_schur_complement(factors, least)[0]), least)
    counts -= _signs(factors.pivots[layout.PERTURBATION].real, 0)
    return int(counts[0]), int(counts[1]), A.size - int(counts.sum())


def _exact_factors(solver: DirectSolver, *, symmetric: bool) -> Factors:
    """Return factors in double precision in which no pivot was replaced by a tiny one."""
    A, kept = solver.A, solver.factors
    is_usable = not (symmetric and solver.analysis.symmetry is not Symmetry.HERMITIAN)
    if is_usable and isinstance(kept, Factors) and not (kept.is_single or kept.perturbed):
        return kept
    factors = Factors(solver.analysis if is_usable else Analysis(A), A, A.A.dtype, replacement=1.0)
    if factors.perturbed and factors.analysis.sides == 2:  # perhaps only for being badly scaled
        del factors
        factors = Factors(Analysis(A, careful=True), A, A.A.dtype, replacement=1.0)
    return factors


def _block_determinants(factors: Factors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for each block of D its determinant, its first entry, and whether it is 2 × 2."""
    diagonal, beside = factors.pivots[layout.DIAGONAL], factors.pivots[layout.BESIDE]
    partners = _panel_starts(factors) + factors.exchanges[layout.PARTNER]
    firsts = np.flatnonzero(partners >= np.arange(len(partners)))
    others = partners[firsts]
    pairs = diagonal[firsts] * diagonal[others] - beside[firsts] * beside[others]
    return np.where(others > firsts, pairs, diagonal[firsts]), diagonal[firsts], others > firsts


def _schur_complement(factors: Factors, least: float) -> tuple[np.ndarray, int]:
    """Return Δ⁻¹ − Vᵀ(A + U Δ Vᵀ)⁻¹U, scaled, without its null columns, and their number."""
    changes = factors.pivots[layout.PERTURBATION]
    changed, n = np.flatnonzero(changes), len(changes)
    rows, columns = (origins[changed] for origins in _origins(factors))
    kept, parts = [np.empty(0, int)], [np.empty((len(changed), 0), factors.dtype)]
    for first in range(0, len(changed), _COLUMNS_AT_ONCE):
        some = np.arange(first, min(first + _COLUMNS_AT_ONCE, len(changed)))
        X = np.zeros((n, len(some)), factors.dtype)
        X[factors.orders[0][rows[some]], some - first] = -1 / factors.scales[0][rows[some]]
        factors.solve_block(X, X)
        part = X[factors.orders[1][columns]] / factors.scales[1][columns, None]
        part[some, some - first] += 1 / changes[changed[some]]
        is_kept = np.linalg.norm(part, axis=0) > least
        kept.append(some[is_kept])
        parts.append(part[:, is_kept])
    S = np.hstack(parts)[np.concatenate(kept)]
    return S, len(changed) - len(S)


def _panel_starts(factors: Factors) -> np.ndarray:
    return np.repeat(factors.structure.table[:-1, layout.COLUMN], factors.structure.widths)


def _origins(factors: Factors) -> np.ndarray:
    """Return where each pivot's row, and its column, stood before the exchanges."""
    return _panel_starts(factors) + factors.exchanges[[layout.ROW_ORIGIN, layout.COLUMN_ORIGIN]]


def _permutation_sign(order: np.ndarray) -> int:
    n = len(order)
    cycles = connected_components(sp.csr_array((np.ones(n), order, np.arange(n + 1))))[0]
    return -1 if (n - cycles) % 2 else 1


def _equilibrated(A: MatrixProperties) -> np.ndarray:
    dense = A.A.matrix.toarray()
    for _ in range(30):
        peaks = np.abs(dense).max(axis=1, initial=0.0)
        scales = np.where(peaks > 0, peaks, 1.0) ** -0.5
        dense = scales[:, None] * dense * scales
        if 0.7 < scales.min(initial=1.0) <= scales.max(initial=1.0) < 1.4:
            break
    return dense


def _signs(values: np.ndarray, tolerance: float) -> tuple[int, int]:
    return int((values > tolerance).sum()), int((values < -tolerance).sum())
