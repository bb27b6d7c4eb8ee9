"""A user's function with a vector of values: residuals, equations or constraints."""

from dataclasses import dataclass
from typing import Any

from krylane.core.space import Vector
from krylane.errors import InputError
from krylane.optimize.objective import LARGEST_DENSE
from krylane.optimize.objectives.differences import Differences, directional
from krylane.optimize.objectives.user import (
    check_derivative,
    check_function,
    copy_of,
    matrix_from,
    pair_from,
    vector_from,
)

_UNKNOWN: Any = object()


@dataclass(eq=False)
class Sample:
    x: Vector
    values: Vector
    jacobian: Any = _UNKNOWN


class VectorFunction:
    """Its length is that of its first answer, unless one is required."""

    def __init__(
        self,
        fun: Any,
        jac: Any,
        differences: Differences,
        *,
        length: int | None = None,
        prefix: str = "",
    ) -> None:
        check_function(f"{prefix}fun", fun)
        self._fun, self._jac = fun, check_derivative(f"{prefix}jac", jac, joint=True)
        self.differences, self._length, self._prefix = differences, length, prefix
        self.has_jacobian = self._jac is not None
        #: Whether the Jacobian is given, or takes few differences.
        self.affords_jacobian = self.has_jacobian or differences.pattern.is_sparse
        self.evaluations = {"fun": 0}

    def at(self, x: Vector) -> Sample:
        self.evaluations["fun"] += 1
        answer, derivative = self._fun(copy_of(x)), None
        if self._jac is True:
            answer, derivative = pair_from(answer)
        sample = Sample(x, vector_from(f"the value of {self._prefix}fun", answer, self._length))
        self._length = len(sample.values)
        if self._jac is True:
            sample.jacobian = self._checked(derivative, sample)
        return sample

    def values(self, x: Vector) -> Vector:
        return self.at(x).values

    def jacobian(self, sample: Sample) -> Any:
        """Return a dense array, CSR or an Operator; None if it is not finite."""
        if sample.jacobian is _UNKNOWN:
            sample.jacobian = self._checked(self._derivative(sample), sample)
        return sample.jacobian

    def along(self, sample: Sample, v: Vector) -> Vector:
        """Return J v by one difference."""
        return directional(
            self.values, sample.x, sample.values, v, self.differences.lengths(sample.x)
        )

    def raise_order(self) -> bool:
        return not self.has_jacobian and self.differences.raise_order()

    def _derivative(self, sample: Sample) -> Any:
        if self._jac:
            self.evaluations["jac"] = self.evaluations.get("jac", 0) + 1
            return self._jac(copy_of(sample.x))
        entries = len(sample.x) * len(sample.values)
        if entries > LARGEST_DENSE**2 and not self.differences.pattern.is_sparse:
            raise InputError(
                f"a Jacobian by differences is dense, with at most {LARGEST_DENSE**2} entries; "
                f"give {self._prefix}jac, returning a sparse matrix"
            )
        return self.differences.jacobian(self.values, sample.x, sample.values)[0]

    def _checked(self, derivative: Any, sample: Sample) -> Any:
        shape = (len(sample.values), len(sample.x))
        return matrix_from(f"the value of {self._prefix}jac", derivative, shape)
