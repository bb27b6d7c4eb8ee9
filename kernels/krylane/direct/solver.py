"""The direct solver for one matrix: which factors to make, and when to make better ones."""

from enum import Enum, auto
from functools import cached_property

import numpy as np

from krylane.analysis.matching import NO_MATCHING
from krylane.analysis.properties import MatrixProperties
from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import Vector
from krylane.direct import probes
from krylane.direct.analysis import Analysis
from krylane.direct.base import Factorisation, LostPivot
from krylane.direct.blocks import Block, BlockFactors, BlockForm, block_form, blocks_of
from krylane.direct.factors import Factors, least_pivot, shortage
from krylane.direct.forecast import Forecast, forecast
from krylane.direct.pivoted import PivotedFactors
from krylane.direct.plain import Plain, plain_factors, plain_structure
from krylane.direct.refinement import Outcome, Refinement
from krylane.direct.scaling import Symmetry, is_symmetric_to_rounding
from krylane.direct.superlu import SuperLU
from krylane.direct.transversal import structural_deficiency
from krylane.direct.triangular import TriangularFactors
from krylane.inputs.checks import same_pattern
from krylane.operators.csr import Csr
from krylane.result import Status

#: A matrix that SuperLU is forecast to factorise in this many seconds is left to it, since our own
#: kernels take a hundred times as long to compile on their first use.
_SMALL_SECONDS = 0.1
#: No forecast is needed up to the first number of unknowns, nor above the second, nor above so
#: many entries.
_SURELY_SMALL, _SURELY_LARGE, _SURELY_LARGE_ENTRIES = 200, 200_000, 1_000_000
#: Single precision pays from this many multiplications an entry. Below it, the further
#: substitutions cost more than the factorisation saves.
SINGLE_FROM = 400
#: The multiplications that take as long as substituting with one entry.
_SUBSTITUTION_COST = 30
#: The steps of GMRES that any factors are given at least, and at most.
_FEWEST_STEPS, _MOST_STEPS = 5, 40
#: Kept factors that give back a random x as well as this need no polishing step in every solve.
_WELL_CONDITIONED = 1e-12


class Method(Enum):
    """The kinds of factors, in the order in which they are tried."""

    PLAIN = auto()
    BLOCKS = auto()
    SUPERLU = auto()
    #: Scaled by a matching, with partial pivoting.
    MATCHED_SUPERLU = auto()
    SINGLE = auto()
    STATIC = auto()
    PIVOTED = auto()
    #: The same, with an unknown pinned for each pivot that is lost in rounding.
    PINNED = auto()


