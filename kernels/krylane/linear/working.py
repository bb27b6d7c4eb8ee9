"""The matrix that methods work on: A with its boundary rows eliminated, in safe units."""

import numpy as np

from krylane.linear.findings import Findings, MatrixFindings, examine
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.space import LOCAL, Vector, power_of_two


class Working:
    """Holds W = scale · A, with the rows and columns of fixed unknowns cut loose.

    The scale makes a negative diagonal positive, and brings an extreme size near one. Most
    matrices need neither change, and are not copied.
    """

    def __init__(self, A: Operator, *, eliminate: bool = True) -> None:
        self.original = findings = examine(A)
        self.A = findings.A
        self.fixed = np.empty(0, np.intp)
        if eliminate and isinstance(findings, MatrixFindings) and len(findings.fixed_rows):
            self.fixed = findings.fixed_rows
            self._pivots = findings.diagonal[self.fixed]
            self._couplings = findings.A.matrix[self.fixed]
            own = np.repeat(self.fixed, np.diff(self._couplings.indptr))
            self._couplings.data[self._couplings.indices == own] = 0
            findings = MatrixFindings(_cut_loose(findings))
        self.scale = -1.0 if findings.sign < 0 else 1.0
        if findings.magnitude and not 1e-30 < findings.magnitude < 1e30:
            self.scale /= power_of_two(min(findings.magnitude, 1e308))
        if self.scale != 1:
            findings = examine(scaled(findings.A, self.scale))
        self.findings: Findings = findings
        self.W = findings.A

    def settle(self, x: Vector, b: Vector) -> None:
        """Solve the fixed rows for their unknowns, given all the others."""
        if len(self.fixed):
            x[self.fixed] = (b[self.fixed] - self._couplings @ x) / self._pivots


def _cut_loose(findings: MatrixFindings) -> Csr:
    A, is_fixed = findings.A, np.zeros(findings.size, bool)
    is_fixed[findings.fixed_rows] = True
    rows = np.repeat(np.arange(findings.size, dtype=np.uint32), np.diff(A.indptr))
    in_fixed_row = is_fixed[rows]
    data = np.where(in_fixed_row | is_fixed[A.indices], 0, A.data)
    free = findings.diagonal[~is_fixed]
    typical = np.median(findings.row_sizes[~is_fixed]) or 1.0
    data[in_fixed_row & (rows == A.indices)] = -typical if (free.real < 0).all() else typical
    return A.with_values(data)


def scaled(A: Operator, factor: float) -> Operator:
    """Return factor · A."""
    if factor == 1:
        return A
    return A.with_values(A.data * factor) if isinstance(A, Csr) else _Scaled(A, factor)


class _Scaled(Operator):
    def __init__(self, A: Operator, factor: float) -> None:
        self.A, self.factor = A, factor
        self.shape, self.dtype, self.varies = A.shape, A.dtype, A.varies

    def apply(self, x: Vector, out: Vector) -> None:
        self.A.apply(x, out)
        LOCAL.scale(self.factor, out, out)

    def diagonal(self) -> np.ndarray | None:
        diagonal = self.A.diagonal()
        return None if diagonal is None else self.factor * diagonal
