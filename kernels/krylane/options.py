"""Every option, declared once. Signatures, the codec and the command line follow this record."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

from krylane import registry
from krylane.errors import InputError, unknown_name

METHODS = {
    "solve": ("auto", "iterative", *registry.KRYLOV_METHODS),
    "lstsq": ("auto", "lsmr", "cgls", "newton-cg", "lbfgs"),
    "minimize": (
        "auto", "lbfgs", "newton-cg", "trust-cg", "cubic", "newton", "bfgs", "dfp",
        "nonlinear-cg", "gradient", "nesterov", "subgradient", "barrier", "penalty", "sqp",
    ),
    "least_squares": ("auto", "levenberg-marquardt"),
    "root": ("auto", "trust-region", "newton", "broyden", "secant"),
}  # fmt: skip
CALLS = tuple(METHODS)
PRECONDITIONERS = {
    "solve": ("auto", *registry.PRECONDITIONERS),
    "lstsq": ("auto", "none", "jacobi"),
    "minimize": ("auto", *registry.PRECONDITIONERS),
    "root": ("auto", *registry.PRECONDITIONERS),
}  # fmt: skip
MOST_THREADS = 1024
LARGEST_INTEGER = 2**63 - 1

Kind = Literal["name", "real", "integer", "array", "preconditioner", "approximation"]


class Declaration(NamedTuple):
    """What an option holds, what it is for, and which calls take it."""

    kind: Kind
    help: str
    calls: tuple[str, ...]
    choices: Mapping[str, tuple[str, ...]]
    least: int
    most: float
    default: Any


def _option(
    default: Any,
    kind: Kind,
    help: str,
    calls: tuple[str, ...] = CALLS,
    *,
    choices: Mapping[str, tuple[str, ...]] | tuple[str, ...] = (),
    least: int = 0,
    most: float = LARGEST_INTEGER,
) -> Any:
    by_call = choices if isinstance(choices, Mapping) else dict.fromkeys(calls, choices)
    declaration = Declaration(kind, help, calls, by_call, least, most, default)
    return field(default=default, metadata={"declaration": declaration})


_SOLVE, _MINIMIZE = ("solve",), ("minimize",)


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """How to solve a problem. `Options.checked` builds one from a user's keywords."""

    method: str = _option(
        "auto", "name", "the algorithm; auto chooses one that suits the problem", choices=METHODS
    )
    preconditioner: Any = _option(
        "auto",
        "preconditioner",
        "an approximate inverse that speeds up the iterations; auto chooses one",
        tuple(PRECONDITIONERS),
        choices=PRECONDITIONERS,
    )
    approximation: Any = _option(
        None,
        "approximation",
        "a matrix near the one that is solved with, not near its inverse, from which the "
        "preconditioner is built",
        ("solve", "lstsq", "minimize", "root"),
    )
    sparsity: Any = _option(
        None,
        "approximation",
        "a matrix whose pattern holds the entries of an operator, which are then found by probing",
        _SOLVE,
    )
    x0: Any = _option(None, "array", "the starting point, which is otherwise zero")
    rtol: float = _option(
        1e-8, "real", "the factor by which the residual norm must fall below its reference"
    )
    atol: float = _option(0.0, "real", "a residual norm that is small enough, whatever rtol asks")
    max_iterations: int | None = _option(
        None, "integer", "the most iterations to take before returning the best point"
    )
    time_limit: float | None = _option(
        None, "real", "the most seconds to take before returning the best point"
    )
    threads: int | None = _option(
        None,
        "integer",
        "how many threads to use, which is otherwise one for each usable core",
        least=1,
        most=MOST_THREADS,
    )
    nullspace: Any = _option(
        None, "array", "columns that span the null space of a singular A", _SOLVE
    )
    near_nullspace: Any = _option(
        None,
        "array",
        "columns that A nearly annihilates, which multigrid keeps on its coarse levels",
        _SOLVE,
    )
    coordinates: Any = _option(
        None,
        "array",
        "a row of coordinates for each node, from which rigid-body modes are built",
        _SOLVE,
    )
    block_size: int | None = _option(
        None,
        "integer",
        "how many unknowns each node has, which is otherwise detected",
        _SOLVE,
        least=1,
        most=64,
    )
    restart: int | None = _option(
        None, "integer", "how many iterations GMRES takes before it restarts", _SOLVE, least=1
    )
    memory: int | None = _option(
        None,
        "integer",
        "how many updates L-BFGS or Broyden's method keeps",
        ("minimize", "root"),
        least=1,
    )
    beta: str = _option(
        "polak-ribiere-plus",
        "name",
        "the formula by which nonlinear-cg weighs its previous direction",
        _MINIMIZE,
        choices=(
            "polak-ribiere-plus",
            "polak-ribiere",
            "fletcher-reeves",
            "hestenes-stiefel",
            "dai-yuan",
        ),
    )
    step_rule: str = _option(
        "auto",
        "name",
        "the rule that decides how far to go along a direction",
        ("minimize", "root"),
        choices={
            "minimize": ("auto", "wolfe", "armijo", "exact", "fixed", "diminishing"),
            "root": ("auto", "armijo", "fixed"),
        },
    )
    step_size: float | None = _option(
        None,
        "real",
        "the length of a fixed step or of the first diminishing one, as a multiple of the "
        "direction",
        ("minimize", "root"),
    )
    barrier: str = _option(
        "logarithmic",
        "name",
        "the function by which the barrier method keeps x inside the inequalities",
        _MINIMIZE,
        choices=("logarithmic", "inverse"),
    )
    penalty: str = _option(
        "augmented-lagrangian",
        "name",
        "the function by which the penalty method draws x to the constraints",
        _MINIMIZE,
        choices=("augmented-lagrangian", "quadratic"),
    )

    @classmethod
    def checked(cls, call: str, given: Mapping[str, Any]) -> "Options":
        """Check names and scalar values. Arrays are checked against the problem, later."""
        declared = declarations(call)
        values = {}
        for name, value in given.items():
            if name not in declared:
                raise unknown_name(f"{call} option", name, declared)
            if value is not None:
                values[name] = _checked_value(call, name, value, declared[name])
        return cls(**values)

    def given(self) -> dict[str, Any]:
        """Return the options that differ from their defaults."""
        values = ((option, getattr(self, option.name)) for option in fields(self))
        return {
            option.name: value
            for option, value in values
            if not (isinstance(value, str | Real | None) and value == option.default)
        }


