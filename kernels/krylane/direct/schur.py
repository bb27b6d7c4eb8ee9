"""The Schur complement of a matrix onto some of its unknowns."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from krylane.analysis.properties import MatrixProperties
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import Vector
from krylane.direct import probes
from krylane.direct.analysis import Analysis
from krylane.direct.base import LostPivot, claim
from krylane.direct.factors import Factors
from krylane.direct.solver import DirectSolver
from krylane.errors import InputError
from krylane.inputs.checks import as_csr
from krylane.jit.direct import layout
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.result import Status
from krylane.runtime import slices

#: So many columns are solved for at once. With no more, a partial factorisation saves nothing.
_COLUMNS_AT_ONCE = 32
#: Columns with no more entries in all take a moment, and may need no kernel to be compiled.
_FEW_ENTRIES = 200_000
#: The complement, and the copies of it that are held at once.
_COPIES = 3


def schur_complement(A: MatrixProperties, indices: np.ndarray) -> np.ndarray:
    """Return A[I, I] − A[I, R] A[R, R]⁻¹ A[R, I], where R are the unknowns that I does not list."""
    count = len(indices)
    claim(count**2, _COPIES * count**2 * A.A.dtype.itemsize)
    rest = np.setdiff1d(np.arange(A.size), indices, assume_unique=True)
    if not (count and len(rest)):
        return A.A.matrix[indices][:, indices].toarray()
    inner = DirectSolver(MatrixProperties(Csr(as_csr("A", A.A.matrix[rest][:, rest]))))
    try:
        if count > _COLUMNS_AT_ONCE and count * len(rest) > _FEW_ENTRIES and not inner.plain:
            with suppress(LostPivot):
                return _by_elimination(A, indices, inner.A)
        return _by_columns(A.A.matrix, indices, rest, inner)
    except (LostPivot, SetUpFailed) as failure:
        if isinstance(failure, SetUpFailed) and failure.stop.status is not Status.SINGULAR:
            raise
        raise InputError(
            "A is singular once the rows and columns in indices are taken out, so there is no "
            "Schur complement onto them. Add to indices an unknown of each part that floats."
        ) from None


def _by_columns(
    A: sp.csr_array, indices: np.ndarray, rest: np.ndarray, inner: DirectSolver
) -> np.ndarray:
    rows, right = A[indices], sp.csc_array(A[rest][:, indices])
    S, left = rows[:, indices].toarray(), rows[:, rest]
    inner.factorise(once=False)
    for first, end in slices.ranges("substitution", len(indices), _COLUMNS_AT_ONCE):
        B = right[:, first:end].toarray(order="C")
        inner.solve_any(inner.A.A, B, X := np.empty_like(B), False)
        S[:, first:end] -= left @ X
    return S


def _by_elimination(
    A: MatrixProperties, indices: np.ndarray, inner: MatrixProperties
) -> np.ndarray:
    """Order `indices` last, and stop before them. Raises LostPivot if static pivots fail."""
    factors = Factors(Analysis(A, (inner, indices)), A, A.A.dtype)
    structure, count = factors.structure, len(indices)
    first, S = structure.position[indices].min(), np.zeros((count, count), A.A.dtype)
    columns = structure.table[:, layout.COLUMN]
    for p in range(*columns.searchsorted([first, first + count])):
        start, end, shape = columns[p] - first, columns[p + 1] - first, (structure.heights[p], -1)
        stored = factors.values[:, structure.table[p, layout.VALUES] :][
            :, : shape[0] * (end - start)
        ]
        lower, upper = stored[0].reshape(shape), stored[-1].reshape(shape).T
        S[start:end, start:] = upper.conj() if factors.diagonal.hermitian else upper
        np.copyto(S[start:, start:end], lower, where=np.tri(*lower.shape, dtype=np.bool_))
        stored[:] = 0
    places, (rows, columns) = (
        structure.position[indices] - first,
        (each[indices] for each in factors.scales),
    )
    S = S[np.ix_(places, places)]
    S /= rows[:, None]
    S /= columns
    # The factors are now those of A with the complement replaced by the scaled identity.
    if not probes.are_accurate(_Replaced(A.A, indices, S, 1 / (rows * columns)), factors):
        raise LostPivot
    return S


class _Replaced(Operator):
    """A, changed so that its Schur complement S onto `indices` becomes a diagonal matrix."""

    def __init__(self, A: Csr, indices: np.ndarray, S: np.ndarray, diagonal: Vector) -> None:
        self.shape, self.dtype = A.shape, A.dtype
        self._A, self._indices, self._S, self._diagonal = A, indices, S, diagonal

    def apply(self, x: Vector, out: Vector) -> None:
        self._A.apply(x, out)
        own = x[self._indices]
        out[self._indices] += self._diagonal * own - self._S @ own
