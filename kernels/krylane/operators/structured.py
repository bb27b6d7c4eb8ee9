"""The algebra of operators that are plain data: diagonal and low-rank ones, sums and products."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.errors import InputError
from krylane.inputs.checks import (
    as_array,
    as_csr,
    as_vector,
    check_size,
    is_matrix_free,
    number_type,
)
from krylane.operators.base import Operator

Vector = np.ndarray


class Structured(Operator):
    """Gives an operator the algebra and the methods of a SciPy `LinearOperator`."""

    __array_ufunc__ = None  # so that NumPy leaves `array @ operator` and `scalar * operator` to us

    def _settle(self, shape: tuple[int, int], *typed: Any, **fields: Any) -> None:
        """Set the checked fields of a frozen dataclass, with its shape and number type."""
        check_size(type(self).__name__, shape)
        dtype = np.result_type(
            *(number_type("an operand", getattr(t, "dtype", None)) for t in typed)
        )
        for name, value in {"shape": shape, "dtype": dtype, **fields}.items():
            object.__setattr__(self, name, value)

    def matvec(self, x: Any) -> Vector:
        return self._multiply(self.apply, x, *self.shape)

    def rmatvec(self, y: Any) -> Vector:
        return self._multiply(self.apply_adjoint, y, *self.shape[::-1])

    def _multiply(self, apply: Any, given: Any, rows: int, columns: int) -> Vector:
        x = as_vector("the vector", given, columns, finite=False)
        x = x.astype(np.result_type(x, self.dtype), copy=False)
        apply(x, out := np.empty(rows, x.dtype))
        return out[:, None] if np.ndim(given) == 2 else out

    def toarray(self) -> np.ndarray:
        """Assemble it as a dense array, which only a small one should be."""
        return self @ np.eye(self.shape[1])

    @property
    def T(self) -> "Transposed":
        return Transposed(self)

    @property
    def H(self) -> "Transposed":
        return Transposed(self, conjugate=True)

    def __matmul__(self, other: Any) -> Any:
        if is_matrix_free(other) or sp.issparse(other):
            return Product((*(self.factors if isinstance(self, Product) else (self,)), other))
        if np.ndim(other) == 2:
            columns = [self.matvec(column) for column in np.asarray(other).T]
            return np.stack(columns, axis=1) if columns else np.empty((self.shape[0], 0))
        return self.matvec(other)

    def __rmatmul__(self, other: Any) -> Any:
        if is_matrix_free(other) or sp.issparse(other):
            return Product((other, self))
        return (self.T @ np.asarray(other).T).T

    def __add__(self, other: Any) -> "Sum":
        return Sum((*(self.terms if isinstance(self, Sum) else (self,)), other))

    def __radd__(self, other: Any) -> "Structured":
        return self if isinstance(other, int) and other == 0 else Sum((other, self))  # as in sum()

    def __sub__(self, other: Any) -> "Sum":
        return self + Scaled(-1.0, other)

    def __rsub__(self, other: Any) -> "Sum":
        return Sum((other, -self))

    def __neg__(self) -> "Scaled":
        return Scaled(-1.0, self)

    def __mul__(self, factor: Any) -> "Scaled":
        return Scaled(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Scaled":
        return Scaled(1 / divisor, self)


@dataclass(frozen=True, eq=False)
class Diagonal(Structured):
    """diag(values)"""

    values: Any

    def __post_init__(self) -> None:
        values = as_vector("values", self.values).copy()
        self._settle((len(values), len(values)), values, values=values)

    def apply(self, x: Vector, out: Vector) -> None:
        self.apply_dot(x, out)

    def apply_dot(self, x: Vector, out: Vector) -> Any:
        from krylane.jit.vector import multiply

        return _space().run(multiply, len(x), self.values, x, 0.0, out)

    def apply_adjoint(self, y: Vector, out: Vector) -> None:
        np.multiply(self.values.conj(), y, out=out)

    def diagonal(self) -> Vector:
        return self.values


@dataclass(frozen=True, eq=False)
class LowRank(Structured):
    """U Vᴴ, for arrays of a few columns. V is U if it is not given."""

    U: Any
    V: Any = None

    def __post_init__(self) -> None:
        given = (("U", self.U), ("V", self.U if self.V is None else self.V))
        U, V = (as_array(name, value) for name, value in given)
        U, V = (np.array(each[:, None] if each.ndim == 1 else each, order="F") for each in (U, V))
        if not (U.ndim == V.ndim == 2 and U.shape[1] == V.shape[1]):
            raise InputError(f"U and V have shapes {U.shape} and {V.shape}, but need equal columns")
        self._settle((len(U), len(V)), U, V, U=U, V=V)

    def apply(self, x: Vector, out: Vector) -> None:
        out[:] = 0
        _space().accumulate(_space().project(self.V.T, x), self.U.T, out)

    def apply_adjoint(self, y: Vector, out: Vector) -> None:
        out[:] = 0
        _space().accumulate(_space().project(self.U.T, y), self.V.T, out)

    def diagonal(self) -> Vector:
        n = min(self.shape)
        return np.einsum("ij,ij->i", self.U[:n], self.V[:n].conj())


class Composite(Structured):
    """An operator made of others: structured ones, matrices or `LinearOperator`s."""

    _operands: tuple[Any, ...]

    @cached_property
    def _parts(self) -> list[Operator]:
        from krylane.operators.wrapped import as_operator

        return [as_operator("an operand", operand) for operand in self._operands]

    def _checked(self, name: str, given: Any) -> tuple[Any, ...]:
        if not isinstance(given, list | tuple) or not given:
            raise InputError(f"{name} must be a list of one or more matrices or operators")
        operands = tuple(
            each if is_matrix_free(each) else as_csr(f"{name}[{k}]", each)
            for k, each in enumerate(given)
        )
        object.__setattr__(self, "_operands", operands)
        return operands

    def _diagonals(self) -> list[Vector] | None:
        """The operands' diagonals, if all are square and have one."""
        found = [p.diagonal() if p.shape[0] == p.shape[1] else None for p in self._parts]
        return None if any(each is None for each in found) else found  # type: ignore[return-value]

    def apply(self, x: Vector, out: Vector) -> None:
        self._compose(False, x, out)

    def apply_adjoint(self, y: Vector, out: Vector) -> None:
        self._compose(True, y, out)

    def _compose(self, adjoint: bool, x: Vector, out: Vector) -> None:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Sum(Composite):
    """terms[0] + terms[1] + …"""

    terms: tuple[Any, ...]

    def __post_init__(self) -> None:
        terms = self._checked("terms", self.terms)
        if len(shapes := {tuple(term.shape) for term in terms}) > 1:
            raise InputError(f"the terms of a sum must have one shape, not {sorted(shapes)}")
        self._settle(shapes.pop(), *terms, terms=terms)

    def _compose(self, adjoint: bool, x: Vector, out: Vector) -> None:
        applied(self._parts[0], adjoint, x, out)
        for part in self._parts[1:]:
            _space().update(1.0, applied(part, adjoint, x), 1.0, out)

    def diagonal(self) -> Vector | None:
        diagonals = self._diagonals()
        return diagonals and reduce(np.add, diagonals)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Product(Composite):
    """factors[0] @ factors[1] @ …"""

    factors: tuple[Any, ...]

    def __post_init__(self) -> None:
        factors = self._checked("factors", self.factors)
        shapes = [tuple(factor.shape) for factor in factors]
        if any(left[1] != right[0] for left, right in pairwise(shapes)):
            raise InputError(f"factors of shapes {shapes} cannot be multiplied")
        self._settle((shapes[0][0], shapes[-1][1]), *factors, factors=factors)

    def _compose(self, adjoint: bool, x: Vector, out: Vector) -> None:
        *earlier, last = self._parts if adjoint else self._parts[::-1]
        for part in earlier:
            x = applied(part, adjoint, x)
        applied(last, adjoint, x, out)

    def diagonal(self) -> Vector | None:
        if sum(not isinstance(factor, Diagonal) for factor in self.factors) > 1:
            return None
        diagonals = self._diagonals()
        return diagonals and reduce(np.multiply, diagonals)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Scaled(Composite):
    """factor · operator"""

    factor: complex
    operator: Any

    def __post_init__(self) -> None:
        if not isinstance(self.factor, Number):
            raise InputError("an operator is scaled by a number; for a product, use @")
        factor, (operator,) = (
            as_array("factor", self.factor),
            self._checked("operator", [self.operator]),
        )
        self._settle(
            tuple(operator.shape), factor, operator, factor=factor.item(), operator=operator
        )

    def _compose(self, adjoint: bool, x: Vector, out: Vector) -> None:
        applied(self._parts[0], adjoint, x, out)
        _space().scale(self.factor.conjugate() if adjoint else self.factor, out, out)

    def diagonal(self) -> Vector | None:
        diagonal = self._parts[0].diagonal()
        return None if diagonal is None else self.factor * diagonal


@dataclass(frozen=True, eq=False)
class Transposed(Composite):
    """The transpose, or with `conjugate` the adjoint."""

    operator: Any
    conjugate: bool = False

    def __post_init__(self) -> None:
        (operator,) = self._checked("operator", [self.operator])
        shape = tuple(operator.shape)[::-1]
        self._settle(shape, operator, operator=operator, conjugate=bool(self.conjugate))

    def _compose(self, adjoint: bool, x: Vector, out: Vector) -> None:
        plain = not self.conjugate and self.dtype.kind == "c"
        applied(self._parts[0], not adjoint, x.conj() if plain else x, out)
        if plain:
            np.conjugate(out, out=out)

    def diagonal(self) -> Vector | None:
        diagonal = self._parts[0].diagonal()
        return diagonal.conj() if diagonal is not None and self.conjugate else diagonal


def _space() -> Any:
    from krylane.core.space import LOCAL  # loads Numba, which describing an operator must not

    return LOCAL


def applied(A: Operator, adjoint: bool, x: Vector, out: Vector | None = None) -> Vector:
    out = np.empty(A.shape[adjoint], x.dtype) if out is None else out
    (A.apply_adjoint if adjoint else A.apply)(x, out)
    return out
