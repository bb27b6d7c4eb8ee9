"""Preconditioners for the normal equations of an operator, or from what the user gives."""

from collections.abc import Callable, Generator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from krylane.analysis.examination import SHARE, Examination, Finding, examine_products
from krylane.analysis.probing import Copy
from krylane.analysis.sketch import Sketch
from krylane.core.driver import Step, Steps
from krylane.core.space import LOCAL, Vector, power_of_two
from krylane.errors import InputError
from krylane.krylov.block import block_cg
from krylane.krylov.cgls import cgls
from krylane.linear.plan import Estimate
from krylane.linear.solve.recycling import Recycling
from krylane.linear.solve.structure import approximate_inverse, planned_form, recipes_for
from krylane.operators import Diagonal, Kronecker, Sum
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.dense import Dense
from krylane.operators.design import NOISE, Design
from krylane.operators.products import applied, times
from krylane.operators.structured import Structured
from krylane.operators.terms import nearest_stencil, terms_of
from krylane.operators.wrapped import as_operator
from krylane.options import Options
from krylane.preconditioners.low_rank import Nystrom
from krylane.registry import PRECONDITIONERS

#: The share of its diagonal that is added to a probed normal matrix, which may be singular.
_SHIFT = 1e-12
#: The products with the normal operator that show a stencil in up to three dimensions.
_FIRST_LOOK = 16
#: Columns within this range have a normal matrix whose products can be squared again.
_SAFE_NORM = 1e50
#: The solves for which a preconditioner is chosen: a fit is corrected once or twice.
_SOLVES = 2


class Preconditioner(NamedTuple):
    """An approximation of (AᴴWA + damp² I)⁻¹, with its name and where it came from."""

    M: Operator
    name: str
    reason: str
    #: The matrix that it was built from, if factors of that would do better.
    factorable: Csr | None = None

    def by_factors(self) -> "Preconditioner":
        assert self.factorable is not None
        return _built_from(self.factorable, self.reason, "direct")


def _built_from(near: Operator, reason: str, method: str = "auto") -> Preconditioner:
    near = planned_form(near, options := Options(method=method))
    M, name = approximate_inverse(near, options, _SOLVES)
    is_iterative = isinstance(near, Csr) and name in PRECONDITIONERS
    return Preconditioner(M, name, reason, near if is_iterative else None)  # type: ignore[arg-type]


class NormalOperator(Operator):
    """AᴴWA + shift · I"""

    def __init__(self, B: Design, shift: float) -> None:
        self._A, self._weights, self._shift = B.A, B.roots**2, shift
        self.shape, self.dtype = (len(B.D), len(B.D)), B.A.dtype

    def apply(self, x: Vector, out: Vector) -> None:
        image = times(self._A, x)
        if len(self._weights):
            np.multiply(image.T, self._weights, out=image.T)
        applied(self._A, True, image, out)
        out += self._shift * x

    apply_block = apply  # type: ignore[assignment]


