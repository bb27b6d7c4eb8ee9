"""What each method needs and costs."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from importlib import import_module
from typing import Any


def load(code: str) -> Callable[..., Any]:
    """Import "module:function", where the module's path lies inside `krylane`."""
    module, name = code.split(":")
    return getattr(import_module(f"krylane.{module}"), name)


@dataclass(frozen=True)
class Method:
    """A generator `method(A, M, x, r, space)`, as `krylane.krylov` describes."""

    code: str
    #: Keywords that the generator is always given.
    keywords: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    #: It needs a Hermitian A, and a Hermitian M.
    symmetric: bool = False
    #: It needs a definite A, and lowers the error's energy at each step even if the residual rises.
    definite: bool = False
    #: It needs M to be one fixed positive definite map.
    positive_preconditioner: bool = False
    #: It takes `restart`, and keeps two vectors for each step of a cycle.
    restarts: bool = False
    #: It takes `record`, for the coefficients from which eigenvalues are estimated.
    estimates: bool = False
    #: Its M is a complete factorisation, and no preconditioner of the user's choice.
    factorises: bool = False
    #: The code of its form for a block of columns, which keeps its directions, if it has one.
    block: str = ""
    #: An iteration's products with A, each with one by M, and its passes over vectors.
    products: int = 1
    passes: int = 20

    def load(self) -> Callable[..., Any]:
        return partial(load(self.code), **self.keywords)


KRYLOV_METHODS = {
    "cg": Method(
        "krylov.cg:cg",
        {"sign": 0.0},
        symmetric=True,
        definite=True,
        estimates=True,
        passes=10,
        block="krylov.block:block_cg",
    ),
    "minres": Method("krylov.minres:minres", symmetric=True, positive_preconditioner=True),
    "gmres": Method(
        "krylov.gmres:gmres", restarts=True, passes=30, block="krylov.block:block_gmres"
    ),
    "bicgstab": Method("krylov.bicgstab:bicgstab", products=2),
    "direct": Method("krylov.refinement:refine", factorises=True),
}


@dataclass(frozen=True, kw_only=True)
class Storage:
    """What a method of `minimize` or `root` keeps besides vectors, for the server's estimates."""

    #: Dense matrices with a row and a column for each unknown, and the most unknowns of one.
    dense_matrices: int = 0
    largest_dense: int = 10_000
    #: Copies of a linear model's Gram matrix, which it forms where that is cheap.
    gram_matrices: int = 0
    #: The pairs of vectors that it keeps by default, and at most, as the option `memory` says.
    pairs: int = 0
    most_pairs: int = 1000


#: By call and method. A method that is not listed has the row of the name "".
STORAGE = {
    "minimize": {
        "": Storage(pairs=10),
        "auto": Storage(pairs=10, gram_matrices=3),
        "bfgs": Storage(dense_matrices=2),
        "dfp": Storage(dense_matrices=2),
        "newton": Storage(dense_matrices=12),
        "sqp": Storage(dense_matrices=16, largest_dense=2000),
    },
    "root": {"": Storage(), "broyden": Storage(pairs=40)},
}
