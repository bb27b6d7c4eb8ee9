"""Any matrix that a user gives, as an Operator."""

from collections.abc import Callable
from typing import Any

import numpy as np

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
from krylane.operators.csr import Csr
from krylane.operators.products import block_product


def as_operator(name: str, value: Any) -> Operator:
    """Check a sparse matrix, a dense array or a `LinearOperator`, and wrap it."""
    if isinstance(value, Operator):
        return value
    return Wrapped(name, value) if is_matrix_free(value) else Csr(as_csr(name, value))


class Wrapped(Operator):
    """A `LinearOperator`. It is given copies, since it may keep or overwrite its argument."""

    def __init__(self, name: str, operator: Any) -> None:
        if len(operator.shape) != 2:
            cause = f"{name} has shape {operator.shape}, but must be a matrix: expected 2-D"
            raise InputError(cause)
        self.name, self.operator = name, operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        check_size(name, self.shape)
        self.dtype = number_type(name, getattr(operator, "dtype", None))

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        self._call(self.operator.matvec, x, out)

    def apply_adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        missing = InputError(f"{self.name} has no rmatvec, which this method needs")
        if not hasattr(self.operator, "rmatvec"):
            raise missing
        product = block_product(self.name, self.operator, True) if y.ndim == 2 else None
        try:
            self._call(product or self.operator.rmatvec, y, out)
        except NotImplementedError:
            raise missing from None

    def apply_block(self, X: np.ndarray, out: np.ndarray) -> None:
        self._call(block_product(self.name, self.operator, False), X, out)

    def apply_adjoint_block(self, Y: np.ndarray, out: np.ndarray) -> None:
        self.apply_adjoint(Y, out)

    def diagonal(self) -> np.ndarray | None:
        offered = getattr(self.operator, "diagonal", None)
        values = offered() if callable(offered) else None
        if values is None:
            return None
        return as_vector(f"{self.name}.diagonal()", values, min(self.shape))

    def _call(self, function: Callable[..., Any], x: np.ndarray, out: np.ndarray) -> None:
        if x.dtype.kind == out.dtype.kind == "c" and self.dtype.kind != "c":
            self._call(function, x.real, out.real)
            self._call(function, x.imag, out.imag)
            return
        name = f"the product of {self.name}, whose dtype is {self.dtype},"
        real = out.dtype.kind != "c"
        if x.ndim == 1:
            out[:] = as_vector(name, function(x.copy()), len(out), real=real, finite=False)
            return
        image = as_array(name, function(x.copy()), real=real, finite=False)
        if image.shape != out.shape:
            raise InputError(f"{name} has shape {image.shape}, but must have shape {out.shape}")
        out[:] = image


class RealRows(Operator):
    """[Re A; Im A], for an operator from real to complex vectors whose rmatvec is Re(Aᴴ y)."""

    def __init__(self, A: Wrapped) -> None:
        self._A, self.shape, self.dtype = A, (2 * A.shape[0], A.shape[1]), A.dtype
        check_size(A.name, self.shape)

    @staticmethod
    def suits(A: Wrapped) -> bool:
        """Say whether an operator of a real dtype gives complex products, at the cost of one."""
        if A.dtype.kind == "c":
            return False
        product = np.asarray(A.operator.matvec(np.random.default_rng(0).random(A.shape[1])))
        return product.dtype.kind == "c"

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        product = np.empty(self._A.shape[0], complex)
        self._A.apply(
            as_vector("the unknowns of a real operator", x, real=True, finite=False), product
        )
        out[:] = np.concatenate([product.real, product.imag])

    def apply_adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        real, imaginary = np.split(y, 2)
        self._A.apply_adjoint(real + 1j * imaginary, out)
