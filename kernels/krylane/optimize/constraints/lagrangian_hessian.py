"""The Hessian of the Lagrangian: the user's own, or a quasi-Newton estimate."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.core.space import LOCAL, Vector
from krylane.optimize.constraints.kkt import Candidate, Kkt

#: The relative step of a difference of gradients.
_STEP = 1e-7


class DampedBfgs:
    """BFGS, kept positive definite as by Powell (1978)."""

    def __init__(self, kkt: Kkt) -> None:
        self._kkt, self._has_learnt = kkt, False
        self.reset(kkt.latest)

    def reset(self, at: Candidate) -> bool:
        """Start again, and say whether anything had been learnt."""
        had_learnt, self._has_learnt = self._has_learnt, False
        self._B = np.diag(_first_guess(self._kkt, at))
        return had_learnt

    def matrix(self, at: Candidate) -> Any:
        return self._B

    def learn(self, old: Candidate, new: Candidate, t: float) -> None:
        """Take note of a step that was the share t of the one proposed."""
        gradient = self._kkt.lagrangian_gradient
        s = new.point.x - old.point.x
        y = gradient(new) - gradient(old._replace(multipliers=new.multipliers))
        Bs = self._B @ s
        sy, sBs = LOCAL.dot(s, y), LOCAL.dot(s, Bs)
        if not (0 < sBs < np.inf and np.isfinite(y).all()):
            return
        if 0 < sy < sBs:  # BFGS is slow to shrink a B that is too large (Al-Baali, 1998)
            scale = max(sy / sBs, 0.5)
            self._B, Bs, sBs = scale * self._B, scale * Bs, scale * sBs
        if sy < 0.2 * sBs:
            share = 0.8 * sBs / (sBs - sy)
            y, sy = share * y + (1 - share) * Bs, 0.2 * sBs
        self._B += np.outer(y, y / sy) - np.outer(Bs, Bs / sBs)
        self._has_learnt = True


class ExactHessian:
    """Far from the answer it may mislead, so it is damped as long as steps have to be shortened."""

    def __init__(self, kkt: Kkt) -> None:
        self._kkt, self._damping = kkt, 0.0

    def reset(self, at: Candidate) -> bool:
        """Damp more, and say whether that may still help."""
        self._damping = max(100 * self._damping, 1e-2)
        return self._damping < 1e8

    def matrix(self, at: Candidate) -> Any:
        """Return None where it is not finite."""
        kkt, parts = self._kkt, self._parts(at)
        if any(part is None for part in parts):
            return None
        H = sum(map(sp.csr_array, parts[1:]), sp.csr_array(parts[0]))
        return (H + H.T) / 2 + sp.diags_array(self._damping * _first_guess(kkt, at))

    def learn(self, old: Candidate, new: Candidate, t: float) -> None:
        if t < 0.2:
            self._damping = max(10 * self._damping, 1e-3)
        elif t == 1:
            self._damping = self._damping / 10 if self._damping > 1e-6 else 0.0

    def _parts(self, at: Candidate) -> list[Any]:
        kkt = self._kkt
        return [
            kkt.objective.hessian_matrix(at.point),
            *kkt.constraints.hessians(at.point.x, -at.multipliers),
        ]


class DifferencedHessian(ExactHessian):
    """By differences of exact gradients, with steps in proportion to the unknowns.

    It follows curvature that changes too fast for BFGS, as that of x log x does near a bound.
    """

    @staticmethod
    def suits(kkt: Kkt) -> bool:
        is_exact = not (kkt.objective.differenced or kkt.constraints.differenced)
        return is_exact and bool(np.isfinite(kkt.constraints.bounds).any())

    def _parts(self, at: Candidate) -> list[Any]:
        kkt, x, g = self._kkt, at.point.x, self._kkt.lagrangian_gradient(at)
        h = _STEP * np.where(x == 0, kkt.constraints.typical, np.abs(x))
        h = kkt.domain.nearest(x + np.where(x + h <= kkt.constraints.bounds[1], h, -h)) - x
        H = np.zeros((len(x), len(x)))
        for j in np.flatnonzero(h):
            moved = kkt.at(x + h * (np.arange(len(x)) == j), at.multipliers)
            H[j] = (kkt.lagrangian_gradient(moved) - g) / h[j]
        # Of two entries that should be equal, that of the longer step has the less rounding.
        H = np.where(np.abs(h)[:, None] >= np.abs(h), H, H.T)
        return [H if np.isfinite(H).all() else None]


def _first_guess(kkt: Kkt, at: Candidate) -> Vector:
    """Return the diagonal Hessian that makes a step as long as x is large."""
    sizes = np.maximum(np.abs(at.point.x), 1.0)
    return (LOCAL.norm(kkt.objective.gradient(at.point) * sizes) or kkt.gradient_scale) / sizes**2
