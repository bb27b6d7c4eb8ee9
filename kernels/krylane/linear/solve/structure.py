"""Planning one of `krylane.operators` by its structure."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.analysis import spectra
from krylane.analysis.probing import ROUNDING
from krylane.analysis.properties import Properties
from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.operators import Diagonal, Kronecker, KroneckerSum, Stencil, Sum
from krylane.operators.assembly import NotSparse, assembled
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.products import times
from krylane.operators.structured import Composite, Structured
from krylane.operators.terms import Terms, nearest_stencil, terms_of, without_scalings
from krylane.operators.wrapped import as_operator
from krylane.options import Options
from krylane.preconditioners import low_rank
from krylane.preconditioners.hints import Hints
from krylane.preconditioners.jacobi import Jacobi
from krylane.preconditioners.kronecker import KroneckerInverse
from krylane.preconditioners.spectral import SpectralInverse
from krylane.registry import KRYLOV_METHODS, PRECONDITIONERS, Recipe
from krylane.registry.recipes import Products
from krylane.result import Status
from krylane.runtime import memory

#: Unless the options need entries, an operator is assembled only up to this many a row, or up to
#: this many times those of the matrices that it holds.
_LONGEST_ROW, _MOST_GROWTH = 128, 4
#: The order up to which the eigenvectors of a sparse factor cost less than multigrid on the whole,
#: and that up to which a factor is made dense at all.
_SMALL_FACTOR, _LARGEST_FACTOR = 1000, 8000
#: The bytes that a factor's eigenvectors take for each entry: six complex copies of it.
_DENSE_BYTES = 96
#: The share of its diagonal that is added to a singular matrix, to give it an inverse.
_SHIFT = 1e-8
#: The columns of a low-rank term that cost as much to precondition as one solve does.
_COLUMNS_A_SOLVE = 8
_SINGULAR_FACTOR = Stop(Status.SINGULAR, "A factor of the Kronecker product is singular.")


class FromStructure(Recipe):
    """A preconditioner that an operator's structure gives."""

    reads = "nothing"
    reason = ""
    #: Whether it is the inverse itself, but for rounding.
    is_exact = False

    def cost(self) -> Products:
        return Products(10, 2)


@dataclass(frozen=True)
class Transform(FromStructure):
    is_exact: bool = False
    name, reason = "transform", "a fast transform diagonalises the stencil, or nearly does"

    def build(self, A: Properties, hints: Hints) -> Operator:
        left, core, right = without_scalings(A.A)
        stencil, diagonal = nearest_stencil(core), core.diagonal()
        assert stencil is not None
        if diagonal is not None and (diagonal.real * diagonal[0].real > 0).all():
            # The stencil has the mean of the diagonal, and this scaling gives it the true one.
            roots = np.sqrt(np.abs(diagonal / stencil.diagonal()))
            left, right = left * roots, right * roots
        spectrum = spectra.stencil_spectrum(stencil)
        return SpectralInverse(spectrum, A.A.dtype, positive=hints.positive, scalings=(left, right))


@dataclass(frozen=True)
class FastDiagonalisation(FromStructure):
    is_exact: bool = False
    name, reason = "kronecker", "the eigenvectors of its Kronecker factors diagonalise it"

    def build(self, A: Properties, hints: Hints) -> Operator:
        terms = terms_of(A.A)
        spectrum = spectra.kronecker_spectrum(terms.others[0], terms.diagonal.mean())
        return SpectralInverse(spectrum, A.A.dtype, positive=hints.positive)


@dataclass(frozen=True)
class KroneckerFactors(FromStructure):
    name, reason = "kronecker", "a Kronecker product is inverted factor by factor"
    is_exact, positive = True, False

    def build(self, A: Properties, hints: Hints) -> Operator:
        return KroneckerInverse([_inverse_of_factor(f) for f in terms_of(A.A).others[0].factors])


