"""MINPACK's fourteen systems of equations (Moré, Garbow and Hillstrom, 1981), from three starts."""

import numpy as np
from numpy import arange, array

from benchmarks import functions
from benchmarks.functions import Function


def half_gradient(residuals):
    """The equations of a stationary point of a sum of squares."""
    return lambda x: Function("", residuals, x).gradient(x) / 2


def chebyquad(x):
    degrees = arange(1, len(x) + 1)
    means = np.polynomial.chebyshev.chebvander(2 * x - 1, len(x)).mean(axis=0)[1:]
    return means + np.where(degrees % 2, 0, 1 / np.maximum(degrees**2 - 1, 1))


def integral_equation(x):
    t = arange(1, len(x) + 1) / (len(x) + 1)
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * green @ (x + t + 1) ** 3


def broyden_banded(x):
    n = len(x)
    band = np.tri(n, k=1) - np.tri(n, k=-6) - np.eye(n)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


_GRID = arange(1, 11) / 11
_SYSTEMS = {
    "rosenbrock": (functions.rosenbrock, [-1.2, 1]),
    "powell_singular": (functions.powell_singular, [3, -1, 0, 1]),
    "powell_badly_scaled": (functions.powell_badly_scaled, [0, 1]),
    "wood": (half_gradient(functions.wood), [-3, -1, -3, -1]),
    "helical_valley": (functions.helical_valley, [-1, 0, 0]),
    "watson": (half_gradient(functions.watson), [0] * 6),
    "chebyquad": (chebyquad, arange(1, 6) / 6),
    "brown_almost_linear": (functions.brown_almost_linear, [0.5] * 10),
    "boundary_value": (functions.boundary_value, _GRID * (_GRID - 1)),
    "integral_equation": (integral_equation, _GRID * (_GRID - 1)),
    "trigonometric": (functions.trigonometric, [0.1] * 10),
    "variably_dimensioned": (half_gradient(functions.variably_dimensioned), 1 - arange(1, 11) / 10),
    "broyden_tridiagonal": (functions.broyden_tridiagonal, [-1] * 10),
    "broyden_banded": (broyden_banded, [-1] * 10),
}
#: A start of zeros cannot be multiplied, so its far starts are the factor itself.
SYSTEMS = [
    Function(
        f"{name} × {factor}", fun, factor * array(x0, float) + factor * (factor > 1 and not any(x0))
    )
    for name, (fun, x0) in _SYSTEMS.items()
    for factor in (1, 10, 100)
]
