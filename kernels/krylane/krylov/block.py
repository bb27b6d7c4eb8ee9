"""Block CG (O'Leary, 1980) and block GMRES, on a subspace that may be recycled.

Both take the columns of X and R, or a single vector of each, and yield the largest norm of a
residual. Each step searches along the leading singular directions of the residuals, which deflates
columns that are dependent or already small `enough` (Robbé and Sadkane, 2006). New directions are
orthogonalised against all that the subspace holds, so M may vary.
"""

import math

import numpy as np

from krylane.core.driver import Step, Steps, Stop
from krylane.krylov.subspace import Subspace, column_norms, leading_directions, orthonormaliser
from krylane.operators.base import Operator
from krylane.operators.products import times
from krylane.result import Status

_NOT_FINITE = Stop(Status.NOT_FINITE, "A product with A or M was NaN or infinite.")
_INDEFINITE = Stop(
    Status.INDEFINITE,
    "A is indefinite or singular, and cg needs a definite matrix. Use minres, or method='auto'.",
)
_SINGULAR = Stop(
    Status.SINGULAR,
    "A or the preconditioner is singular, and b is out of reach. Use lstsq for a best fit.",
)
#: A residual that kept more than this share of its norm says little that is new.
_STALLED = 0.9
#: What is left of a unit vector after orthogonalisation is rounding error below this.
_NOISE = 1e-13
#: Rounding leaves a part of the residual in the older directions. It is taken out whenever the
#: residual has fallen by this factor.
_REPROJECTED = 1e-2


def block_cg(
    A: Operator, M: Operator | None, X: np.ndarray, R: np.ndarray, kept: Subspace, enough: float = 0
) -> Steps:
    """Minimise the energy of each column's error, for a Hermitian and definite A."""
    X, R = X.reshape(len(X), -1), R.reshape(len(R), -1)
    projection = _Projection(X, R, kept)
    if kept.size:
        yield projection.step()
    while (sources := leading_directions(R, enough)).size:
        P = times(M, sources)
        if not np.isfinite(lengths := column_norms(P)).all():
            return _NOT_FINITE
        P /= np.where(lengths > 0, lengths, 1.0)
        kept.conjugate(P)
        if kept.size >= len(R) or not (P := leading_directions(P, _NOISE)).size:
            kept.clear()  # no direction is left, so the rest is rounding, or A or M is singular
            return None
        Q = times(A, P)
        if not np.isfinite(energies := P.conj().T @ Q).all():
            return _NOT_FINITE
        kept.sign = kept.sign or math.copysign(1.0, energies.trace().real)
        if np.linalg.eigvalsh(kept.sign * energies)[0] <= 0:
            return _INDEFINITE
        change = orthonormaliser(kept.sign * energies)
        kept.add(P @ change, Q @ change)
        yield projection.step(change.shape[1])
    return None


def block_gmres(
    A: Operator, M: Operator | None, X: np.ndarray, R: np.ndarray, kept: Subspace, enough: float = 0
) -> Steps:
    """Minimise each column's residual, in the form of Jiránek and Rozložník (2010).

    The space grows from the residuals while they fall, and from the latest images while they stall.
    """
    X, R = X.reshape(len(X), -1), R.reshape(len(R), -1)
    projection = _Projection(X, R, kept)
    if kept.size:
        yield projection.step()
    sources, norm = leading_directions(R, enough), np.linalg.norm(R)
    while sources.size:
        if kept.size >= len(R):  # the rest is rounding
            kept.clear()
            return None
        P = times(M, sources)
        Q = times(A, P)
        if not np.isfinite(lengths := column_norms(Q)).all():
            return _NOT_FINITE
        lengths[lengths == 0] = 1.0
        P, Q = P / lengths, Q / lengths
        kept.orthogonalise(P, Q)
        for _ in range(1 if Q.shape[1] == 1 else 2):  # a Gram matrix loses half of the digits
            change = orthonormaliser(Q.conj().T @ Q, _NOISE)
            P, Q = P @ change, Q @ change
        if not Q.size:
            kept.clear()
            return _SINGULAR
        kept.add(P, Q)
        yield projection.step(Q.shape[1])
        norm, before = np.linalg.norm(R), norm
        sources = Q if norm > _STALLED * before else leading_directions(R, enough)
    return None


class _Projection:
    """Improves X in the latest directions, and in all of them before rounding's part matters."""

    def __init__(self, X: np.ndarray, R: np.ndarray, kept: Subspace) -> None:
        self._X, self._R, self._kept = X, R, kept
        self._norm_at_whole = column_norms(R).max()
        kept.restart()

    def step(self, latest: int | None = None) -> Step:
        self._kept.project(self._X, self._R, latest)
        norm = column_norms(self._R).max()
        if latest is None:
            self._norm_at_whole = norm
        return self.step() if norm < _REPROJECTED * self._norm_at_whole else Step(norm)