@dataclass(frozen=True)
class Woodbury(FromStructure):
    """The options `method` and `preconditioner` choose the inverse of the other terms."""

    method: str = "auto"
    preconditioner: str = "auto"
    is_exact: bool = False
    name, reason = "woodbury", "Woodbury's identity takes the low-rank term"
    positive = False

    def build(self, A: Properties, hints: Hints) -> Operator:
        terms = terms_of(A.A)
        assert terms.low_rank is not None
        if not terms.others:
            return low_rank.Woodbury(Jacobi(terms.diagonal), terms.low_rank)
        names = {"method": self.method, "preconditioner": self.preconditioner}
        options = Options(**names, near_nullspace=hints.modes, block_size=hints.block_size)  # type: ignore[arg-type]
        solves = 1 + terms.low_rank.U.shape[1] // _COLUMNS_A_SOLVE
        inner = approximate_inverse(without_low_rank(terms), options, solves)[0]
        return low_rank.Woodbury(inner, terms.low_rank)


@dataclass(frozen=True)
class Sketched(FromStructure):
    M: low_rank.Nystrom
    name, reason = "nystrom", "a Nyström preconditioner takes the large eigenvalues"

    def build(self, A: Properties, hints: Hints) -> Operator:
        return self.M


def planned_form(A: Operator, options: Options) -> Operator:
    """Return A assembled where that gives it the better plans, or those that the options name."""
    if not isinstance(A, Structured) or A.shape[0] != A.shape[1] or not A.shape[0]:
        return A
    named, method = _named(options), KRYLOV_METHODS.get(options.method)
    needs_entries = named is not None and named.reads == "entries"
    if options.approximation is not None or not (needs_entries or _is_automatic(options)):
        return A
    if not needs_entries and _has_quick_inverse(A):
        return A
    if needs_entries or (method and method.factorises and not _exact_recipe(A)):
        return assembled_if_sparse(A, math.inf)
    return assembled_if_sparse(A)


def assembled_if_sparse(A: Structured, most: float | None = None) -> Operator:
    """Return A's entries if there are no more than `most`, which is by default what is sparse."""
    most = most or max(_LONGEST_ROW * max(A.shape), _MOST_GROWTH * _stored_entries(A))
    with suppress(NotSparse):
        return Csr(assembled(A, most))
    return A


def recipes_for(A: Operator) -> list[FromStructure]:
    """List the preconditioners that A's structure gives, in the order in which to try them."""
    if not isinstance(A, Structured) or not A.shape[0]:
        return []
    terms = terms_of(A)
    if terms.low_rank:
        return _woodbury_recipes(terms)
    only = terms.others[0] if len(terms.others) == 1 else None
    if isinstance(only, Kronecker | KroneckerSum):
        return _kronecker_recipes(only, terms)
    if nearest_stencil(A) is None:
        return []
    is_plain = isinstance(only, Stencil) and terms.has_constant_diagonal
    return [Transform(is_exact=is_plain and spectra.is_diagonalised(only))]  # type: ignore[arg-type]


def named_recipe(A: Operator, options: Options) -> Recipe | None:
    """Return what `direct`, or a preconditioner that needs entries, means for this structure."""
    named, method = _named(options), KRYLOV_METHODS.get(options.method)
    if method and method.factorises:
        return _exact_recipe(A) if _is_automatic(options) else None
    if named and named.reads == "entries" and isinstance(A, Structured):
        terms = terms_of(A)
        if terms.low_rank and terms.others:
            rest = planned_form(without_low_rank(terms), options)
            return Woodbury(preconditioner=named.name) if isinstance(rest, Csr) else None
    return None


def approximate_inverse(A: Operator, options: Options, solves: int) -> tuple[Operator, str]:
    """Return the linear preconditioner that is best for so many solves with A, and its name."""
    from krylane.linear.solve.set_up import SetUp

    set_up = SetUp(planned_form(A, options), options)
    if set_up.nullspace:  # whatever A is a part of may not be singular
        matrix = set_up.matrix.A.matrix  # type: ignore[attr-defined]
        shifted = matrix + sp.diags_array(_SHIFT * matrix.diagonal())
        set_up = SetUp(as_operator("A", shifted), options)
    set_up.planner.coming = solves
    # Nothing falls back from it, so the diagonal is not worth a try.
    set_up.planner.candidates.sort(key=lambda plan: plan.recipe.reads == "diagonal")
    plan, M = set_up.planner.first(), set_up.linear_preconditioner()
    name = plan.method if KRYLOV_METHODS[plan.method].factorises else plan.preconditioner
    return M or Diagonal(np.ones(A.shape[0])), name


