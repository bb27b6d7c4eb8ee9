"""The algebra of operators that are plain data: sums, products, multiples and transposes."""

from dataclasses import dataclass
from functools import cached_property, reduce
from importlib import import_module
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
from krylane.operators.products import applied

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
        """Return A x.

        Parameters
        ----------
        x : array_like
            A vector with an entry for each column of A.

        Returns
        -------
        numpy.ndarray
            The product.

        Raises
        ------
        InputError
            If `x` has the wrong shape, or does not hold numbers.

        Examples
        --------
        >>> from krylane.operators import Diagonal
        >>> Diagonal([1, 2]).matvec([3, 4]).tolist()
        [3.0, 8.0]
        """
        return self._multiply(False, as_vector("the vector", x, self.shape[1], finite=False), x)

    def rmatvec(self, y: Any) -> Vector:
        """Return Aᴴ y.

        Parameters
        ----------
        y : array_like
            A vector with an entry for each row of A.

        Returns
        -------
        numpy.ndarray
            The product.

        Raises
        ------
        InputError
            If `y` has the wrong shape, or does not hold numbers.

        Examples
        --------
        >>> from krylane.operators import Diagonal
        >>> Diagonal([1, 2]).rmatvec([3, 4]).tolist()
        [3.0, 8.0]
        """
        return self._multiply(True, as_vector("the vector", y, self.shape[0], finite=False), y)

    def matmat(self, X: Any) -> np.ndarray:
        """Return A X, for an array of columns.

        Parameters
        ----------
        X : array_like
            An array with a row for each column of A.

        Returns
        -------
        numpy.ndarray
            The product.

        Raises
        ------
        InputError
            If `X` has the wrong shape, or does not hold numbers.

        Examples
        --------
        >>> from krylane.operators import Diagonal
        >>> Diagonal([1, 2]).matmat([[3], [4]]).tolist()
        [[3.0], [8.0]]
        """
        return self._multiply(False, _as_block(X, self.shape[1]), X)

    def rmatmat(self, Y: Any) -> np.ndarray:
        """Return Aᴴ Y, for an array of columns.

        Parameters
        ----------
        Y : array_like
            An array with a row for each row of A.

        Returns
        -------
        numpy.ndarray
            The product.

        Raises
        ------
        InputError
            If `Y` has the wrong shape, or does not hold numbers.

        Examples
        --------
        >>> from krylane.operators import Diagonal
        >>> Diagonal([1, 2]).rmatmat([[3], [4]]).tolist()
        [[3.0], [8.0]]
        """
        return self._multiply(True, _as_block(Y, self.shape[0]), Y)

    def _multiply(self, adjoint: bool, x: np.ndarray, given: Any) -> np.ndarray:
        out = applied(self, adjoint, x.astype(np.result_type(x, self.dtype), copy=False))
        return out[:, None] if np.ndim(given) > out.ndim else out

    def toarray(self) -> np.ndarray:
        """Assemble it as a dense array, which only a small one should be.

        Returns
        -------
        numpy.ndarray
            A new array.

        Raises
        ------
        MemoryError
            If it is too large for the memory.

        Examples
        --------
        >>> from krylane.operators import Diagonal
        >>> Diagonal([1, 2]).toarray().tolist()
        [[1.0, 0.0], [0.0, 2.0]]
        """
        return self @ np.eye(self.shape[1])

    def tocsr(self) -> sp.csr_array:
        """Assemble it as a sparse matrix.

        Returns
        -------
        scipy.sparse.csr_array
            A new matrix, with sorted columns.

        Raises
        ------
        InputError
            If it holds a `LowRank` or a `LinearOperator`, or is too large for the memory.

        Examples
        --------
        >>> from krylane.operators import Stencil
        >>> Stencil([-1, 2, -1], (100,)).tocsr().nnz
        298
        """
        from krylane.operators.assembly import assembled

        matrix = assembled(self).copy()
        matrix.sum_duplicates()
        return matrix

    @property
    def T(self) -> "Transposed":
        return Transposed(self)

    @property
    def H(self) -> "Transposed":
        return Transposed(self, conjugate=True)

    def __matmul__(self, other: Any) -> Any:
        if is_matrix_free(other) or sp.issparse(other):
            return Product((*(self.factors if isinstance(self, Product) else (self,)), other))
        return self.matmat(other) if np.ndim(other) == 2 else self.matvec(other)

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


