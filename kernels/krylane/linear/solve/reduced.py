"""The matrix that methods work on: A with its Dirichlet rows eliminated, in safe units."""

import sys
from functools import cached_property

import numpy as np

from krylane.analysis.dirichlet import Elimination, penalty_rows, rows_to_eliminate
from krylane.analysis.fields import floating_rows
from krylane.analysis.properties import MatrixProperties, Properties, examine
from krylane.core.space import Vector, power_of_two
from krylane.operators.base import Operator
from krylane.operators.scaling import scaled
from krylane.operators.tiled import Tiled

#: A matrix is rescaled if its rows are larger than this or smaller than its reciprocal. Within
#: that range, no square of a product overflows, and single precision can hold the entries.
_SAFE_MAGNITUDE = 1e30
#: Stored zeros are dropped beyond this share. Up to it they may be those within a node's blocks.
_MOST_ZEROS = 0.45
#: Beside the largest row, one under this share has lost half its digits in any norm.
_UNLIKE = 1e-8
#: The rows from which the size of a typical one is taken.
_SAMPLED_ROWS = 10_000
#: The diagonal and the row sizes that the properties hold.
_ROW_BYTES = 16


class ReducedMatrix:
    """Holds W = scale · A, with the rows and columns of Dirichlet unknowns decoupled.

    The scale makes a negative diagonal positive, and brings an extreme size near one. Most
    matrices need neither change, and are not copied.
    """

    def __init__(self, A: Operator, *, penalties: bool = True) -> None:
        """Eliminating the `penalties` changes their neighbours' rows by a rounding error."""
        properties = examine(A)
        if (
            isinstance(properties, MatrixProperties)
            and properties.stored_zeros > _MOST_ZEROS * properties.entries
        ):
            properties = MatrixProperties(properties.A.without_zeros())
        self.original = properties
        self.A = properties.A
        #: The properties of A's entries, or of an exact copy of them, if there is either.
        self.entries = properties if isinstance(properties, MatrixProperties) else None
        #: The matrix whose entries show the fields of x: A, or else an operator's approximation.
        self.coupling = self.entries
        self.elimination: Elimination | None = None
        properties = self._eliminate(properties, penalties)
        self.dirichlet_rows = self.elimination.rows if self.elimination else np.empty(0, np.intp)
        self.scale = -1.0 if properties.sign < 0 else 1.0
        magnitude = properties.magnitude
        if magnitude and not 1 / _SAFE_MAGNITUDE < magnitude < _SAFE_MAGNITUDE:
            self.scale /= power_of_two(min(magnitude, sys.float_info.max))
        if self.scale != 1:
            properties = examine(scaled(properties.A, self.scale))
        self.properties: Properties = properties
        self.W = properties.A

    @cached_property
    def fastest(self) -> Operator:
        """W in the form in which it multiplies fastest."""
        properties = self.properties
        if (
            isinstance(properties, MatrixProperties)
            and properties.scattered
            and properties.assembled
            and Tiled.suits(properties.A)
        ):
            return Tiled(properties.A)
        return self.W

    @cached_property
    def floating_rows(self) -> np.ndarray:
        assert self.coupling is not None
        return floating_rows(self.coupling)

    @cached_property
    def has_penalties(self) -> bool:
        assert self.coupling is not None
        return self.coupling.space.total(len(penalty_rows(self.coupling))) > 0

    @cached_property
    def has_unlike_rows(self) -> bool:
        if not isinstance(A := self.properties, MatrixProperties):
            return False
        return A.space.count((A.row_sizes > 0) & (A.row_sizes < _UNLIKE * A.magnitude)) > 0

    @property
    def nbytes(self) -> int:
        forms = {id(each): each for each in (self.A, self.W, vars(self).get("fastest"))}
        return (
            sum(getattr(each, "nbytes", 0) for each in forms.values())
            + _ROW_BYTES * self.W.shape[0]
        )

    def use_copy(self, copy: "ReducedMatrix") -> None:
        """Iterate with an operator's probed entries. Residuals still come from the operator."""
        self.entries = self.coupling = copy.entries
        self.fastest = scaled(copy.A, self.scale)

    def use_approximation(self, near: "ReducedMatrix") -> None:
        """Find an operator's fields from the entries of its approximation, taken to A's units."""
        if near.entries:
            factor = self.original.magnitude / Properties(near.A).magnitude  # by the same probe
            self.coupling = MatrixProperties(
                near.entries.A.with_values(factor * near.entries.A.data)
            )

    def impose_dirichlet(self, x: Vector, b: Vector) -> None:
        """Solve the Dirichlet rows for their unknowns, given all the others."""
        if self.elimination:
            self.elimination.impose(x, b)

    def adapted(self, M: Operator, *, positive: bool) -> Operator:
        """Turn a user's preconditioner for A into one for W, `positive` if it was."""
        M = scaled(M, 1 / (abs(self.scale) if positive else self.scale))
        return _Masked(M, self.dirichlet_rows) if self.elimination else M

    def restored(self, M: Operator, *, positive: bool) -> Operator:
        """Turn a preconditioner for W into one for A, `positive` if it was."""
        M = scaled(M, abs(self.scale) if positive else self.scale)
        return _AroundDirichlet(M, self.A, self.elimination) if self.elimination else M

    def _eliminate(self, A: Properties, penalties: bool) -> Properties:
        if not (
            isinstance(A, MatrixProperties)
            and A.space.total(len(rows := rows_to_eliminate(A, penalties=penalties)))
        ):
            return A
        is_dirichlet = np.zeros(A.size, bool)
        is_dirichlet[rows] = True
        typical = float(np.median(A.space.sample(A.row_sizes[~is_dirichlet], _SAMPLED_ROWS))) or 1.0
        negative = not A.space.count(A.diagonal[~is_dirichlet].real >= 0)
        self.elimination = Elimination(A, is_dirichlet)
        data = self.elimination.decoupled_values(-typical if negative else typical)
        return MatrixProperties(A.A.with_values(data))


class _Masked(Operator):
    def __init__(self, M: Operator, rows: np.ndarray) -> None:
        self.M, self.rows = M, rows
        self.shape, self.dtype, self.varies = M.shape, M.dtype, M.varies

    def apply(self, x: Vector, out: Vector) -> None:
        self.M.apply(x, out)
        out[self.rows] = 0


class _AroundDirichlet(Operator):
    """Solves the Dirichlet rows, leaves the rest to M, and solves the Dirichlet rows again."""

    def __init__(self, M: Operator, A: Operator, elimination: Elimination) -> None:
        self.M, self._A, self._elimination = M, A, elimination
        self.shape, self.dtype, self.varies = M.shape, M.dtype, M.varies
        self.nbytes = getattr(M, "nbytes", 0)

    def apply(self, x: Vector, out: Vector) -> None:
        out[:], rest = 0, np.empty_like(x)
        self._elimination.impose(out, x)
        self._A.apply(out, rest)
        np.subtract(x, rest, out=rest)[self._elimination.rows] = 0
        self.M.apply(rest, out)
        out[self._elimination.rows] = 0
        self._elimination.impose(out, x)
