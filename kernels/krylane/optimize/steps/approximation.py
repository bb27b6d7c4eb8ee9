"""The options `approximation` and `preconditioner` of a nonlinear call."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.core.driver import Driver
from krylane.core.space import Vector
from krylane.errors import InputError
from krylane.inputs.checks import is_matrix_free
from krylane.operators.base import Operator
from krylane.operators.wrapped import as_operator
from krylane.optimize.objective import FunctionOperator, times
from krylane.optimize.objectives.user import copy_of, matrix_from
from krylane.optimize.steps.linear_solves import KeptSystem
from krylane.options import Options


def with_checked_operators(options: Options, n: int) -> Options:
    """Check a constant approximation, and a preconditioner that is not a name."""
    M, P = options.preconditioner, options.approximation
    if not isinstance(M, str):
        M = as_operator("preconditioner", M)
        if M.shape != (n, n) or M.dtype.kind == "c":
            raise InputError(f"preconditioner must be real and have shape ({n}, {n})")
    if P is not None and (M == "none" or not isinstance(M, str)):
        raise InputError("a preconditioner is built from approximation, so leave out the other")
    is_constant = P is not None and not is_function(P)
    if is_constant and (P := matrix_from("approximation", P, (n, n))) is None:
        raise InputError("approximation has an entry that is NaN or infinite")
    return replace(options, preconditioner=M, approximation=P)


def is_function(approximation: Any) -> bool:
    return callable(approximation) and not is_matrix_free(approximation)


def is_named(options: Options) -> bool:
    """Say whether a preconditioner is asked for that has to be built from a matrix."""
    M = options.preconditioner
    return isinstance(M, str) and M not in ("auto", "none")


def is_given(options: Options) -> bool:
    """Say whether the user supplies the preconditioner, or the matrix to build it from."""
    return options.approximation is not None or not isinstance(options.preconditioner, str)


class Approximation:
    """Gives the preconditioner at a point, and builds it again only if its matrix has changed."""

    def __init__(self, driver: Driver, default: Callable[[Vector], Any] | None = None) -> None:
        """`default` gives the matrix where the options hold none."""
        self._options, self._kept = driver.options, KeptSystem(driver)
        given = driver.options.approximation
        self._function = given if is_function(given) else default if given is None else None
        #: The last matrix that was finite: dense, sparse or an Operator.
        self.matrix: Any = None if self._function else given
        self._M: Operator | None = None
        self._built_for: tuple[Any, np.ndarray | None] = (None, None)

    @property
    def name(self) -> str:
        return self._kept.name if isinstance(self._options.preconditioner, str) else "user"

    def evaluate(self, x: Vector) -> None:
        if self._function is not None and isinstance(self._options.preconditioner, str):
            if not isinstance(P := self._function(copy_of(x)), Operator | None):
                P = matrix_from("the value of approximation", P, (len(x), len(x)))
            self.matrix = self.matrix if P is None else P

    def inverse(self, free: np.ndarray | None = None) -> Operator | None:
        """Return it for vectors that are zero at the unknowns that are not `free`."""
        if isinstance(given := self._options.preconditioner, Operator):
            return given
        if self.matrix is None:
            return None
        if free is not None and (free.all() or not free.any() or isinstance(self.matrix, Operator)):
            free = None
        last_matrix, last_free = self._built_for
        if self.matrix is not last_matrix or not np.array_equal(free, last_free):  # type: ignore[arg-type]
            self._kept.update(self.matrix if free is None else submatrix(self.matrix, free))
            M, self._built_for = self._kept.preconditioner(), (self.matrix, free)
            self._M = M if M is None or free is None else _embedded(M, free)
        return self._M


def submatrix(A: Any, free: np.ndarray) -> sp.csr_array:
    return sp.csr_array(A)[free][:, free]


def _embedded(M: Operator, free: np.ndarray) -> Operator:
    def product(r: Vector) -> Vector:
        z = np.zeros_like(r)
        z[free] = times(M, r[free])
        return z

    return FunctionOperator(len(free), product)
