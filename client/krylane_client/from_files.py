"""A problem given as file names and settings, as the command line and a batch table give it."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

from krylane import InputError, LeastSquares, LinearModel, LinearSystem, Minimization, Quadratic
from krylane.options import declarations
from krylane.problems import LOSSES

if TYPE_CHECKING:
    from krylane.io.reading import Reader

FileProblem = LinearSystem | LeastSquares | Minimization

#: The library call behind each kind of problem.
CALLS = {"solve": "solve", "lstsq": "lstsq", "fit": "minimize", "quadratic": "minimize"}
#: A file holds only finite numbers, so one of this size stands for no limit.
_NO_LIMIT = 1e20


class Setting(NamedTuple):
    """A flag or a column. Its kind is an option's kind, "switch" or "matrix"."""

    kind: str
    help: str
    default: Any = None
    choices: tuple[str, ...] = ()

    @property
    def is_file(self) -> bool:
        return self.kind in ("array", "approximation", "matrix")


#: How to read a table that is ambiguous.
READING = {
    "layout": Setting("name", "what a text matrix holds", None, ("triplets", "dense")),
    "decimal": Setting("name", "the decimal mark of text files", None, (".", ",")),
}
_BOUNDS = {
    "lower": Setting("real", "a lower bound on every unknown"),
    "upper": Setting("real", "an upper bound on every unknown"),
}
#: What belongs to the problem itself, not to how it is solved.
ARGUMENTS: dict[str, dict[str, Setting]] = {
    "solve": {},
    "lstsq": {
        "damp": Setting("real", "adds damp^2 |x|^2 to the sum of squares", 0.0),
        "weights": Setting("array", "a weight for each row"),
        **_BOUNDS,
    },
    "fit": {
        "loss": Setting("name", "the loss", "logistic", LOSSES),
        "l2": Setting("real", "adds l2/2 |w|^2", 1.0),
        "l1": Setting("real", "adds l1 times the sum of |w|", 0.0),
        "intercept": Setting("switch", "fit an intercept, as the last entry of the solution"),
        "sample_weights": Setting("array", "a weight for each sample"),
        "huber_delta": Setting("real", "the residual at which the Huber loss turns linear", 1.0),
        **_BOUNDS,
    },
    "quadratic": {
        "constraints": Setting("matrix", "a matrix with a row for each linear constraint"),
        "constraint_lower": Setting("array", "a lower limit for each of its rows"),
        "constraint_upper": Setting("array", "an upper limit for each of its rows"),
        **_BOUNDS,
    },
}


def option_settings(kind: str) -> dict[str, Setting]:
    call = CALLS[kind]
    return {
        name: Setting(option.kind, option.help, option.default, option.choices[call])
        for name, option in declarations(call).items()
    }


def settings(kind: str) -> dict[str, Setting]:
    return {**ARGUMENTS[kind], **option_settings(kind), **READING}


def read_settings(
    kind: str, given: Mapping[str, Any], reader: Reader
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the problem's arguments and the options, with the arrays read from their files."""
    declared = settings(kind)
    values = dict(given)
    for name, path in given.items():
        if declared[name].kind in ("approximation", "matrix"):
            values[name] = reader.system(path, with_rhs=False)[0]
        elif declared[name].is_file:
            values[name] = reader.vector(path)
    arguments = {name: values[name] for name in ARGUMENTS[kind] if name in values}
    if arguments.keys() & _BOUNDS.keys():
        from scipy.optimize import Bounds

        lower, upper = arguments.pop("lower", -float("inf")), arguments.pop("upper", float("inf"))
        arguments["bounds"] = Bounds(lower, upper)
    return arguments, {name: values[name] for name in option_settings(kind) if name in values}


def read_matrix(kind: str, path: str, has_rhs: bool, reader: Reader) -> tuple[Any, Any]:
    """Return the matrix and, unless one is given apart, the right-hand side in its file."""
    if kind == "fit" and not has_rhs:
        return reader.libsvm(path)
    return reader.system(path, with_rhs=not has_rhs)


def right_hand_side(A: Any, embedded: Any, path: str | None, reader: Reader) -> Any:
    """Return b from its own file, else from the matrix's file, else A times a vector of ones."""
    if path is not None:
        b = reader.vector(path)
        if len(b) != A.shape[0]:
            raise InputError(f"{path}: it has {len(b)} rows, but the matrix has {A.shape[0]}")
        return b
    if embedded is not None:
        return embedded
    reader.listener.doubt("no right-hand side was given, so b = A·1, which a vector of ones solves")
    return A.sum(axis=1)


def build(kind: str, A: Any, b: Any, arguments: Mapping[str, Any]) -> FileProblem:
    if kind == "solve":
        return LinearSystem(A, b)
    if kind == "lstsq":
        return LeastSquares(A, b, **arguments)
    if kind == "quadratic":
        bounds, constraints = arguments.get("bounds"), _constraints(arguments)
        return Minimization(Quadratic(A, b), bounds=bounds, constraints=constraints)
    model = {name: value for name, value in arguments.items() if name != "bounds"}
    return Minimization(LinearModel(A, b, **model), bounds=arguments.get("bounds"))


def _constraints(arguments: Mapping[str, Any]) -> SimpleNamespace | None:
    A, lower, upper = map(arguments.get, ("constraints", "constraint_lower", "constraint_upper"))
    if (A is None) != (lower is None and upper is None):
        raise InputError("constraints goes together with constraint_lower or constraint_upper")
    import numpy as np

    lower, upper = (
        None
        if side is None
        else np.where(abs(side) < _NO_LIMIT, side, np.copysign(np.inf, side.real))
        for side in (lower, upper)
    )
    return None if A is None else SimpleNamespace(A=A, lb=lower, ub=upper)


def run(calls: Any, problem: FileProblem, **keywords: Any) -> Any:
    """Solve through the public calls of `krylane` or of a Client."""
    return getattr(calls, problem.call)(**vars(problem), **keywords)
