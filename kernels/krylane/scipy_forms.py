"""Bounds and constraints in SciPy's several forms, brought to one. Values are checked later."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from krylane.errors import InputError, unknown_name

_KEYS = ("type", "fun", "jac", "args")


class Constraint(NamedTuple):
    """lb ≤ A x ≤ ub, or without A, lb ≤ fun(x) ≤ ub."""

    lb: Any
    ub: Any
    A: Any = None
    fun: Any = None
    jac: Any = None


def asks_for_differences(derivative: Any) -> bool:
    named = isinstance(derivative, str) and derivative in ("2-point", "3-point", "cs")
    return named or derivative is None or derivative is False or derivative is np.False_


def sides(bounds: Any) -> tuple[Any, Any]:
    """Return the lower and the upper side, infinite where None was given."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = bounds.lb, bounds.ub
    elif _is_pairs(bounds):
        lower, upper = bounds.T if isinstance(bounds, np.ndarray) else zip(*bounds, strict=True)
    elif _length(bounds) == 2:
        lower, upper = bounds
    else:
        raise InputError(
            "bounds must be a scipy.optimize.Bounds, (lower, upper), or (low, high) pairs"
        )
    return filled(lower, -np.inf), filled(upper, np.inf)


def constraint(name: str, given: Any) -> Constraint:
    if isinstance(given, Mapping):
        if unknown := [key for key in given if key not in _KEYS]:
            raise unknown_name(f"key of {name}", unknown[0], _KEYS)
        if (kind := str(given.get("type")).lower()) not in ("eq", "ineq"):
            raise unknown_name(f"type of {name}", given.get("type"), ("eq", "ineq"))
        fun, jac = (with_arguments(given.get(key), given.get("args", ())) for key in ("fun", "jac"))
        return Constraint(0.0, 0.0 if kind == "eq" else np.inf, fun=fun, jac=jac)
    if all(hasattr(given, part) for part in ("A", "lb", "ub")):
        return Constraint(given.lb, given.ub, A=given.A)
    if all(hasattr(given, part) for part in ("fun", "lb", "ub")):
        return Constraint(given.lb, given.ub, fun=given.fun, jac=getattr(given, "jac", None))
    raise InputError(
        f"{name} must be a LinearConstraint, a NonlinearConstraint or a dictionary with "
        f"'type' and 'fun', not {given!r:.80}"
    )


def with_arguments(function: Any, extra: Any) -> Any:
    """Bind SciPy's `args`. What is not a function passes unchanged."""
    extra = tuple(extra) if isinstance(extra, tuple | list) else (extra,)
    if not (callable(function) and extra):
        return function
    return lambda *arguments: function(*arguments, *extra)


def _is_pairs(bounds: Any) -> bool:
    """Two by two is read as pairs, unless it is a tuple of two NumPy arrays."""
    if isinstance(bounds, np.ndarray):
        return bounds.shape[1:] == (2,) and len(bounds) > 0
    if not _length(bounds):
        return False
    arrays = isinstance(bounds, tuple) and all(isinstance(each, np.ndarray) for each in bounds)
    return not (arrays and len(bounds) == 2) and all(_length(pair) == 2 for pair in bounds)


def _length(value: Any) -> int | None:
    sized = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return len(value) if sized else None


def filled(side: Any, missing: float) -> Any:
    """Put `missing` where a limit is None."""
    if isinstance(side, list | tuple) or (isinstance(side, np.ndarray) and side.dtype == object):
        return [missing if value is None else value for value in side]
    return missing if side is None else side
