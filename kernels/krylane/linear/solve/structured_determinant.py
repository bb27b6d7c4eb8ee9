"""The determinant and the inertia of one of `krylane.operators`, where its structure gives them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.analysis import spectra
from krylane.analysis.probing import ROUNDING
from krylane.analysis.properties import MatrixProperties, Properties
from krylane.direct import determinant
from krylane.direct.solver import DirectSolver
from krylane.errors import InputError
from krylane.inputs.checks import as_csr
from krylane.linear.solve import structure
from krylane.operators.assembly import NotSparse, assembled
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.products import times
from krylane.operators.structured import Structured
from krylane.operators.terms import nearest_stencil, terms_of
from krylane.operators.wrapped import as_operator
from krylane.preconditioners.hints import Hints

Determinant = tuple[Any, float]
#: Eigenvalues come with an error that is a share of the largest, and the determinant lemma with
#: one that is a share of the capacitance matrix. They are used up to this condition number.
_WORST_CONDITION = 1e12


def slogdet(A: Operator) -> Determinant:
    sign, logarithm = _slogdet(A)
    is_real = A.dtype.kind != "c"
    return (float(np.sign(np.real(sign))) if is_real else complex(sign)), float(logarithm)


def inertia(A: Operator) -> tuple[int, int, int]:
    if (values := _eigenvalues(A)) is None:
        return _by_factors(determinant.inertia, A)
    positive = int((values.real > 0).sum())
    return positive, values.size - positive, 0


def _slogdet(A: Operator) -> Determinant:
    recipes = [recipe for recipe in structure.recipes_for(A) if recipe.is_exact]
    if recipes and isinstance(recipes[0], structure.KroneckerFactors):
        parts = [as_operator("a factor", each) for each in terms_of(A).others[0].factors]
        powers = [A.shape[0] // part.shape[0] for part in parts]
        signs, logarithms = zip(*map(_slogdet_of_factor, parts), strict=True)
        return np.prod(np.power(signs, powers)), np.dot(logarithms, powers)
    if isinstance(A, Structured) and terms_of(A).low_rank:
        return _with_low_rank(A)
    if (values := _eigenvalues(A)) is not None:
        return _of_diagonal(values)
    return _by_factors(determinant.slogdet, A)


def _slogdet_of_factor(A: Operator) -> Determinant:
    if isinstance(A, Csr | Structured):
        return _slogdet(A)
    return tuple(np.linalg.slogdet(spectra.dense_form(A)))


def _of_diagonal(values: np.ndarray) -> Determinant:
    sizes = np.abs(values)
    return np.prod(values / sizes), np.log(sizes).sum()


def _eigenvalues(A: Operator) -> np.ndarray | None:
    """Return them if the structure gives each to a few digits at least."""
    match [recipe for recipe in structure.recipes_for(A) if recipe.is_exact]:
        case [structure.Transform()]:
            stencil = nearest_stencil(A)
            assert stencil is not None
            values = spectra.stencil_spectrum(stencil).values
        case [structure.FastDiagonalisation() | structure.KroneckerFactors()]:
            terms = terms_of(A)
            values = spectra.kronecker_spectrum(terms.others[0], terms.diagonal[0]).values
        case _:
            return None
    sizes = np.abs(values)
    return values if sizes.max() < _WORST_CONDITION * sizes.min() else None


def _with_low_rank(A: Operator) -> Determinant:
    """det(S + U Vᴴ) is det S · det(I + VᴴS⁻¹U), and also the determinant of [S U; −Vᴴ I]."""
    terms = terms_of(A)
    assert terms.low_rank is not None
    rest, U, adjoint = (
        structure.without_low_rank(terms),
        terms.low_rank.U,
        terms.low_rank.V.conj().T,
    )
    sizes, images = np.abs(terms.diagonal), None
    if not terms.others and sizes.min() > ROUNDING * sizes.max():
        first, images = _of_diagonal(terms.diagonal), U / terms.diagonal[:, None]
    elif terms.others and (values := _eigenvalues(rest)) is not None:
        inverse = structure.recipes_for(rest)[0].build(Properties(rest), Hints())
        first, images = _of_diagonal(values), times(inverse, np.ascontiguousarray(U, A.dtype))
    if images is not None:
        sign, logarithm = np.linalg.slogdet(capacitance := np.eye(len(adjoint)) + adjoint @ images)
        if np.linalg.cond(capacitance) < _WORST_CONDITION:
            return first[0] * sign, first[1] + logarithm
    S, identity = _entries("slogdet", rest), sp.eye_array(len(adjoint))
    bordered = sp.block_array([[S, sp.csr_array(U)], [sp.csr_array(-adjoint), identity]])
    return _by_factors(determinant.slogdet, Csr(as_csr("A", bordered)))


def _by_factors(function: Callable[[DirectSolver], Any], A: Operator) -> Any:
    return function(DirectSolver(MatrixProperties(Csr(_entries(function.__name__, A)))))


def _entries(purpose: str, A: Operator) -> sp.csr_array:
    try:
        return assembled(A)
    except NotSparse as cause:
        raise InputError(f"{purpose} needs the entries of A, and {cause}") from None
