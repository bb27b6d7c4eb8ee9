"""Powell's dogleg (1970): Newton's step, bent towards steepest descent within a trust region."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lstsq

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector
from krylane.errors import InputError
from krylane.operators.base import Operator
from krylane.optimize.methods.trust_region import REFUSALS
from krylane.optimize.steps.gauss_newton import column_norms
from krylane.roots.newton import JACOBIAN_NOT_FINITE, newton_direction, nudge
from krylane.roots.search import RootSearch


def dogleg(search: RootSearch) -> Steps:
    """The region is ‖D s‖ ≤ radius, with D the largest column norms so far, as in MINPACK."""
    search.stall_limit, search.least_gain = 30, 0.9
    weights = None
    while True:
        x, J = search.current.x, search.F.jacobian(search.current)
        if J is None:
            return JACOBIAN_NOT_FINITE
        if isinstance(J, Operator):
            raise InputError(
                "trust-region needs jac to return a matrix; use newton for an operator"
            )
        if weights is not search.weights:  # another merit function, in other units
            weights, peaks, radius = search.weights, np.zeros(len(x)), 0.0
        newton, unit = _newton_step(search, J), search.merit(search.current)
        J, r = sp.diags_array(weights) @ J, weights * search.current.values / unit
        peaks = np.maximum(peaks, column_norms(J))
        D = np.where(peaks > 0, peaks, 1.0)
        radius = radius or 100 * LOCAL.norm(D * np.maximum(np.abs(x), search.typical))
        descent = -(J.T @ r) / D
        cauchy = unit * np.divide(LOCAL.norm(descent), LOCAL.norm(J @ (descent / D))) ** 2 * descent
        new = None
        for _ in range(REFUSALS):
            s = _on_path(np.nan_to_num(cauchy), D * newton, radius) / D
            predicted = 1 - LOCAL.norm(r + J @ s / unit) ** 2
            if not predicted > 0 or np.array_equal(x + s, x):
                break
            trial, length = search.F.at(x + s), LOCAL.norm(D * s)
            left = search.merit(trial) / unit
            ratio = (1 - left * left) / predicted
            radius = (
                max(radius, 2 * length) if ratio > 0.5 else radius if ratio > 0.1 else length / 2
            )
            if ratio > 1e-4:
                new = trial
                break
        if new is None and search.F.raise_order():
            new, radius = search.F.at(x), 0.0
        if (new := new or nudge(search)) is None:
            return search.diagnose()
        yield search.move(new)


def balanced_dogleg(search: RootSearch) -> Steps:
    """With the equations weighed alike, ‖F‖ has other valleys and other false minima."""
    search.balance()
    return (yield from dogleg(search))


def _newton_step(search: RootSearch, J: Any) -> Vector:
    """A dense J is equilibrated, and if it is singular the step is that of least norm."""
    if not isinstance(J, np.ndarray):
        return np.nan_to_num(newton_direction(search, J, 1e-8))
    columns = np.maximum(np.abs(search.current.x), search.typical)
    rows = (np.abs(J) * columns).max(axis=1)
    rows[rows == 0] = 1.0
    A, b = J * columns / rows[:, None], -search.current.values / rows
    if not (np.isfinite(A).all() and np.isfinite(b).all()):
        return np.zeros(len(b))
    peaks = np.abs(A).max(axis=0)
    peaks[peaks == 0] = 1.0
    return columns / peaks * lstsq(A / peaks, b, cond=1e-14, lapack_driver="gelsy")[0]


def _on_path(cauchy: Vector, newton: Vector, radius: float) -> Vector:
    """Follow the path from 0 by the Cauchy point to Newton's, as far as the region allows."""
    if not (end := LOCAL.norm(newton)) > 0:
        newton, end = cauchy, LOCAL.norm(cauchy)
    if end <= radius:
        return newton
    if (first := LOCAL.norm(cauchy)) >= radius:
        return radius / first * cauchy
    leg = (newton - cauchy) / LOCAL.norm(newton - cauchy)
    along = LOCAL.dot(cauchy, leg) / radius
    return cauchy + radius * (math.sqrt(along**2 + 1 - (first / radius) ** 2) - along) * leg
