"""Incomplete Cholesky, with a shift."""

import numpy as np
import scipy.sparse as sp

from krylane.analysis.properties import MatrixProperties
from krylane.core.driver import Stop
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import Vector
from krylane.inputs.checks import as_csr
from krylane.jit.preconditioners import incomplete
from krylane.operators.csr import Csr
from krylane.preconditioners.base import Preconditioner
from krylane.preconditioners.hints import Hints
from krylane.registry import recipes
from krylane.result import Status
from krylane.runtime import slices

_NOT_POSITIVE = Stop(
    Status.PRECONDITIONER_FAILED,
    "Incomplete Cholesky needs a symmetric matrix with a diagonal of one sign. Use ilu.",
)
#: The shifts tried, as shares of the diagonal. Beyond the last, the factor would be Jacobi's.
_FIRST_SHIFT, _LAST_SHIFT = 1e-3, 1e3


class IncompleteCholesky(Preconditioner):
    """No fill, and the least shift of the diagonal, in steps of two, with which it exists."""

    def __init__(self, A: Csr) -> None:
        self.shape, self.dtype = A.shape, A.dtype
        diagonal = A.diagonal().real.copy()
        if not (diagonal > 0).all():
            raise SetUpFailed(_NOT_POSITIVE)
        lower = Csr(as_csr("A", sp.tril(A.matrix, -1, "csr"))).tidied()
        factor, self._pivots = np.empty_like(lower.data), np.empty_like(diagonal)
        self._shift = 0.0
        while not incomplete.cholesky(lower.arrays, diagonal, self._shift, factor, self._pivots):
            slices.pause("preconditioner", 0.0)
            self._shift = max(2 * self._shift, _FIRST_SHIFT)
            if self._shift > _LAST_SHIFT:
                raise SetUpFailed(_NOT_POSITIVE)
        self._lower = lower.with_values(factor)
        self.nbytes = self._lower.nbytes + self._pivots.nbytes

    def precondition(self, r: Vector, z: Vector) -> None:
        z[:] = r
        incomplete.solve_lower(self._lower.arrays, z)
        z /= self._pivots
        incomplete.solve_lower_adjoint(self._lower.arrays, z)

    def describe(self) -> list[str]:
        return [f"incomplete Cholesky with the diagonal shifted by {self._shift:g} of itself"]


def build(
    A: MatrixProperties, hints: Hints, recipe: recipes.IncompleteCholesky
) -> IncompleteCholesky:
    return IncompleteCholesky(hints.regular(A))