def without_low_rank(terms: Terms) -> Operator:
    diagonal = [Diagonal(terms.diagonal)] if terms.diagonal.any() or not terms.others else []
    return Sum((*terms.others, *diagonal))


def _is_automatic(options: Options) -> bool:
    return isinstance(options.preconditioner, str) and options.preconditioner == "auto"


def _named(options: Options) -> Recipe | None:
    given = options.preconditioner
    return PRECONDITIONERS.get(given) if isinstance(given, str) else None


def _exact_recipe(A: Operator) -> FromStructure | None:
    return next((recipe for recipe in recipes_for(A) if recipe.is_exact), None)


def _woodbury_recipes(terms: Terms) -> list[FromStructure]:
    assert terms.low_rank is not None
    if terms.low_rank.U.shape[1] > len(terms.diagonal):
        return []
    if not terms.others:
        return [Woodbury(is_exact=bool(terms.diagonal.all()))] if terms.diagonal.any() else []
    rest = without_low_rank(terms)
    if _exact_recipe(rest) or isinstance(planned_form(rest, Options()), Csr):
        return [Woodbury(), Woodbury(method="direct", is_exact=True)]
    return [Woodbury()] if recipes_for(rest) else []


def _kronecker_recipes(A: Kronecker | KroneckerSum, terms: Terms) -> list[FromStructure]:
    if any(part.shape[0] != part.shape[1] for part in A.operands):
        return []
    if isinstance(A, Kronecker) and not terms.diagonal.any():
        is_known = all(sp.issparse(part) or _may_be_dense(part) for part in A.factors)
        return [KroneckerFactors()] if is_known else []
    is_small = all(map(_may_be_dense, A.operands))
    return [FastDiagonalisation(terms.has_constant_diagonal)] if is_small else []


def _may_be_dense(part: Any) -> bool:
    order = part.shape[0]
    return order <= _LARGEST_FACTOR and order**2 * _DENSE_BYTES < memory.available()


def _has_quick_inverse(A: Structured) -> bool:
    """Say whether the structure gives A⁻¹ for less than the plans for its entries would."""
    if isinstance(recipe := _exact_recipe(A), KroneckerFactors | Woodbury) or recipe is None:
        return recipe is not None
    (only,) = terms_of(A).others
    if isinstance(only, Stencil):
        is_quick = only.periodic or len(only.grid) > 1  # a band is solved faster by its factors
    else:
        largest = min(_SMALL_FACTOR, 2 * math.sqrt(A.shape[0]))
        is_quick = all(
            part.shape[0] <= largest and spectra.is_hermitian(spectra.dense_form(part))
            for part in only.operands
        )
    # The plans for entries know what to do with the null space of a Neumann problem.
    sums, diagonal = times(A, np.ones(A.shape[0], A.dtype)), A.diagonal()
    return is_quick and (diagonal is None or bool((abs(sums) > ROUNDING * abs(diagonal)).any()))


def _stored_entries(A: Any) -> int:
    if isinstance(A, Composite):
        return sum(map(_stored_entries, A.operands))
    return A.nnz if sp.issparse(A) else 0


def _inverse_of_factor(factor: Any) -> np.ndarray | Operator:
    order = factor.shape[0]
    if sp.issparse(factor) and order > _SMALL_FACTOR and factor.nnz < _LONGEST_ROW * order:
        return approximate_inverse(Csr(factor), Options(method="direct"), order)[0]
    try:
        return np.linalg.inv(spectra.dense_form(factor))
    except np.linalg.LinAlgError:
        raise SetUpFailed(_SINGULAR_FACTOR) from None
