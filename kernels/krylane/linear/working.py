"""The matrix that methods work on: A with its boundary rows eliminated, in safe units."""

from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from krylane.analysis.properties import Findings, MatrixFindings
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.tiled import Tiled
from krylane.space import LOCAL, Vector, power_of_two


@runtime_checkable
class Stored(Protocol):
    """A matrix that holds its values, whole or as one rank's rows."""

    data: np.ndarray

    def with_values(self, data: np.ndarray) -> Operator: ...


class Working:
    """Holds W = scale · A, with the rows and columns of fixed unknowns cut loose.

    The scale makes a negative diagonal positive, and brings an extreme size near one. Most
    matrices need neither change, and are not copied.
    """

    def __init__(self, A: Operator) -> None:
        self.original = findings = self._examine(A)
        self.A = findings.A
        self.fixed, self.eliminates = np.empty(0, np.intp), False
        findings = self._eliminate(findings)
        self.scale = -1.0 if findings.sign < 0 else 1.0
        if findings.magnitude and not 1e-30 < findings.magnitude < 1e30:
            self.scale /= power_of_two(min(findings.magnitude, 1e308))
        if self.scale != 1:
            findings = self._examine(scaled(findings.A, self.scale))
        self.findings: Findings = findings
        self.W = findings.A

    @cached_property
    def fastest(self) -> Operator:
        """W in the form in which it multiplies fastest."""
        findings = self.findings
        if isinstance(findings, MatrixFindings) and findings.scattered and Tiled.suits(findings.A):
            return Tiled(findings.A)
        return self.W

    @property
    def nbytes(self) -> int:
        forms = {id(each): each for each in (self.A, self.W, vars(self).get("fastest"))}
        return sum(getattr(each, "nbytes", 0) for each in forms.values()) + 16 * self.W.shape[0]

    def settle(self, x: Vector, b: Vector) -> None:
        """Solve the fixed rows for their unknowns, given all the others."""
        if self.eliminates:
            x[self.fixed] = (b[self.fixed] - self._couplings @ x) / self._pivots

    def adapted(self, M: Operator, *, positive: bool) -> Operator:
        """Turn a user's preconditioner for A into one for W, `positive` if it was."""
        M = scaled(M, 1 / (abs(self.scale) if positive else self.scale))
        return _Masked(M, self.fixed) if self.eliminates else M

    def _examine(self, A: Operator) -> Findings:
        return MatrixFindings(A) if isinstance(A, Csr) else Findings(A)

    def _eliminate(self, findings: Findings) -> Findings:
        if not (isinstance(findings, MatrixFindings) and len(findings.fixed_rows)):
            return findings
        is_fixed = np.zeros(findings.size, bool)
        is_fixed[findings.fixed_rows] = True
        typical = float(np.median(findings.row_sizes[~is_fixed])) or 1.0
        negative = (findings.diagonal[~is_fixed].real < 0).all()
        data = self._cut_loose(findings.A, is_fixed, -typical if negative else typical)
        return MatrixFindings(findings.A.with_values(data))

    def _cut_loose(self, A: Csr, is_fixed: np.ndarray, pivot: float) -> np.ndarray:
        """Keep the fixed rows for `settle`; return A's values with only `pivot` left of them."""
        self.fixed, self.eliminates = np.flatnonzero(is_fixed[: A.shape[0]]), True
        self._pivots, self._couplings = A.diagonal()[self.fixed], A.matrix[self.fixed]
        own = np.repeat(self.fixed, np.diff(self._couplings.indptr))
        self._couplings.data[self._couplings.indices == own] = 0
        rows = np.repeat(np.arange(A.shape[0], dtype=np.uint32), np.diff(A.indptr))
        in_fixed_row = is_fixed[rows]
        data = np.where(in_fixed_row | is_fixed[A.indices], 0, A.data)
        data[in_fixed_row & (rows == A.indices)] = pivot
        return data


def scaled(A: Operator, factor: float) -> Operator:
    """Return factor · A."""
    if factor == 1:
        return A
    return A.with_values(A.data * factor) if isinstance(A, Stored) else _Scaled(A, factor)


class _Masked(Operator):
    def __init__(self, M: Operator, fixed: np.ndarray) -> None:
        self.M, self.fixed = M, fixed
        self.shape, self.dtype, self.varies = M.shape, M.dtype, M.varies

    def apply(self, x: Vector, out: Vector) -> None:
        self.M.apply(x, out)
        out[self.fixed] = 0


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
