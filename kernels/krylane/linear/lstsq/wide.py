"""The least-norm solution of a sparse system with fewer equations than unknowns.

It is Bᴴλ for multipliers λ, so a correction from factors has no part in B's null space.
"""

import numpy as np
import scipy.sparse as sp

from krylane.core.space import LOCAL, Vector
from krylane.direct.solver import DirectSolver
from krylane.linear.lstsq import sparse
from krylane.linear.lstsq.refinement import Correction
from krylane.operators.design import Design

#: Keeps the pivots of dependent rows above rounding.
_SHIFT = 1e-14
#: The diagonals of the augmented matrix. Singular values under the root of their product are lost.
_UPPER, _LOWER = 1e-8, 1e-18
#: The share of Bᴴλ that may be rounding error, which does lie in the null space. Equations that
#: contradict each other give multipliers far beyond that.
_MOST_ERROR = 1e-6


class WideSystem:
    """B with its rows brought to unit length, which changes no solution of a consistent system."""

    def __init__(self, B: Design) -> None:
        rows = sparse.scaled_rows(B)
        lengths = np.sqrt(abs(rows).power(2).sum(axis=1))
        self._weights = np.divide(1.0, lengths, np.zeros(len(lengths)), where=lengths > 0)
        self._rows = sp.csr_array(sp.diags_array(self._weights) @ rows)
        self._adjoint = self._rows.conj().T.tocsr()
        self.multiplications = float((np.diff(self._adjoint.indptr).astype(float) ** 2).sum())

    def normal_solver(self) -> DirectSolver:
        """Return that for B Bᴴ."""
        shifts = np.where(self._weights > 0, _SHIFT, 1.0)
        return sparse.solver_for(self._rows @ self._adjoint + sp.diags_array(shifts))

    def augmented_solver(self) -> DirectSolver:
        """Return that for [−αI Bᴴ; B δI], whose condition number can be as low as B's."""
        m, n = self._rows.shape
        upper, lower = -_UPPER * sp.eye_array(n), _LOWER * sp.eye_array(m)
        blocks = [[upper, self._adjoint], [self._rows, lower]]
        return sparse.solver_for(sp.block_array(blocks, format="csr"))

    def correction(self, solver: DirectSolver) -> Correction:
        """Factorise either matrix."""
        solver.factorise(once=False)
        m, sizes = len(self._weights), abs(self._adjoint)
        zeros = np.zeros(solver.A.size - m)

        def correct(u: Vector, _: Vector) -> Vector:
            b = np.append(zeros, self._weights * u)
            x = sparse.solve_with(solver, b, refined=bool(len(zeros)))
            multipliers = x[-m:] / _UPPER if len(zeros) else x
            step = x[:-m] if len(zeros) else self._adjoint @ x
            error = np.finfo(float).eps * LOCAL.norm(sizes @ np.abs(multipliers))
            return step if error <= _MOST_ERROR * LOCAL.norm(step) else np.zeros_like(step)

        return correct
