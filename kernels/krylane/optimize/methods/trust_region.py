"""Methods that trust a model as far as it has predicted f: trust regions and cubic terms."""

import math

import numpy as np
from scipy.optimize import brentq

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector
from krylane.krylov.lanczos import Subspace, subspaces
from krylane.operators.base import Operator
from krylane.optimize.methods.newton_cg import forcing_term
from krylane.optimize.objective import Point, times
from krylane.optimize.search import NO_PROGRESS, NOT_FINITE, Search
from krylane.optimize.steps.newton_system import NewtonSystem
from krylane.optimize.steps.truncated_cg import truncated_cg
from krylane.options import Options

#: How many steps from one point may be refused.
REFUSALS = 50


def try_step(search: Search, s: Vector, predicted: float) -> tuple[Point, float]:
    """Return the point x + s, and the fall in f as a share of that predicted."""
    objective, old = search.objective, search.point
    new = search.line(s).point(1.0)
    fall = old.f - new.f
    if abs(fall) <= objective.noise(old):
        fall = -LOCAL.dot(search.gradient + objective.gradient(new), s) / 2
    usable = fall > 0 and predicted > 0
    if usable and fall < math.inf:
        usable = math.isfinite(LOCAL.norm(objective.gradient(new)))
    return new, fall / predicted if usable else 0.0


def trust_cg(search: Search, options: Options) -> Steps:
    """Steihaug (1983): CG on the model, within a radius. A kept system's step is shortened."""
    search.stall_limit, system, radius = 10, NewtonSystem(search), 0.0
    while True:
        H, g = system.update(), search.gradient
        newton = system.step()
        M = system.inverse() if newton is None and system.is_preconditioned else None
        if not radius:
            first = newton if M is None else times(M, g)
            radius = LOCAL.norm(search.first_step() * g if first is None else first)
        for _ in range(REFUSALS):
            if newton is None:
                s, r = truncated_cg(search, system.watched(), M, -g, forcing_term(search), radius)
            else:
                s = min(1.0, radius / LOCAL.norm(newton)) * newton
                r = -g - times(H, s)
            if not s.any():
                return NOT_FINITE
            new, ratio = try_step(search, s, LOCAL.dot(r - g, s) / 2)
            if not search.is_new(new):
                return NO_PROGRESS
            if ratio < 0.25:
                radius = LOCAL.norm(s) / 4
            elif ratio > 0.75:
                radius = max(radius, 3 * LOCAL.norm(s))
            if ratio > 0.01:
                break
        else:
            return NO_PROGRESS
        yield search.move(new)


def cubic(search: Search, options: Options) -> Steps:
    """Cartis, Gould and Toint (2011): the model plus σ‖s‖³/3, minimised on a Krylov subspace."""
    search.stall_limit = 10
    sigma = 0.1 / search.first_step() ** 2 / LOCAL.norm(search.gradient)
    while True:
        subspace = _sufficient_subspace(search, search.objective.hessian(search.point), sigma)
        if subspace is None:
            return NOT_FINITE
        for _ in range(REFUSALS):
            y, predicted = _cubic_step(subspace, LOCAL.norm(search.gradient), sigma)
            new, ratio = try_step(search, subspace.vector(y), predicted)
            if not search.is_new(new):
                return NO_PROGRESS
            if ratio > 0.1:
                break
            # The larger value is one at which the cubic term begins to shorten this step.
            sigma = max(4 * sigma, float(predicted / np.linalg.norm(y) ** 3))
        else:
            return NO_PROGRESS
        sigma = max(sigma / 8, 1e-300) if ratio > 0.8 else sigma
        yield search.move(new)


def _sufficient_subspace(search: Search, H: Operator, sigma: float) -> Subspace | None:
    norm, subspace = LOCAL.norm(search.gradient), None
    for subspace in subspaces(H, search.gradient):
        left = abs(subspace.leak * _cubic_step(subspace, norm, sigma)[0][-1])
        if left <= forcing_term(search) * norm or search.driver.limit_reached():
            break
    return subspace


def _cubic_step(subspace: Subspace, norm: float, sigma: float) -> tuple[Vector, float]:
    """Solve (H + λ) s = −g with λ = σ‖s‖; return s in the subspace, and the model's fall."""
    g = norm * subspace.vectors[0]
    floor = max(0.0, -subspace.values[0])
    lifted = subspace.values + floor

    def excess(log_shift: float) -> float:
        shift = math.exp(log_shift)
        return np.log(sigma * LOCAL.norm(g / (lifted + shift)) / (floor + shift))

    most = (math.log(sigma) + math.log(norm)) / 2 + 1
    found = 0 < excess(most - 100) < math.inf and excess(most) < 0
    s = -g / (lifted + math.exp(brentq(excess, most - 100, most) if found else most - 100))
    fall = -(g @ s) - (subspace.values * s) @ s / 2 - sigma * np.linalg.norm(s) ** 3 / 3
    return subspace.vectors @ s, float(fall)
