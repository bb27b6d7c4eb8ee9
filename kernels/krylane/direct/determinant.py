"""The determinant and the inertia, from the pivots of factors whose accuracy has been checked."""

import math
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.analysis.properties import MatrixProperties
from krylane.core.interruptions import SetUpFailed
from krylane.direct import probes
from krylane.direct.base import Factorisation, LostPivot, permutation_sign
from krylane.direct.factors import Factors
from krylane.direct.lapack import DenseLDL, DenseLU
from krylane.direct.pivoted import PivotedFactors
from krylane.direct.plain import Shape, plain_factors
from krylane.direct.scaling import (
    Symmetry,
    equilibrate,
    is_symmetric_to_rounding,
    scale_by_matching,
    scale_symmetric,
    scaled_by,
)
from krylane.direct.solver import DirectSolver
from krylane.direct.superlu import SuperLU
from krylane.direct.transversal import structural_deficiency
from krylane.direct.triangular import TriangularFactors
from krylane.errors import InputError
from krylane.inputs.checks import as_csr
from krylane.operators.csr import Csr
from krylane.result import Status

#: Up to this many unknowns LAPACK answers at once, with no large kernel to compile.
_DENSE = 300
#: Factors pass if some steps shrink a probe to this. Unstable ones get one step for a determinant,
#: which then has about this error; stable ones are as good as A's condition allows. For the
#: inertia it is enough that each step gains a digit or so.
_PROBED, _STEPS, _INERTIA_STEPS = 1e-6, 3, 5
#: A determinant is trusted, however ill conditioned A is, if changing each entry by the first share
#: changes it by less than the second.
_NUDGE, _AGREEMENT = 1e-12, 1e-2
#: Eigenvalues of the scaled matrix that are smaller than one of these count as zero. The next is
#: taken where rounding in the factors is too large for the one before.
_ZERO_EIGENVALUES = (1e-13, 3e-12, 1e-10)
#: The share by which a row that sums to zero may seem to miss diagonal dominance.
_ROUNDING = 1e-14
_SINGULAR = (0.0, -math.inf)


def slogdet(solver: DirectSolver) -> tuple[Any, float]:
    """Return the sign and the logarithm of |det A|; 0 and −∞ if it is singular to rounding."""
    A, (sign, logarithm) = solver.A, (1.0, 0.0)
    try:
        if A.size:
            sign, logarithm = _slogdet(solver) if A.row_sizes.all() else _SINGULAR
    except SetUpFailed as failure:
        if failure.stop.status is not Status.SINGULAR:
            raise
        sign, logarithm = _SINGULAR
    if sign.imag and A.symmetric and is_symmetric_to_rounding(A):
        sign = sign.real
    return A.A.dtype.type(np.sign(sign)), logarithm


def inertia(solver: DirectSolver) -> tuple[int, int, int]:
    """Count a Hermitian matrix's positive, negative and zero eigenvalues (Sylvester's law)."""
    A = solver.A
    if not A.row_sizes.any():
        return 0, 0, A.size
    scales, is_deficient = None, False
    with suppress(LostPivot):
        if counts := _checked_inertia(A, factors := _quickest(solver, hermitian=True)):
            return *counts, 0
        # No other scales or pivots would serve a semidefinite matrix better.
        scales = factors.scales[0] if factors.is_definite and A.positive == A.size else None
        del factors
    if scales is None:
        scales = scale_by_matching(A, symmetric=True)[0]
        # Where the pattern alone makes A singular, nearly all pivots might be delayed.
        is_deficient = structural_deficiency(A) > 0
        with suppress(LostPivot):
            if not is_deficient and (counts := _checked_inertia(A, _stable_ldl(A, scales, solver))):
                return *counts, 0
    # The eigenvalues beyond ±σ are those that keep their sign when σ is taken off and added.
    scaled = scaled_by(A.A, (scales, scales)).matrix
    scaled = (scaled + scaled.T.conj()) / 2
    # By Gershgorin's theorem, a positive diagonal that dominates leaves none negative.
    is_dominant = bool((A.row_sizes <= (2 + _ROUNDING) * A.diagonal.real).all())
    for zero, rescale in product(_ZERO_EIGENVALUES, (True, False) if is_deficient else (False,)):
        shifted = partial(_shifted_inertia, solver, scaled, rescale)
        if (lowered := shifted(-zero)) and (
            raised := (A.size, 0) if is_dominant else shifted(zero)
        ):
            return lowered[0], raised[1], A.size - lowered[0] - raised[1]
    raise _undetermined("inertia")


