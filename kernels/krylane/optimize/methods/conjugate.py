"""Minimising a quadratic along directions that the user supplies."""

from typing import Any, NamedTuple

import numpy as np

from krylane.core.space import LOCAL
from krylane.errors import InputError
from krylane.inputs.checks import as_array, as_vector
from krylane.operators.wrapped import as_operator
from krylane.optimize.objective import times


class Path(NamedTuple):
    """The last point, the step along each direction, and all points, the start first."""

    x: np.ndarray
    steps: np.ndarray
    points: np.ndarray


def conjugate_directions(A: Any, b: Any, directions: Any, x0: Any = None) -> Path:
    """Minimise ½ xᵀA x − bᵀx exactly along each of some conjugate directions in turn.

    The last point is the minimum over x0 plus the directions' span, which n of them make the
    whole space.

    Parameters
    ----------
    A : sparse matrix, array_like or operator, shape (n, n)
        Real, symmetric and positive definite.
    b : array_like, shape (n,)
        The linear term.
    directions : array_like, shape (k, n)
        A direction in each row. Any two must be conjugate: dᵢᵀA dⱼ = 0.
    x0 : array_like, shape (n,), optional
        The starting point, which is otherwise zero.

    Returns
    -------
    Path
        A named tuple of the last point `x`, the k `steps`, and all k + 1 `points`.

    Raises
    ------
    InputError
        If the shapes do not fit, two directions are not conjugate, or A is not positive along one.

    Examples
    --------
    >>> from krylane.optimize import conjugate_directions
    >>> path = conjugate_directions([[8, -2], [-2, 2]], [0, 0], [[1, 0], [1, 4]], x0=[-1, -1])
    >>> path.steps.tolist(), path.x.tolist()
    ([0.75, 0.25], [0.0, 0.0])
    """
    operator = as_operator("A", A)
    n = operator.shape[0]
    if operator.shape != (n, n) or operator.dtype.kind == "c":
        raise InputError(f"A must be real and square, but has shape {operator.shape}")
    rows, b = as_array("directions", directions, real=True), as_vector("b", b, n, real=True)
    if rows.ndim != 2 or rows.shape[1] != n:
        raise InputError(f"directions has shape {rows.shape}, but must have rows of length {n}")
    points = [np.zeros(n) if x0 is None else as_vector("x0", x0, n, real=True).copy()]
    r, steps, lengths = b - times(operator, points[0]), np.empty(len(rows)), np.empty(len(rows))
    for k, d in enumerate(rows):
        Ad = times(operator, d)
        if not (curvature := LOCAL.dot(d, Ad)) > 0:
            raise InputError(f"directions[{k}] is zero, or A is not positive definite along it")
        lengths[k] = np.sqrt(curvature)
        if (skew := np.abs(rows[:k] @ Ad) > 1e-6 * lengths[:k] * lengths[k]).any():
            raise InputError(f"directions {skew.argmax()} and {k} are not conjugate under A")
        steps[k] = LOCAL.dot(r, d) / curvature
        points.append(points[-1] + steps[k] * d)
        r -= steps[k] * Ad
    return Path(points[-1], steps, np.array(points))
