"""Newton's model of a `LinearModel` on a working set, with its l1 term and bounds kept exact.

Coordinate steps find the face on which the minimum lies, and Newton's steps on that face cure
their slowness where columns are correlated.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import islice

import numpy as np
from scipy.linalg import lapack

from krylane.core.space import LOCAL, Vector
from krylane.jit.optimize import coordinates
from krylane.krylov.cg import cg
from krylane.operators.csr import Csr
from krylane.optimize.domains import Box, Face
from krylane.optimize.objective import FunctionOperator, times
from krylane.preconditioners.jacobi import Jacobi

_ROUNDS, _SWEEPS, _CG_STEPS = 40, 4, 30


def cholesky(H: np.ndarray) -> tuple[np.ndarray, Vector]:
    """Return R and s such that RᵀR is s H s, with as small a shift as makes that definite."""
    s = 1 / np.sqrt(np.where(H.diagonal() > 0, H.diagonal(), 1.0))
    for shift in (1e-13, 1e-10, 1e-6):
        balanced = s[:, None] * H * s
        np.fill_diagonal(balanced, 1 + shift)
        L, failed = lapack.dpotrf(balanced.T, lower=True, overwrite_a=True)
        if not failed:
            return L.T, s
    return np.eye(len(H)), s


class Subproblem(ABC):
    """Minimise g·d + ½ dᵀH d + l1·|x + d| within a box. It moves its own copy of x."""

    def __init__(self, box: Box, x: Vector, g: Vector, diagonal: Vector) -> None:
        self.box, self.x, self.g = box, x.copy(), g.copy()
        # A column without curvature has no slope either, and is left to its l1 term.
        self.diagonal = np.where(diagonal > 0, diagonal, 1e-12 * diagonal.max() or 1.0)

    @abstractmethod
    def sweep(self) -> None:
        """Take coordinate steps, and leave g up to date."""

    @abstractmethod
    def step_on(self, face: Face, v: Vector, free: np.ndarray) -> None:
        """Lower the model by moving these unknowns within the face, where its gradient is v."""

    def solve(self, forcing: float, is_interrupted: Callable[[], bool]) -> Vector:
        """Return a point at which the residual has fallen to this share."""
        target = forcing * self._size()
        for _ in range(_ROUNDS):
            before = self.x.copy()
            self.sweep()
            if not self._size() > target or is_interrupted():
                break
            v = self.box.residual(self.x, self.g)
            face = self.box.face(self.x, v)
            if len(free := np.flatnonzero((face.least < 0) & (face.most > 0))):
                self.step_on(face, v, free)
            if not self._size() > target or np.allclose(self.x, before, 1e-14, 0):
                break
        return self.x

    def _size(self) -> float:
        return LOCAL.norm(self.box.residual(self.x, self.g) / np.sqrt(self.diagonal))


class ByGram(Subproblem):
    """H is a dense matrix, so no step reads the data."""

    def __init__(self, box: Box, x: Vector, g: Vector, H: np.ndarray) -> None:
        super().__init__(box, x, g, H.diagonal())
        np.fill_diagonal(H, self.diagonal)
        self._H = H

    def sweep(self) -> None:
        box = self.box
        for _ in range(_SWEEPS + len(self.x) // 50):  # about what a factorisation costs
            coordinates.sweep_gram(self._H, box.l1, box.lower, box.upper, self.x, self.g)

    def step_on(self, face: Face, v: Vector, free: np.ndarray) -> None:
        rows = self._H[free]
        R, s = cholesky(rows.take(free, 1))
        lower, upper, y = face.lower[free], face.upper[free], self.x[free] / s
        most = 1 + 10**9 // len(free) ** 2  # keeps the call under a second
        coordinates.descend_face(R, s * v[free], lower / s, upper / s, y, np.empty_like(y), most)
        new = np.where(y <= lower / s, lower, np.where(y >= upper / s, upper, s * y))
        self.g += (new - self.x[free]) @ rows
        self.x[free] = new


class ByColumns(Subproblem):
    """H = ZᵀZ + diag(ridge), where `columns` is Zᵀ."""

    def __init__(self, box: Box, x: Vector, g: Vector, columns: Csr, ridge: Vector) -> None:
        squares = columns.with_values(columns.data**2)
        super().__init__(box, x, g, times(squares, np.ones(columns.shape[1])) + ridge)
        self._columns, self._ridge = columns, ridge
        self._generator = np.random.default_rng(0)

    def sweep(self) -> None:
        box, image = self.box, np.zeros(self._columns.shape[1])
        given = (*self._columns.arrays, self._ridge, self.diagonal, box.l1, box.lower, box.upper)
        for _ in range(_SWEEPS):
            # A fixed order is slow on columns that are all correlated alike.
            order = self._generator.permutation(len(self.x))
            coordinates.sweep_columns(order, *given, self.x, self.g, image)
        self.g += times(self._columns, image)

    def step_on(self, face: Face, v: Vector, free: np.ndarray) -> None:
        part, diagonal = Csr(self._columns.matrix[free]), self.diagonal[free]
        ridge, image = self._ridge[free], np.empty(part.shape[1])

        def product(p: Vector) -> Vector:
            part.apply_adjoint(p, image)
            return times(part, image) + (ridge + 1e-8 * diagonal) * p

        d, r, x = np.zeros(len(free)), -v[free], self.x[free]
        target = LOCAL.norm(r) / 30
        for step in islice(
            cg(FunctionOperator(len(d), product), Jacobi(diagonal), d, r), _CG_STEPS
        ):
            if step.residual_norm <= target:
                break
        for t in 0.25 ** np.arange(6):
            new = np.clip(x + t * d, face.lower[free], face.upper[free])
            if LOCAL.dot(new - x, v[free] + product(new - x) / 2) < 0:
                self.g += times(self._columns, image)
                self.g[free] += ridge * (new - x)
                self.x[free] = new
                return
