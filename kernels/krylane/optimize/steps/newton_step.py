"""Newton's step from whatever the objective offers, in any units. It estimates the error in x."""

from itertools import islice

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.krylov.cg import cg
from krylane.operators.base import Operator
from krylane.optimize.domains import ConvexSet
from krylane.optimize.objective import times
from krylane.optimize.search import Search
from krylane.optimize.steps.gauss_newton import column_norms, damped_solver
from krylane.optimize.steps.truncated_cg import restricted, size_under
from krylane.preconditioners.jacobi import Jacobi

#: Up to this many unknowns, the Hessian is built column by column.
FEW_UNKNOWNS = 50
#: So it is up to this many, once the search has taken as many steps as there are columns.
_MOST_COLUMNS = 300
#: An eigenvalue of the balanced Hessian above this is not the error of a difference.
_DEFINITE = 1e-4


class NewtonStep:
    """Gives the step from where the search stands. A dense Hessian is kept from its first use."""

    def __init__(self, search: Search) -> None:
        self._search, self._hessian = search, search.objective.hessian(search.point)
        self._columns: dict[int, Vector] = {}
        #: Whether the whole Hessian has been seen to be positive definite.
        self.is_definite = False

    def __call__(self, unsettled: np.ndarray) -> Vector:
        """The `unsettled` unknowns may be in other units than the rest."""
        search = self._search
        x, v = search.point.x, search.residual
        if isinstance(search.domain, ConvexSet):
            v = v / LOCAL.norm(v)
            t = LOCAL.dot(v, search.residual) / abs(LOCAL.dot(v, times(self._hessian, v)) or 1.0)
            return search.domain.downhill(x, search.gradient, t / LOCAL.norm(search.residual)) - x
        if (face := search.domain.face(x, v)) is None:
            return self._on(np.ones(len(x), bool), unsettled)
        free = face.free
        while (blocked := free & (face.reach(d := self._on(free, unsettled)) <= 0)).any():
            if len(x) > FEW_UNKNOWNS:  # what is left still leads downhill
                return d * ~blocked
            free = free & ~blocked
        return d

    def _on(self, free: np.ndarray, unsettled: np.ndarray) -> Vector:
        search = self._search
        if linear := search.objective.linearised(search.point):
            J, r = linear
            rtol = 1e-8 if len(free) <= FEW_UNKNOWNS else 1e-4
            return damped_solver(J, column_norms(J), free, rtol, search.driver)(r, 0.0)
        if free.sum() <= max(FEW_UNKNOWNS, min(search.moves, _MOST_COLUMNS)):
            return self._by_eigenvalues(np.flatnonzero(free))
        H, v = search.objective.hessian(search.point), search.residual
        if search.inverse and not search.objective.built_in and (M := search.inverse(free)):
            return self._by_cg(H, restricted(M, free), free)[0]
        if (diagonal := H.diagonal()) is not None:
            return self._by_cg(H, Jacobi(np.abs(diagonal)), free)[0]
        d, left = self._by_cg(H, None, free)
        steps, sizes = [d], search.accuracy.sizes
        # What the plain norm cannot see may be most of the gradient in relative terms.
        if LOCAL.norm(left * sizes) > LOCAL.norm(v * free * sizes) / 10:
            steps.append(self._by_cg(H, Jacobi((sizes.min() / sizes) ** 2), free)[0])
        if unsettled.any():  # the gradient's entries then tell of the unknowns' units
            peaks = np.maximum(search.peaks, np.abs(v))
            steps.append(self._by_cg(H, Jacobi((peaks / peaks.max()) ** 2), free)[0])
        return min(steps, key=lambda d: LOCAL.dot(v, d))

    def _by_eigenvalues(self, free: np.ndarray) -> Vector:
        """Balance the diagonal, and take negative curvature as positive."""
        search, d = self._search, np.zeros_like(self._search.residual)
        for j in set(free) - set(self._columns):
            self._columns[j] = times(self._hessian, np.eye(1, len(d), j)[0])
        H = np.reshape([self._columns[j][free] for j in free], (len(free), len(free)))
        H, v = np.nan_to_num(H + H.T, posinf=0.0, neginf=0.0) / 2, search.residual[free]
        # An unknown that shows no curvature gets a step of its own size.
        diagonal = np.where(
            H.diagonal() != 0, H.diagonal(), np.abs(v) / search.accuracy.sizes[free]
        )
        is_curved = bool(H.diagonal().all())
        np.fill_diagonal(H, diagonal)
        scale = 1 / np.sqrt(np.where(diagonal != 0, np.abs(diagonal), np.inf))
        values, vectors = np.linalg.eigh(np.nan_to_num(scale[:, None] * H * scale))
        self.is_definite = is_curved and len(free) == len(d) > 0 and values[0] > _DEFINITE
        d[free] = -scale * (vectors @ ((scale * v) @ vectors / np.maximum(np.abs(values), 1e-15)))
        return d

    def _by_cg(self, H: Operator, M: Operator | None, free: np.ndarray) -> tuple[Vector, Vector]:
        """Return the step and its residual, for as many products as the search has moves, or 50."""
        search = self._search
        r = -search.residual * free
        if not (unit := LOCAL.norm(r)):
            return r, r
        d, r, size = np.zeros_like(r), r / unit, size_under(M)
        target = size(left := r.copy()) / 100
        for _ in islice(cg(restricted(H, free), M, d, left), max(50, search.moves)):
            if size(left) <= target or search.driver.is_interrupted():
                break
        d = unit * d if d.any() else r * max(1.0, LOCAL.norm(search.point.x * free))
        return d, unit * left