def _slogdet(solver: DirectSolver) -> tuple[Any, float]:
    A = solver.A
    if solver.blocks and solver.block_form:
        signs, logarithms = zip(*(slogdet(each) for _, each in solver.blocks), strict=True)
        exchanged = math.prod(map(permutation_sign, solver.block_form[:2]))
        return exchanged * math.prod(signs), sum(logarithms)
    with suppress(LostPivot):
        factors = _quickest(solver, hermitian=False)
        if _is_accurate(A, factors, _STEPS if factors.is_stable else 1):
            return factors.slogdet()
        del factors
    try:
        if structural_deficiency(A) or (factors := _stable(A, solver)).perturbed:
            return _SINGULAR
        sign, logarithm = factors.slogdet()
        if _is_accurate(A, factors, _STEPS):
            return sign, logarithm
        is_null = probes.null_residual(A.A, factors) is not None
        del factors
        # The inverse is huge. The determinant may still be insensitive, as a triangle's is.
        nudged = A.A.with_values(A.A.data * (1 + _NUDGE * probes.random_vector(A.entries)))
        other = _stable(MatrixProperties(nudged), solver).slogdet()
    except LostPivot:
        return _SINGULAR
    if abs(other[0] - sign) + abs(other[1] - logarithm) <= _AGREEMENT:
        return sign, logarithm
    if is_null:
        return _SINGULAR
    raise _undetermined("determinant")


def _quickest(solver: DirectSolver, *, hermitian: bool) -> Factorisation:
    """Return the solver's own factors if they show what is wanted, or the cheapest that do."""
    A, kept = solver.A, solver.factors
    if kept is None and solver.plain:
        with suppress(LostPivot):
            kept = plain_factors(A, solver.plain)
    elif kept is None and not hermitian and solver.block_form:
        kept = solver.factorise(once=False)
    is_usable = kept is not None and not (kept.is_single or isinstance(kept, SuperLU))
    if kept is not None and is_usable and (not hermitian or kept.inertia()):
        return kept
    if _is_dense(solver):
        return DenseLDL(A, scale_symmetric(A)[2:]) if hermitian else DenseLU(A, equilibrate(A))
    analysis = solver.analysis
    if hermitian and analysis.symmetry is not Symmetry.HERMITIAN:
        analysis = solver.own_analysis()
    return Factors(analysis, A, A.A.dtype)


def _stable(A: MatrixProperties, solver: DirectSolver) -> Factorisation:
    """Factorise the solver's matrix, or one with its pattern, with stable pivots."""
    if _is_dense(solver):
        return DenseLU(A, scale_by_matching(A, symmetric=False))
    return PivotedFactors(solver.own_analysis(), A)


def _stable_ldl(A: MatrixProperties, scales: np.ndarray, solver: DirectSolver) -> Factorisation:
    if _is_dense(solver):
        return DenseLDL(A, (scales, scales))
    return PivotedFactors(solver.own_analysis(), A, hermitian_scales=scales)


def _is_dense(solver: DirectSolver) -> bool:
    plain = solver.plain
    return solver.A.size <= _DENSE or (plain is not None and plain.shape is Shape.DENSE)


def _is_accurate(A: MatrixProperties, factors: Factorisation, steps: int) -> bool:
    if factors.is_exact or isinstance(factors, TriangularFactors):
        return True
    return not factors.perturbed and probes.contracts(A.A, factors, _PROBED, steps)


def _checked_inertia(A: MatrixProperties, factors: Factorisation) -> tuple[int, int] | None:
    return factors.inertia() if _is_accurate(A, factors, _INERTIA_STEPS) else None


def _shifted_inertia(
    solver: DirectSolver, matrix: sp.csr_array, rescale: bool, shift: float
) -> tuple[int, int] | None:
    A = MatrixProperties(Csr(as_csr("A", matrix + shift * sp.eye_array(solver.A.size))))
    scales = scale_by_matching(A, symmetric=True)[0] if rescale else np.ones(A.size)
    with suppress(LostPivot):
        return _checked_inertia(A, _stable_ldl(A, scales, solver))
    return None


def _undetermined(what: str) -> InputError:
    return InputError(
        f"the {what} of A is lost in rounding: even once it is scaled, A is too near to a singular "
        "matrix for its factors to be accurate. Add a small multiple of the identity."
    )