class Composite(Structured):
    """An operator made of others: structured ones, matrices or `LinearOperator`s."""

    _operands: tuple[Any, ...]

    @property
    def operands(self) -> tuple[Any, ...]:
        """The matrices and operators that it is made of."""
        return self._operands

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

    apply_block, apply_adjoint_block = apply, apply_adjoint  # type: ignore[assignment]

    def _compose(self, adjoint: bool, x: np.ndarray, out: np.ndarray) -> None:
        """Multiply a vector or a block."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Sum(Composite):
    """The sum of matrices or operators, which `+` and `-` make.

    Parameters
    ----------
    terms : list of matrices or operators

    Raises
    ------
    InputError
        If the terms differ in shape.

    Examples
    --------
    >>> from krylane.operators import Diagonal, LowRank, Sum
    >>> Sum([Diagonal([1, 2]), LowRank([1, 1])]) @ [1, 0]
    array([2., 1.])
    """

    terms: tuple[Any, ...]

    def __post_init__(self) -> None:
        terms = self._checked("terms", self.terms)
        if len(shapes := {tuple(term.shape) for term in terms}) > 1:
            raise InputError(f"the terms of a sum must have one shape, not {sorted(shapes)}")
        self._settle(shapes.pop(), *terms, terms=terms)

    def _compose(self, adjoint: bool, x: Vector, out: Vector) -> None:
        applied(self._parts[0], adjoint, x, out)
        for part in self._parts[1:]:
            local_space().update(1.0, applied(part, adjoint, x).ravel(), 1.0, out.ravel())

    def diagonal(self) -> Vector | None:
        diagonals = self._diagonals()
        return diagonals and reduce(np.add, diagonals)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Product(Composite):
    """The product of matrices or operators, which `@` makes.

    Parameters
    ----------
    factors : list of matrices or operators
        The last one is applied first.

    Raises
    ------
    InputError
        If the shapes of two neighbours do not fit.

    Examples
    --------
    >>> from krylane.operators import Diagonal, LowRank, Product
    >>> Product([Diagonal([1, 2]), LowRank([1, 1])]) @ [1, 0]
    array([1., 2.])
    """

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
        from krylane.operators.elementary import Diagonal

        if sum(not isinstance(factor, Diagonal) for factor in self.factors) > 1:
            return None
        diagonals = self._diagonals()
        return diagonals and reduce(np.multiply, diagonals)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Scaled(Composite):
    """A multiple of a matrix or operator, which `*` and `/` make.

    Parameters
    ----------
    factor : number
    operator : matrix or operator

    Raises
    ------
    InputError
        If `factor` is not a finite number.

    Examples
    --------
    >>> from krylane.operators import Diagonal, Scaled
    >>> Scaled(3, Diagonal([1, 2])) @ [1, 1]
    array([3., 6.])
    """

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
        out *= self.factor.conjugate() if adjoint else self.factor

    def diagonal(self) -> Vector | None:
        diagonal = self._parts[0].diagonal()
        return None if diagonal is None else self.factor * diagonal


@dataclass(frozen=True, eq=False)
class Transposed(Composite):
    """The transpose or the adjoint of a matrix or operator, which `.T` and `.H` make.

    Parameters
    ----------
    operator : matrix or operator
    conjugate : bool, default False
        Whether to take the adjoint.

    Raises
    ------
    InputError
        If `operator` is neither a matrix nor an operator.

    Examples
    --------
    >>> from krylane.operators import Transposed
    >>> Transposed([[1, 2], [3, 4]]) @ [1, 0]
    array([1., 2.])
    """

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


def local_space() -> Any:
    from krylane.core.space import LOCAL  # loads Numba, which describing an operator must not

    return LOCAL


def _as_block(given: Any, rows: int) -> np.ndarray:
    block = as_array("the columns", given, finite=False)
    if block.ndim != 2 or len(block) != rows:
        raise InputError(f"the columns have shape {block.shape}, but must have shape ({rows}, k)")
    return block


def __getattr__(name: str) -> Any:
    """Pickles of release 0.1 look for `Diagonal` and `LowRank` here."""
    if name not in ("Diagonal", "LowRank"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("krylane.operators.elementary"), name)