class NormalEquations:
    """What is learnt of AᴴWA, which all right-hand sides and all values of damp share."""

    def __init__(self, B: Design, options: Options, *, is_shared: bool) -> None:
        """It `is_shared` if there is more than one fit."""
        self._given, self._is_shared = _given(B, options), is_shared
        self._is_stored = isinstance(B.A, Csr | Dense)
        self._recycling, self._shift = Recycling(len(B.D)), 0.0
        self._weight = float(np.mean(B.roots**2)) if len(B.roots) else 1.0
        self._finding: Finding | None = None
        self._A = B.A
        # A sketch is of the first damping, which is the least, since it needs a definite matrix.
        self._examined_shift = B.damp * B.damp
        scaling = B.D if B.is_scaled else None
        N = NormalOperator(B, self._examined_shift)
        self._examination = Examination(lambda: examine_products(N, lambda: True, scaling, B.A))
        self._is_in_range = 1 / _SAFE_NORM < B.norms.max(initial=0.0) < _SAFE_NORM

    @cached_property
    def _like(self) -> Structured | None:
        return _normal_form(self._A, self._weight)

    @property
    def is_given(self) -> bool:
        return self._given is not None

    def given(self) -> Preconditioner:
        """Return the user's preconditioner, or the best for their approximation."""
        if callable(self._given):
            self._given = self._given()
        assert self._given is not None
        return self._given

    def has_preconditioner(self) -> bool:
        """Say whether one follows from A's structure or from a first look at A."""
        examination = self._examination
        if not self._is_in_range:
            return False
        while not (self._like or examination.is_over):
            if examination.price > _FIRST_LOOK:
                break
            self._finding = examination.step()
        return bool(self._like or self._finding)

    def find(self, B: Design, iteration: float) -> Generator[Estimate, None, Preconditioner | None]:
        """Yield what each step of the search may cost, where a plain iteration costs so much."""
        examination, shift = self._examination, B.damp * B.damp
        if not self._is_in_range:
            return None
        while not (self._like or examination.is_over):
            yield Estimate(examination.price * iteration / SHARE)
            self._finding = examination.step()
        what, reason = self._finding or (None, "")
        reason = f"A was examined, and {reason}" if what else "the structure of A gives it"
        if isinstance(what, Sketch):
            return Preconditioner(Nystrom(what, shift - self._examined_shift), "nystrom", reason)
        if isinstance(what, Copy):
            added = shift - self._examined_shift + _SHIFT * what.matrix.diagonal().real
            near = as_operator("A", what.matrix + sp.diags_array(added))
        elif like := self._like or (what and _normal_form(what, self._weight)):
            near = Sum((like, Diagonal(np.full(len(B.D), shift))))
        else:
            return None
        return _built_from(near, reason)

    def steps(self, found: Preconditioner, B: Design, y: Vector, u: Vector, s: Vector) -> Steps:
        """Run CGLS. Where products are dear or shared, run CG with every direction kept."""
        M, is_dear = found.M, self.is_given or isinstance(found.M, Nystrom)
        is_recycled = (is_dear or self._is_shared) and not self._is_stored
        kept = self._recycling.subspace(y.dtype, energy=True) if is_recycled else None
        if kept is None:
            return (yield from cgls(B, y, u, s, lambda v: times(M, v / B.D) / B.D))
        shift = B.damp * B.damp
        if kept.size and shift != self._shift:
            kept.shift(shift - self._shift)
        self._shift, x, start, fun = shift, np.zeros_like(y), y.copy(), B.norm(u) ** 2 / 2
        unit = power_of_two(LOCAL.norm(s / B.D))
        first = s / B.D / unit
        for step in block_cg(NormalOperator(B, shift), M, x, gradient := first.copy(), kept, NOISE):
            np.add(start, unit * x / B.D, out=y)
            gain = unit * unit * LOCAL.dot(x, first + gradient).real / 2
            yield Step(unit * step.residual_norm, max(fun - gain, 0))
        return None


def _given(B: Design, options: Options) -> Preconditioner | Callable[[], Preconditioner] | None:
    n, is_own = len(B.D), not isinstance(options.preconditioner, str)
    if options.approximation is None and not is_own:
        return None
    if options.approximation is not None and (is_own or options.preconditioner != "auto"):
        raise InputError("give lstsq an approximation or a preconditioner, not both")
    if options.method == "lsmr":
        raise InputError("lsmr takes no preconditioner or approximation; use method 'cgls'")
    if B.rows is not LOCAL:
        raise InputError("across ranks, the preconditioner of lstsq is auto, none or jacobi")
    name = "preconditioner" if is_own else "approximation"
    given = as_operator(name, getattr(options, name))
    if given.shape != (n, n):
        raise InputError(f"{name} has shape {given.shape}, but AᴴA has shape {(n, n)}")
    if given.dtype.kind == "c" and B.A.dtype.kind != "c":
        raise InputError(f"{name} is complex, but AᴴA is real")
    if is_own:
        return Preconditioner(given, "user", "as asked")
    if not isinstance(given, Csr | Structured) and given.diagonal() is None:
        raise InputError(
            "approximation is an operator that offers neither its entries nor a diagonal(). If it "
            "is near the inverse of AᴴA, give it as preconditioner"
        )
    reason = "built from the approximation"
    return lambda: _built_from(given, reason)


def _normal_form(A: Any, weight: float) -> Structured | None:
    """Return an operator like weight · AᴴA whose structure gives a preconditioner, if any does."""
    if not isinstance(A, Structured):
        return None
    if nearest_stencil(A) is not None:
        return nearest_stencil(weight * (A.H @ A))
    terms = terms_of(A) if A.shape[0] == A.shape[1] else None
    if terms and len(terms.others) == 1 and not (terms.low_rank or terms.diagonal.any()):
        A = terms.others[0]
    if not isinstance(A, Kronecker):
        return None
    squares = [Sum((factor,)).H @ factor for factor in A.factors]
    like = weight * Kronecker(tuple(squares))
    return like if recipes_for(like + Diagonal(np.ones(A.shape[1]))) else None
