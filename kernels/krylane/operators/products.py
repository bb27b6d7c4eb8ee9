"""Products that return a new array."""

from collections.abc import Callable
from typing import Any

import numpy as np

from krylane.inputs.checks import as_vector
from krylane.operators.base import Operator


def applied(A: Operator, adjoint: bool, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Return A x or Aᴴx, for a vector or a block. A block of one column goes as a vector."""
    out = np.empty((A.shape[adjoint], *x.shape[1:]), x.dtype) if out is None else out
    if x.ndim == 1 or x.shape[1] == 1:
        (A.apply_adjoint if adjoint else A.apply)(x.ravel(), out.reshape(len(out)))
    elif x.shape[1]:
        (A.apply_adjoint_block if adjoint else A.apply_block)(np.ascontiguousarray(x), out)
    return out


def times(A: Operator | None, x: np.ndarray) -> np.ndarray:
    """Return A x, for a vector or a block. None stands for the identity."""
    return x.copy() if A is None else applied(A, False, x)


def block_product(name: str, operator: Any, adjoint: bool) -> Callable[[np.ndarray], Any]:
    """Return a `LinearOperator`'s product with a block: its own if it has one, or else a loop."""
    prefix = "r" if adjoint else ""
    if _has_own(operator, f"{prefix}matmat"):
        return getattr(operator, f"{prefix}matmat")
    product, length = getattr(operator, f"{prefix}matvec"), operator.shape[adjoint]

    def loop(X: np.ndarray) -> np.ndarray:
        images = (np.array(product(column.copy())) for column in X.T)  # it may reuse its array
        label = f"the product of {name}"
        return np.column_stack([as_vector(label, each, length, finite=False) for each in images])

    return loop


def _has_own(operator: Any, method: str) -> bool:
    """SciPy's stand-in gives `matvec` columns of shape (n, 1), which few users' functions take."""
    from scipy.sparse.linalg import LinearOperator

    if not isinstance(operator, LinearOperator):
        return callable(getattr(operator, method, None))
    kind, given = type(operator), f"_CustomLinearOperator__{method}_impl"
    if hasattr(operator, given):
        return getattr(operator, given) is not None
    parts = [each for each in getattr(operator, "args", ()) if isinstance(each, LinearOperator)]
    if parts:  # a sum, product or transpose
        return all(_has_own(part, each) for part in parts for each in ("matmat", "rmatmat"))
    is_matrix = kind.__name__.endswith("MatrixLinearOperator")
    return is_matrix or getattr(kind, f"_{method}") is not getattr(LinearOperator, f"_{method}")
