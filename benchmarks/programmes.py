"""Sparse convex quadratic programmes of four kinds."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

import krylane


class Programme(NamedTuple):
    """Minimise ½ x·H x + c·x, with low ≤ A x ≤ high and lower ≤ x ≤ upper."""

    H: sp.csr_array
    c: np.ndarray
    A: sp.csr_array
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def arguments(self) -> dict:
        return {
            "fun": krylane.Quadratic(self.H, self.c),
            "bounds": Bounds(self.lower, self.upper),
            "constraints": LinearConstraint(self.A, self.low, self.high),
        }

    def value(self, x: np.ndarray) -> float:
        return float(x @ (self.H @ x / 2 + self.c))

    def violation(self, x: np.ndarray) -> float:
        w = self.A @ x
        return float(np.r_[0, self.low - w, w - self.high, self.lower - x, x - self.upper].max())


def _diagonal(*parts: np.ndarray) -> sp.csr_array:
    return sp.diags_array(np.concatenate(parts), format="csr")


def _random(m: int, n: int, density: float, rng: np.random.Generator) -> sp.csr_array:
    return sp.csr_array(
        sp.random_array((m, n), density=density, rng=rng, data_sampler=rng.standard_normal)
    )


def portfolio(size: int, rng: np.random.Generator) -> Programme:
    """Markowitz's, without short sales, and with a risk factor for each hundred assets."""
    n, k = size, max(2, size // 100)
    H = 2 * _diagonal(rng.random(n) * np.sqrt(k), np.ones(k))
    A = sp.block_array([[_random(k, n, 0.5, rng), -sp.eye_array(k)], [np.ones((1, n)), None]])
    b, free = np.r_[np.zeros(k), 1], np.full(k, np.inf)
    c = np.r_[-rng.standard_normal(n), np.zeros(k)]
    return Programme(H, c, A.tocsr(), b, b, np.r_[np.zeros(n), -free], np.full(n + k, np.inf))


def support_vectors(size: int, rng: np.random.Generator) -> Programme:
    """A linear support vector machine, with a slack for each sample."""
    m, n = size, max(4, size // 25)
    X = _random(m, n, min(0.5, 10 / n), rng)
    labels = np.sign(X @ rng.standard_normal(n) + rng.standard_normal(m))
    A = sp.hstack([sp.diags_array(labels) @ X, sp.eye_array(m)], format="csr")
    H, c = _diagonal(np.ones(n), np.zeros(m)), np.r_[np.zeros(n), np.ones(m)]
    lower = np.r_[np.full(n, -np.inf), np.zeros(m)]
    return Programme(H, c, A, np.ones(m), np.full(m, np.inf), lower, np.full(n + m, np.inf))


def predictive_control(size: int, rng: np.random.Generator) -> Programme:
    """Steering 20 states by 8 limited inputs along a reference, over a long horizon."""
    states, inputs, steps = 20, 8, max(3, size // 14)
    dynamics = 0.98 * np.linalg.qr(np.eye(states) + 0.1 * rng.standard_normal((states, states)))[0]
    A = sp.hstack(
        [
            sp.kron(sp.eye_array(steps, k=-1), dynamics) - sp.eye_array(steps * states),
            sp.kron(sp.eye_array(steps), rng.standard_normal((states, inputs))),
        ],
        format="csr",
    )
    weights = np.ones(steps * states), np.full(steps * inputs, 0.1)
    c = np.r_[-2 * np.sin(np.arange(steps * states) / 70), 0 * weights[1]]
    limits, b = np.r_[1.5 * weights[0], weights[1]], np.zeros(steps * states)
    return Programme(_diagonal(*weights), c, A, b, b, -limits, limits)


def heating(size: int, rng: np.random.Generator) -> Programme:
    """Control of Poisson's equation on a square, with limits on the source and on the state."""
    side = round(np.sqrt(4 * size))
    n, h = side * side, 1 / (side + 1)
    T = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    A = sp.hstack([sp.kronsum(T, T), -h * h * sp.eye_array(n)], format="csr")
    wave = np.sin(np.pi * h * np.arange(1, side + 1))
    c, ones = np.r_[-np.outer(wave, wave**3).ravel(), np.zeros(n)], np.ones(n)
    upper = np.r_[0.6 * ones, 20 * ones]
    return Programme(_diagonal(ones, 1e-4 * ones), c, A, 0 * ones, 0 * ones, -upper, upper)


PROGRAMMES = {
    "portfolio": portfolio,
    "support vectors": support_vectors,
    "predictive control": predictive_control,
    "heating": heating,
}
