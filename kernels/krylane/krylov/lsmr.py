"""LSMR (Fong and Saunders, 2011): MINRES on the normal equations, by bidiagonalisation."""

import math
from collections.abc import Callable

import numpy as np

from krylane.core.driver import Step, Steps
from krylane.core.space import LOCAL, Vector
from krylane.operators.design import NOISE, Design

#: Is given each step's α, β, ρ and direction h, from which ‖B‖ and ‖B⁺‖ can be estimated.
Observer = Callable[[float, float, float, Vector], None]
#: All of the v are kept, and kept orthogonal, if they have no more entries than this.
_BASIS_ENTRIES = 300_000


def lsmr(B: Design, y: Vector, u: Vector, v: Vector, observe: Observer | None = None) -> Steps:
    """Add to y the solution of min ‖u − B y‖, given v = Bᴴu. Yields ‖D⁻¹Bᴴ(u − B y)‖."""
    n, rank = len(y), len(y) if B.damp else min(len(y), B.equations)
    basis = np.empty((rank if n * rank <= _BASIS_ENTRIES else 0, n), y.dtype)
    beta, zeta_bar = B.norm(u), LOCAL.norm(v)
    if not (beta > 0 and zeta_bar > 0):
        return None
    alpha = alpha_bar = size = zeta_bar / beta
    LOCAL.scale(1 / zeta_bar, v, v)
    h, h_bar, image = v.copy(), np.zeros_like(v), np.empty_like(v)
    gradient = v.copy()  # Bᴴ(u − B y) is ζ̄ times this unit vector
    rho = rho_bar = c_bar = 1.0
    s_bar, k, signed_misfit, start, excess = 0.0, 0, beta, beta, _Excess()
    while True:
        if k < len(basis):
            basis[k] = v
        k += 1
        # u is left at length β, which saves a pass over it.
        beta = B.sweep(v, -alpha / beta, u, image)
        alpha_old = alpha
        alpha = LOCAL.update(1 / beta, image, -beta, v) if beta > 0 else 0.0
        for _ in range(2 if len(basis) else 0):
            alpha = LOCAL.accumulate(-LOCAL.project(basis[:k], v), basis[:k], v)
        size = max(size, alpha, beta)
        exhausted = min(alpha, beta) <= 1e-15 * size or k == len(basis)
        alpha = 0.0 if exhausted else alpha
        LOCAL.scale(0.0 if exhausted else 1 / alpha, v, v)

        rho_old, rho = rho, math.hypot(alpha_bar, beta)
        if not rho * c_bar > 0 and math.isfinite(rho):
            return None
        cosine = alpha_bar / rho
        theta, alpha_bar = beta / rho * alpha, cosine * alpha
        theta_bar, rho_bar_old, rho_bar = s_bar * rho, rho_bar, math.hypot(c_bar * rho, theta)
        c_bar, s_bar = c_bar * rho / rho_bar, theta / rho_bar
        zeta, zeta_bar = c_bar * zeta_bar, -s_bar * zeta_bar

        if observe:
            observe(alpha_old, beta, rho, h)
        LOCAL.update(1.0, h, -(theta_bar / rho_old) * (rho / rho_bar_old), h_bar)
        LOCAL.update(zeta / rho / rho_bar, h_bar, 1.0, y)
        LOCAL.update(1.0, v, -theta / rho, h)
        LOCAL.update(c_bar, v, -s_bar, gradient)
        gap = excess.after(cosine * signed_misfit, theta_bar, rho_bar, zeta)
        signed_misfit *= -beta / rho
        misfit = abs(signed_misfit)  # LSQR's ‖u − B y‖, a little below ours
        yield Step(abs(zeta_bar) * LOCAL.norm(gradient / B.D), (misfit * misfit + gap * gap) / 2)
        # Past the level of rounding, steps go into directions that only rounding gives to B.
        if exhausted or abs(zeta_bar) <= NOISE * size * misfit or misfit <= NOISE * start:
            return None


class _Excess:
    """The distance from LSMR's residual to LSQR's, by a third sequence of rotations."""

    def __init__(self) -> None:
        self._rho, self._beta, self._theta, self._tau, self._zeta = 1.0, 0.0, 0.0, 0.0, 0.0

    def after(self, beta_hat: float, theta_bar: float, rho_bar: float, zeta: float) -> float:
        length = math.hypot(self._rho, theta_bar)
        if not (self._rho * rho_bar > 0):
            return 0.0
        c, s = self._rho / length, theta_bar / length
        self._tau = (self._zeta - self._theta * self._tau) / length
        self._theta, self._rho, self._zeta = s * rho_bar, c * rho_bar, zeta
        self._beta = c * beta_hat - s * self._beta
        return self._beta - (zeta - self._theta * self._tau) / self._rho
