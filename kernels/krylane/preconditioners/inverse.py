"""A complete factorisation, in the place of a preconditioner."""

import numpy as np

from krylane.core.space import Vector
from krylane.direct.solver import DirectSolver
from krylane.operators.csr import Csr
from krylane.preconditioners.base import Preconditioner


class Inverse(Preconditioner):
    """A⁻¹, where A is the solver's matrix or, if `transposed`, its transpose."""

    def __init__(self, solver: DirectSolver, A: Csr, *, transposed: bool = False) -> None:
        self.shape, self.dtype = A.shape, A.dtype
        self.solver, self._A, self._transposed = solver, A, transposed
        #: The componentwise backward error that it may leave; with zero it is accurate to rounding.
        self.rtol = 0.0

    @property
    def nbytes(self) -> int:  # type: ignore[override]
        return self.solver.factors.nbytes if self.solver.factors else 0

    def precondition(self, r: Vector, z: Vector) -> None:
        self.solver.solve(self._A, r, z, self.rtol, self._transposed)

    def solve_block(self, B: np.ndarray) -> tuple[np.ndarray, Vector]:
        """Return X, and its columns' residual norms or NaN where they need more care."""
        X = np.empty_like(B)
        given = (self._A, B.view(self.dtype), X.view(self.dtype), self._transposed)
        norms = self.solver.solve_block(*given)
        return X, norms if B.dtype == self.dtype else np.hypot(norms[::2], norms[1::2])

    def describe(self) -> list[str]:
        return [self.solver.describe()]