class DirectSolver:
    """Tries the quickest factors that may serve, and safer ones if refinement shows the need."""

    def __init__(self, A: MatrixProperties, *, superlu: bool = True) -> None:
        """Without `superlu`, a small matrix gets our own factors, which show the inertia."""
        self.A, self._superlu = A, superlu
        self.factors: Factorisation | None = None
        #: Those that the factor of the inverse is made of, once that has been asked for.
        self.cholesky: Factors | None = None
        self._method, self._once = Method.PLAIN, False
        #: What has been learnt of the present factors.
        self._needs_polish: bool | None = None
        #: ‖A z‖ / ‖ |A| |z| ‖ of a null vector, once one is found.
        self._null_residual: float | None = None

    @cached_property
    def is_small(self) -> bool:
        A = self.A
        if not self._superlu or A.size > _SURELY_LARGE or A.entries > _SURELY_LARGE_ENTRIES:
            return False
        return A.size <= _SURELY_SMALL or self.forecast.superlu_seconds <= _SMALL_SECONDS

    @cached_property
    def plain(self) -> Plain | None:
        return plain_structure(self.A)

    @cached_property
    def block_form(self) -> BlockForm | None:
        return None if self.plain or self.is_small else block_form(self.A)

    @cached_property
    def blocks(self) -> list[tuple[Block, "DirectSolver"]]:
        """The diagonal blocks with their solvers, if A is block triangular but not triangular."""
        if not (self.block_form and self.block_form.bounds):
            return []
        return [(each, DirectSolver(each.matrix)) for each in blocks_of(self.A, self.block_form)]

    @cached_property
    def forecast(self) -> Forecast:
        return forecast(self.A)

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.A)

    @property
    def is_analysed(self) -> bool:
        return "analysis" in vars(self)

    @property
    def single_type(self) -> np.dtype:
        return np.dtype(np.complex64 if self.A.A.dtype.kind == "c" else np.float32)

    def inherit(self, old: "DirectSolver") -> None:
        """Take over the analysis of a matrix with the same pattern and symmetry."""
        old.factors = old.cholesky = None
        if not (old.is_analysed or vars(old).get("blocks")):
            return
        if not same_pattern(self.A.A.matrix, old.A.A.matrix):
            return
        self.is_small = old.is_small and self._superlu
        if old.is_analysed:
            if old.analysis.symmetry in (Symmetry.GENERAL, Symmetry.of(self.A)):
                self.analysis, self.block_form = old.analysis, None
            return
        for (_, ours), (_, theirs) in zip(self.blocks, old.blocks, strict=False):
            ours.inherit(theirs)

    def factorise(self, *, once: bool) -> Factorisation:
        """Make the first factors, for `once` solving or for many times. May raise SetUpFailed."""
        if self.factors is None:
            self._once = once
            if not self._factorise_from(self._method.value):
                raise SetUpFailed(_singular("elimination leaves a column of zeros"))
        assert self.factors is not None
        return self.factors

    def solve(self, A: Csr, b: Vector, x: Vector, rtol: float, transposed: bool = False) -> None:
        """Solve with A, our matrix or else its transpose, to the backward error `rtol`.

        That is componentwise, and zero means rounding. If no factors reach it, x is the best that
        there is. SetUpFailed is raised if memory is lacking, or if A has a null vector and b is
        out of reach.
        """
        while (outcome := self._attempt(A, b, x, rtol, transposed)) is not Outcome.SOLVED:
            assert self.factors is not None
            is_definite = (
                self.factors.is_definite
                and not self.factors.is_single
                and is_symmetric_to_rounding(self.A)
            )
            is_safest = self._method in (Method.MATCHED_SUPERLU, Method.PIVOTED, Method.PINNED)
            if is_definite or is_safest:
                if self._has_null_vector():
                    if self._method is Method.PIVOTED and self._factorise_from(Method.PINNED.value):
                        continue
                    share = f"{self._null_residual:.1g}"
                    raise SetUpFailed(
                        _singular(f"once scaled, it has a vector z with ‖Az‖ = {share} ‖A‖ ‖z‖")
                    )
                if is_safest or (outcome is Outcome.UNSETTLED and not self.factors.perturbed):
                    return
            if not self._factorise_from(self._method.value + 1):
                return

    def solve_block(self, A: Csr, B: np.ndarray, X: np.ndarray, transposed: bool = False) -> Vector:
        """Return the columns' residual norms, or NaN for those that `solve` must take up."""
        if (factors := self.factors) is None or factors.is_single:
            return np.full(B.shape[1], np.nan)
        if factors.is_exact:
            factors.solve_block(B, X, transposed)
            return Refinement(A, factors, transposed, polish=False).residual_norms(B, X)
        try:
            return Refinement(A, factors, transposed, polish=self._polishes()).solve_block(B, X)
        except LostPivot:
            return np.full(B.shape[1], np.nan)

    def solve_any(self, A: Csr, B: np.ndarray, X: np.ndarray, transposed: bool) -> None:
        """Solve to rounding for a vector or for all columns. Raises LostPivot if A is singular."""
        try:
            if B.ndim == 1:
                self.solve(A, B, X, 0.0, transposed)
                return
            for k in np.flatnonzero(np.isnan(self.solve_block(A, B, X, transposed))):
                self.solve(A, B[:, k].copy(), x := np.empty_like(B[:, k]), 0.0, transposed)
                X[:, k] = x
        except SetUpFailed as failure:
            if failure.stop.status is Status.SINGULAR:
                raise LostPivot from None
            raise

    def describe(self) -> str:
        return self.factors.describe() if self.factors else "no factors"

    def own_analysis(self) -> Analysis:
        """Return an analysis of the present values, under which fewer pivots are delayed."""
        if self.is_analysed and not self.analysis.was_made_for(self.A):
            del self.analysis
        return self.analysis

    def _attempt(self, A: Csr, b: Vector, x: Vector, rtol: float, transposed: bool) -> Outcome:
        factors, steps = self.factorise(once=self._once), _MOST_STEPS
        if factors.is_exact:
            factors.solve(b, x, transposed)
            return Outcome.SOLVED
        if factors.is_single:  # as many as cost what factors in double precision would
            ratio = self.analysis.multiplications / self.analysis.entries
            steps = min(steps, int(_FEWEST_STEPS + ratio / _SUBSTITUTION_COST))
        try:
            polish = not rtol and self._polishes()
            return Refinement(A, factors, transposed, polish=polish).solve(b, x, rtol, steps)
        except LostPivot:  # a diagonal block is singular
            x[:] = 0
            return Outcome.FAILED

    def _polishes(self) -> bool:
        """For one solve the step itself costs no more than finding out whether it is needed."""
        assert self.factors is not None
        if self._needs_polish is None:
            self._needs_polish = (
                self._once or not probes.error(self.A.A, self.factors) <= _WELL_CONDITIONED
            )
        return self._needs_polish

    def _has_null_vector(self) -> bool:
        assert self.factors is not None
        if self._null_residual is None:
            self._null_residual = probes.null_residual(self.A.A, self.factors)
        return self._null_residual is not None

    def _factorise_from(self, first: int) -> bool:
        """Make the first kind of factors, from this one on, that suits and loses no pivot."""
        for method in Method:
            if method.value < first or not self._suits(method):
                continue
            self.factors = self._needs_polish = None  # frees the old ones first
            try:
                self.factors = self._made_by(method)
            except LostPivot:
                continue
            self._method = method
            return True
        return False

    def _suits(self, method: Method) -> bool:
        if method in (Method.PLAIN, Method.BLOCKS):
            return bool(self.plain if method is Method.PLAIN else self.block_form)
        if self.plain and method in (Method.SUPERLU, Method.SINGLE, Method.STATIC):
            return False  # they are no safer than LAPACK
        if method in (Method.SUPERLU, Method.MATCHED_SUPERLU):
            return self.is_small
        if method is Method.SINGLE and not self.is_small:
            analysis = self.analysis
            pays = self._once and analysis.multiplications > SINGLE_FROM * analysis.entries
            return pays or bool(shortage(analysis, self.A.A.dtype))
        return not self.is_small

    def _made_by(self, method: Method) -> Factorisation:
        A, form = self.A, self.block_form if method is Method.BLOCKS else None
        if method is Method.PLAIN and self.plain:
            return plain_factors(A, self.plain)
        if form and not form.bounds:
            return TriangularFactors(A, form.rows, form.columns)
        if form:
            return BlockFactors(A, form, self.blocks)
        if method in (Method.SUPERLU, Method.MATCHED_SUPERLU):
            return SuperLU(A, matched=method is Method.MATCHED_SUPERLU)
        if method in (Method.SINGLE, Method.STATIC):
            return Factors(
                self.analysis, A, self.single_type if method is Method.SINGLE else A.A.dtype
            )
        # Rows that no matching reaches may all be delayed into one front, unless they are empty.
        unmatched = structural_deficiency(A) - np.count_nonzero(A.row_sizes == 0)
        if unmatched**2 > self.own_analysis().entries:
            raise SetUpFailed(NO_MATCHING)
        least = least_pivot(A.size) if method is Method.PINNED else 0.0
        return PivotedFactors(self.own_analysis(), A, least)


def _singular(evidence: str) -> Stop:
    advice = "Give its nullspace, or use lstsq for a best fit."
    return Stop(Status.SINGULAR, f"A is singular to working precision: {evidence}. {advice}")
