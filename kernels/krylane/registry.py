"""The methods and preconditioners of `solve`, and what each needs. No other file tests their names.

It is plain data, since option checks and the server read it without loading Numba. A row names
its code, which is imported when it is first used.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from typing import Any, Literal


@dataclass(frozen=True)
class _Row:
    #: "module:function", with the module's path inside `krylane`.
    code: str
    #: Keywords that the function is always given.
    keywords: Mapping[str, Any] = field(default_factory=dict)

    def load(self) -> Callable[..., Any]:
        module, name = self.code.split(":")
        return partial(getattr(import_module(f"krylane.{module}"), name), **self.keywords)


@dataclass(frozen=True, kw_only=True)
class Method(_Row):
    """A generator `method(A, M, x, r, space)`, as `krylane.krylov` describes."""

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
    #: An iteration's products with A, each with one by M, and its passes over vectors.
    products: int = 1
    passes: int = 20


@dataclass(frozen=True, kw_only=True)
class Builder(_Row):
    """A function `build(properties, hints)`, as `krylane.preconditioners` describes."""

    reads: Literal["nothing", "diagonal", "entries"] = "entries"
    #: It is Hermitian where A is.
    symmetric: bool = True
    #: It can be made positive definite for an indefinite A.
    positive: bool = True
    #: How its careful variant differs, if it has one.
    careful: str = ""
    #: It makes use of a near-null space, and so is tried first if one is given.
    takes_modes: bool = False
    #: It can be built from each rank's rows.
    across_ranks: bool = False
    #: What building it costs, and applying it, in products with A.
    set_up: float = 100.0
    cost: float = 4.0


KRYLOV_METHODS = {
    "cg": Method(
        "krylov.cg:cg", {"sign": 0.0}, symmetric=True, definite=True, estimates=True, passes=10
    ),
    "minres": Method("krylov.minres:minres", symmetric=True, positive_preconditioner=True),
    "gmres": Method("krylov.gmres:gmres", restarts=True, passes=30),
    "bicgstab": Method("krylov.bicgstab:bicgstab", products=2),
    "direct": Method("krylov.refinement:refine", factorises=True),
}


def _pyamg(name: str, *, symmetric: bool = True) -> Builder:
    code = "preconditioners.multigrid.set_up:build_by_pyamg"
    return Builder(code, {"name": name}, symmetric=symmetric, set_up=400)


PRECONDITIONERS = {
    "none": Builder(
        "preconditioners.base:identity", reads="nothing", across_ranks=True, set_up=0, cost=0
    ),
    "jacobi": Builder(
        "preconditioners.jacobi:build", reads="diagonal", across_ranks=True, set_up=1, cost=0.2
    ),
    "block-jacobi": Builder("preconditioners.block_jacobi:build", cost=0.5),
    "gauss-seidel": Builder(
        "preconditioners.gauss_seidel:GaussSeidel",
        positive=False,
        across_ranks=True,
        set_up=15,
        cost=1.2,
    ),
    "ic": Builder("preconditioners.ic:build", set_up=80, cost=5),
    "ilu": Builder(
        "preconditioners.ilu:build",
        symmetric=False,
        careful="incomplete factors with more fill",
        set_up=1500,
        cost=12,
    ),
    "amg": Builder(
        "preconditioners.multigrid.set_up:build",
        positive=False,
        takes_modes=True,
        across_ranks=True,
        set_up=45,
        cost=2.4,
        careful="multigrid again, in double precision",
    ),
    "schur": Builder(
        "preconditioners.schur:build",
        symmetric=False,
        takes_modes=True,
        across_ranks=True,
        set_up=100,
        cost=2.5,
    ),
    "pyamg-sa": _pyamg("pyamg-sa"),
    "pyamg-rs": _pyamg("pyamg-rs"),
    "pyamg-rootnode": _pyamg("pyamg-rootnode"),
    "pyamg-air": _pyamg("pyamg-air", symmetric=False),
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
