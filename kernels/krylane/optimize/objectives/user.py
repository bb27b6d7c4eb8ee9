"""A user's functions, which get copies and whose answers are checked and copied.

They may keep or overwrite their argument, and may return it, or a buffer that they use again.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.core.space import LOCAL, Vector
from krylane.errors import InputError
from krylane.inputs.checks import as_array, as_csr, as_vector, is_matrix_free
from krylane.inputs.scipy_forms import asks_for_differences
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.wrapped import as_operator
from krylane.optimize.objective import EPSILON, FunctionOperator, Objective, Point
from krylane.optimize.objectives.differences import Differences, directional, is_coarse
from krylane.problems import Minimization

#: Fewer distinct values of f may be round numbers by chance.
_ENOUGH_VALUES = 3


def check_function(name: str, function: Any) -> None:
    if not callable(function):
        raise InputError(f"{name} must be a function, not {function!r:.80}")


def check_derivative(name: str, derivative: Any, *, joint: bool = False) -> Any:
    """Return a function, None for differences, or True where `joint` lets fun supply it."""
    if asks_for_differences(derivative):
        return None
    if joint and isinstance(derivative, bool | np.bool_):
        return True
    check_function(name, derivative)
    return derivative


def check_start(x0: Any, n: int | None = None) -> Vector:
    if x0 is None:
        raise InputError("x0 is missing: a function needs a starting point")
    return as_vector("x0", x0, n, real=True).copy()


def copy_of(x: Vector) -> Vector:
    return LOCAL.scale(1.0, x, np.empty_like(x))


def vector_from(name: str, answer: Any, length: int | None) -> Vector:
    if isinstance(answer, np.ndarray) and answer.shape == (1, length):
        answer = answer.T
    return copy_of(as_vector(name, answer, length, real=True, finite=False))


def pair_from(answer: Any) -> tuple[Any, Any]:
    if not (isinstance(answer, tuple | list) and len(answer) == 2):
        raise InputError("with jac=True, fun must return a pair: its value and its derivative")
    return answer[0], answer[1]


def matrix_from(name: str, answer: Any, shape: tuple[int, int]) -> Any:
    """Return a dense array, CSR or an Operator. A matrix that is not finite becomes None."""
    if is_matrix_free(answer) or isinstance(answer, Operator):
        matrix: Any = as_operator(name, answer)
    elif sp.issparse(answer):
        if answer.format in ("csr", "csc", "coo", "bsr") and not np.isfinite(answer.data).all():
            return None
        matrix = as_csr(name, answer).copy()
        matrix.sum_duplicates()
    else:
        matrix = as_array(name, answer, finite=False).copy()
        if matrix.ndim < 2 and 1 in shape and matrix.size == math.prod(shape):
            matrix = matrix.reshape(shape)
        if matrix.shape == shape and not np.isfinite(matrix).all():
            return None
    if matrix.shape != shape:
        raise InputError(f"{name} has shape {matrix.shape}, but must have shape {shape}")
    if matrix.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex")
    return matrix


class UserObjective(Objective):
    """`fun` with the derivatives that were given, and differences for the others."""

    def __init__(
        self, problem: Minimization, x0: Vector, bounds: tuple[Vector, Vector] | None
    ) -> None:
        super().__init__()
        check_function("fun", problem.fun)
        self._fun: Callable[..., Any] = problem.fun  # type: ignore[assignment]
        self._jac = check_derivative("jac", problem.jac, joint=True)
        self._hess = check_derivative("hess", problem.hess)
        self._hessp = check_derivative("hessp", problem.hessp)
        self.has_hessian = bool(self._hess or self._hessp)
        self._x0 = x0 if bounds is None else np.clip(x0, *bounds)
        self.differenced, self._bounds = not self._jac, bounds
        self._differences = Differences(x0, bounds)
        self._resolution = math.inf
        self._values: set[float] = set()

    @cached_property
    def has_hessian_matrix(self) -> bool:
        return bool(self._hess) and not isinstance(self._given_hessian(self._x0), Operator)

    def at(self, x: Vector) -> Point:
        self.count("fun")
        answer = self._fun(copy_of(x))
        if self._jac is not True:
            return Point(x, self._noted(_number_from(answer)))
        value, gradient = pair_from(answer)
        if not math.isfinite(f := _number_from(value)):
            return Point(x, f)
        return Point(x, f, vector_from("the gradient from fun", gradient, len(x)))

    def gradient(self, point: Point) -> Vector:
        if point.g is not None:
            return point.g
        if not math.isfinite(point.f):
            point.g = np.full_like(point.x, np.nan)
        elif not self.differenced:
            point.g = self._gradient_at(point.x)
        else:
            row, point.cache = self._differences.jacobian(
                lambda x: self.at(x).f, point.x, np.array([point.f]), self._rounding(point)
            )
            point.g = row[0].copy()
        return point.g

    def gradient_error(self, point: Point) -> float:
        if point.cache is None:
            return 0.0
        return self._rounding(point) / 4 * LOCAL.norm(1 / point.cache)

    def is_coarse(self, point: Point) -> bool:
        return is_coarse(self._rounding(point), point.f)

    def within_differences(self, point: Point, x: Vector) -> bool:
        return point.cache is not None and bool((np.abs(x - point.x) <= point.cache).all())

    def noise(self, point: Point) -> float:
        return max(super().noise(point), 2 * self._rounding(point))

    def raise_order(self) -> bool:
        return self.differenced and self._differences.raise_order()

    def hessian(self, point: Point) -> Operator:
        x, n = point.x, len(point.x)
        if self._hessp:
            return FunctionOperator(n, lambda v: self._hessian_product(x, v))
        if self._hess is None:
            g, accuracy = self.gradient(point), EPSILON if self._jac else EPSILON ** (2 / 3)
            settings = (self._differences.lengths(x), accuracy, self._bounds)
            return FunctionOperator(n, lambda v: directional(self._gradient_at, x, g, v, *settings))
        H = self._given_hessian(x)
        if H is None:
            return FunctionOperator(n, lambda v: np.nan * v)
        if isinstance(H, np.ndarray):
            return FunctionOperator(n, H.dot, H.diagonal().copy())
        return H if isinstance(H, Operator) else Csr(H)

    def hessian_matrix(self, point: Point) -> Any:
        if self._hess is None:
            return super().hessian_matrix(point)
        H = self._given_hessian(point.x)
        if isinstance(H, Operator):
            raise InputError("newton needs hess to return a matrix; use newton-cg for an operator")
        return H

    def _noted(self, f: float) -> float:
        """Keep the largest power of two that divides every value of f.

        It betrays rounding inside f, as in single precision or where large terms cancel.
        """
        if self.differenced and f and math.isfinite(f):
            numerator, denominator = f.as_integer_ratio()
            self._resolution = min(self._resolution, (numerator & -numerator) / denominator)
            if len(self._values) < _ENOUGH_VALUES:
                self._values.add(f)
        return f

    def _rounding(self, point: Point) -> float:
        resolution = self._resolution if len(self._values) == _ENOUGH_VALUES else 0.0
        return max(EPSILON * abs(point.f), resolution)

    def _gradient_at(self, x: Vector) -> Vector:
        if not callable(self._jac):
            return self.gradient(self.at(x))
        self.count("jac")
        return vector_from("the value of jac", self._jac(copy_of(x)), len(x))

    def _hessian_product(self, x: Vector, v: Vector) -> Vector:
        self.count("hessp")
        return vector_from("the value of hessp", self._hessp(copy_of(x), copy_of(v)), len(x))

    def _given_hessian(self, x: Vector) -> Any:
        self.count("hess")
        return matrix_from("the value of hess", self._hess(copy_of(x)), (len(x), len(x)))


def _number_from(answer: Any) -> float:
    if isinstance(answer, float):
        return float(answer)
    if isinstance(answer, tuple) and len(answer) == 2:
        raise InputError("fun returned a pair; pass jac=True if it is (value, gradient)")
    value = as_array("the value of fun", answer, real=True, finite=False)
    if value.size != 1:
        raise InputError(
            f"the value of fun has shape {value.shape}, but must be one number; "
            "for a vector of residuals use least_squares"
        )
    return value.item()
