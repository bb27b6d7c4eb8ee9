"""The direct solver for one matrix: which factors to make, and when to make better ones."""

from functools import cached_property

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import Vector
from krylane.direct.analysis import Analysis
from krylane.direct.factors import Factors, TooInexact, shortage
from krylane.direct.forecast import Forecast, forecast
from krylane.direct.refinement import Refinement
from krylane.direct.scaling import Symmetry
from krylane.direct.superlu import SuperLU
from krylane.inputs.checks import same_pattern
from krylane.operators.csr import Csr

#: A matrix that SuperLU is forecast to factorise in this many seconds is left to it, since our own
#: kernels take a hundred times as long to compile on their first use.
_SMALL_SECONDS = 0.1
#: SuperLU's pivoting is the last resort for up to this many multiplications: about a second.
_MOST_FOR_SUPERLU = 1e9
#: Single precision pays from this many multiplications an entry. Below it, the further
#: substitutions cost more than the factorisation saves.
SINGLE_FROM = 400
#: The multiplications that take as long as substituting with one entry.
_SUBSTITUTION_COST = 30
#: The Krylov steps that factors in double precision are given.
_STEPS = 40


class DirectSolver:
    """Tries single precision, then double, then LU after matching, then partial pivoting."""

    def __init__(self, A: MatrixProperties) -> None:
        self.A = A
        self.factors: Factors | SuperLU | None = None
        self._is_exhausted = False

    @cached_property
    def is_small(self) -> bool:
        A = self.A
        if A.size <= 200 or len(A.A.data) > 1_000_000 or A.size > 200_000:
            return A.size <= 200
        return self.forecast.superlu_seconds <= _SMALL_SECONDS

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
        old.factors = None
        if old.is_analysed and same_pattern(self.A.A.matrix, old.A.A.matrix):
            analysis = old.analysis
            if analysis.symmetry in (Symmetry.GENERAL, Symmetry.of(self.A)):
                self.analysis, self.is_small = analysis, old.is_small

    def factorise(self, *, once: bool) -> None:
        """Make the first factors, for `once` solving or for many times. May raise SetUpFailed."""
        if self.factors is not None:
            return
        if self.is_small:
            self.factors = SuperLU(self.A)
            return
        analysis, double = self.analysis, self.A.A.dtype
        pays = once and analysis.multiplications > SINGLE_FROM * analysis.entries
        if pays or shortage(analysis, double):
            try:
                self.factors = Factors(analysis, self.A, self.single_type)
                return
            except TooInexact:
                pass
        self.factors = Factors(analysis, self.A, double)

    def solve(self, A: Csr, b: Vector, x: Vector, rtol: float, transposed: bool = False) -> None:
        """Solve with A, our matrix or else its transpose, to `rtol` or to rounding if any can."""
        while True:
            self.factorise(once=False)
            if not isinstance(factors := self.factors, Factors):
                assert factors is not None
                factors.solve(b, x, transposed)
                return
            steps = _STEPS
            if factors.is_single:  # as many as cost what factors in double precision would
                ratio = factors.analysis.multiplications / factors.analysis.entries
                steps = min(steps, int(5 + ratio / _SUBSTITUTION_COST))
            if Refinement(A, factors, transposed).solve(b, x, rtol, steps):
                return
            del factors
            if not self._factorise_better():
                return

    def solve_block(self, A: Csr, B: np.ndarray, X: np.ndarray, transposed: bool = False) -> Vector:
        """Return the columns' residual norms, or NaN for those that `solve` must take up."""
        if isinstance(self.factors, SuperLU):
            self.factors.solve(B, X, transposed)
            return np.linalg.norm(B - A.matrix @ X, axis=0)
        if self.factors is None or self.factors.is_single:
            return np.full(B.shape[1], np.nan)
        return Refinement(A, self.factors, transposed).solve_block(B, X)

    def describe(self) -> str:
        if not isinstance(factors := self.factors, Factors):
            return f"LU by SuperLU with {factors.entries:,} entries" if factors else "no factors"
        analysis = factors.analysis
        kind = "LU" if analysis.sides == 2 else "Cholesky" if factors.is_definite else "LDLᵀ"
        return (
            f"{kind} in {'single' if factors.is_single else 'double'} precision, ordered by "
            f"{analysis.structure.ordering}: {analysis.entries:,} entries, "
            f"{analysis.multiplications:.3g} multiplications, "
            f"{factors.perturbed:,} perturbed pivots"
        )

    def _factorise_better(self) -> bool:
        """Replace the factors by the next more careful kind, if there is one and it fits."""
        assert isinstance(self.factors, Factors)
        analysis, double = self.analysis, self.A.A.dtype
        if not self.factors.is_single:
            if self.factors.is_definite or self._is_exhausted:  # so the matrix itself is singular
                return False
            try:
                if analysis.careful and analysis.multiplications <= _MOST_FOR_SUPERLU:
                    self.factors = SuperLU(self.A)
                    return True
                self._is_exhausted = analysis.careful
                analysis = analysis if analysis.careful else Analysis(self.A, careful=True)
            except SetUpFailed:
                self._is_exhausted = True
            if self._is_exhausted:
                return False
        self.factors = None
        self.analysis, self.factors = analysis, Factors(analysis, self.A, double)
        return True
