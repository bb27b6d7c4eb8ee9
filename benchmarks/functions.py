"""Standard smooth test functions, most of them from Moré, Garbow and Hillstrom (1981).

Each is a sum of squared residuals, written so that complex steps give its exact gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import arange, array, concatenate, cos, exp, sin, sqrt


class Function(NamedTuple):
    name: str
    residuals: Callable[[np.ndarray], np.ndarray]
    x0: np.ndarray

    def value(self, x):
        with np.errstate(all="ignore"):
            r = self.residuals(x)
            return r @ r

    def gradient(self, x):
        return array([self.value(x + 1e-100j * unit).imag for unit in np.eye(len(x))]) * 1e100

    def hessian_product(self, x, v):
        h = 1e-6 / (np.linalg.norm(v) or 1.0)
        return (self.gradient(x + h * v) - self.gradient(x - h * v)) / (2 * h)


def rosenbrock(x):
    return concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def freudenstein_roth(x):
    a, b = x
    return array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x):
    return array([1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001])


def brown_badly_scaled(x):
    return array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x):
    return array([1.5, 2.25, 2.625]) - x[0] * (1 - array([x[1], x[1] ** 2, x[1] ** 3]))


def jennrich_sampson(x):
    i = arange(1, 11)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def helical_valley(x):
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0].real < 0)
    return array([10 * (x[2] - 10 * turn), 10 * (sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]])


def box(x):
    t = arange(1, 11) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return concatenate([a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2])


def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a * a), 1 - a, sqrt(90) * (d - c * c), 1 - c]
    return array([*valleys, sqrt(10) * (b + d - 2), (b - d) / sqrt(10)])


def brown_dennis(x):
    t = arange(1, 21) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def biggs(x):
    t = arange(1, 14) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def watson(x):
    powers = np.vander(arange(1, 30) / 29, len(x), increasing=True)
    fit = powers[:, :-1] @ (arange(1, len(x)) * x[1:]) - (powers @ x) ** 2 - 1
    return concatenate([fit, [x[0], x[1] - x[0] ** 2 - 1]])


def penalty(x):
    return concatenate([sqrt(1e-5) * (x - 1), [x @ x - 0.25]])


def variably_dimensioned(x):
    total = arange(1, len(x) + 1) @ (x - 1)
    return concatenate([x - 1, [total, total**2]])


def trigonometric(x):
    return len(x) - cos(x).sum() + arange(1, len(x) + 1) * (1 - cos(x)) - sin(x)


def brown_almost_linear(x):
    return concatenate([x[:-1] + x.sum() - len(x) - 1, [x.prod() - 1]])


def boundary_value(x):
    h, padded = 1 / (len(x) + 1), concatenate([[0], x, [0]])
    return 2 * x - padded[:-2] - padded[2:] + h * h * (x + h * arange(1, len(x) + 1) + 1) ** 3 / 2


def broyden_tridiagonal(x):
    padded = concatenate([[0], x, [0]])
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def dixon_price(x):
    return concatenate([[x[0] - 1], sqrt(arange(2, len(x) + 1)) * (2 * x[1:] ** 2 - x[:-1])])


_GRID = arange(1, 11) / 11
FUNCTIONS = [
    Function(f"{residuals.__name__} ({len(x0)})", residuals, array(x0, float))
    for residuals, x0 in [
        (rosenbrock, [-1.2, 1]),
        (rosenbrock, [-1.2, 1] * 5),
        (freudenstein_roth, [0.5, -2]),
        (powell_badly_scaled, [0, 1]),
        (brown_badly_scaled, [1, 1]),
        (beale, [1, 1]),
        (jennrich_sampson, [0.3, 0.4]),
        (helical_valley, [-1, 0, 0]),
        (box, [0, 10, 20]),
        (powell_singular, [3, -1, 0, 1] * 3),
        (wood, [-3, -1, -3, -1]),
        (brown_dennis, [25, 5, -5, -1]),
        (biggs, [1, 2, 1, 1, 1, 1]),
        (watson, [0] * 6),
        (penalty, arange(1, 11)),
        (variably_dimensioned, 1 - arange(1, 11) / 10),
        (trigonometric, [0.1] * 10),
        (brown_almost_linear, [0.5] * 10),
        (boundary_value, _GRID * (_GRID - 1)),
        (broyden_tridiagonal, [-1] * 20),
        (dixon_price, [1] * 10),
    ]
]