def checked_trans(trans: Any) -> str:
    """Check the letter that says whether to solve with A, its transpose or its adjoint."""
    if not (isinstance(trans, str) and trans in ("N", "T", "H")):
        raise unknown_name("trans", trans, ("N", "T", "H"))
    return trans


def default_restart(n: int) -> int:
    """Return as long a GMRES cycle as stays cheap: small systems get a robust, long one."""
    return min(300, max(30, 3_000_000 // max(n, 1)))


def declarations(call: str | None = None) -> dict[str, Declaration]:
    """Return the options of one call, or of all calls, by name."""
    return {name: each for name, each in _DECLARED.items() if call is None or call in each.calls}


_DECLARED: dict[str, Declaration] = {
    option.name: option.metadata["declaration"] for option in fields(Options)
}


def _checked_value(call: str, name: str, value: Any, declared: Declaration) -> Any:
    if declared.kind == "real":
        return None if name == "time_limit" and _is_infinity(value) else nonnegative(name, value)
    if declared.kind == "integer":
        whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        if isinstance(value, bool) or not whole or not declared.least <= value <= declared.most:
            span = f"{declared.least} to {declared.most}"
            raise InputError(f"{name} must be a whole number from {span}, not {value!r:.80}")
        return int(value)
    is_name = declared.kind == "name" or (bool(declared.choices[call]) and isinstance(value, str))
    if is_name and not (isinstance(value, str) and value in declared.choices[call]):
        raise unknown_name(f"{call} {name}", value, declared.choices[call])
    return value


def _is_infinity(value: Any) -> bool:
    return isinstance(value, float) and value == math.inf


def nonnegative(name: str, value: Any) -> float:
    """Return a scalar argument as a float, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= value < 1e308:  # type: ignore[operator]
        raise InputError(f"{name} must be a finite number, zero or more, not {value!r:.80}")
    return float(value)


def damping(value: Any) -> float | list[float]:
    """Return `damp` as a float, or as a list of them, or refuse it."""
    if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        return nonnegative("damp", value)
    if not len(value):
        raise InputError("damp is an empty list")
    return [nonnegative(f"damp[{k}]", each) for k, each in enumerate(value)]
