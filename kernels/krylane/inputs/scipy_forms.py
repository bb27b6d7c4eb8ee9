"""Bounds and constraints in SciPy's several forms, brought to one. Values are checked later."""

import warnings
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from krylane.errors import InputError, unknown_name
from krylane.inputs.arguments import with_arguments

_KEYS = ("type", "fun", "jac", "args")


class Constraint(NamedTuple):
    """lb ≤ A x ≤ ub, or without A, lb ≤ fun(x) ≤ ub."""

    lb: Any
    ub: Any
    A: Any = None
    fun: Any = None
    jac: Any = None
    #: (x, v) ↦ Σ vᵢ ∇²funᵢ(x)
    hess: Any = None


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


def lower_and_upper(bounds: Any) -> Any:
    """Read two by two as (lower, upper), as SciPy's `least_squares` does."""
    if (square := _two_by_two(bounds)) is None:
        return bounds
    if _is_box(square.T) and not _is_box(square):
        _warn("(lower, upper), but look like a (low, high) pair for each unknown")
    return SimpleNamespace(lb=square[0], ub=square[1])


def warn_if_ambiguous(bounds: Any) -> None:
    """Warn where two by two is read as pairs, but SciPy's `lsq_linear` would see another box."""
    square = _two_by_two(bounds)
    if square is not None and _is_box(square) and square[0, 1] != square[1, 0]:
        _warn("a (low, high) pair for each unknown, but may mean (lower, upper)")


def _warn(reading: str) -> None:
    advice = "Give scipy.optimize.Bounds(lower, upper) to leave no doubt."
    warnings.warn(f"These bounds on two unknowns are read as {reading}. {advice}", stacklevel=3)


def _two_by_two(bounds: Any) -> np.ndarray | None:
    """Return bounds that have two readings as an array of objects."""
    if _length(bounds) != 2 or not _is_pairs(bounds):
        return None
    return np.array([[*bounds[0]], [*bounds[1]]], object)


def _is_box(square: np.ndarray) -> bool:
    """Say whether the first row lies below the second. Other faults are named later."""
    try:
        lower, upper = (
            np.array(filled(*each), float) for each in zip(square, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        return False
    return bool((lower < upper).all())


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
        jac, hess = (getattr(given, part, None) for part in ("jac", "hess"))
        # SciPy's default `hess` is a quasi-Newton strategy, which is not a function.
        return Constraint(
            given.lb, given.ub, None, given.fun, jac, hess if callable(hess) else None
        )
    raise InputError(
        f"{name} must be a LinearConstraint, a NonlinearConstraint or a dictionary with "
        f"'type' and 'fun', not {given!r:.80}"
    )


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
