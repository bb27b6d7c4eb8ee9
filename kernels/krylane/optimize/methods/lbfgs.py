"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

An iteration reads the stored vectors twice: once for all inner products, once for the direction.
"""

import numpy as np
from scipy.linalg.lapack import dtrtrs

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector, power_of_two
from krylane.jit.optimize import pairs
from krylane.operators.base import Operator
from krylane.optimize.methods.descent import Direction, descend, gradient_step
from krylane.optimize.methods.preconditioned_lbfgs import PreconditionedLbfgs
from krylane.optimize.objective import EPSILON, FunctionOperator, Point
from krylane.optimize.search import Search
from krylane.optimize.steps.approximation import is_given, is_named
from krylane.optimize.steps.truncated_cg import step_on_face
from krylane.options import Options

#: From this many unknowns, where memory traffic is the cost, pairs are kept in single precision.
#: They only shape the direction: x, gradients and all sums stay in double precision.
_SINGLE_FROM = 200_000
_DEFAULT_MEMORY = 10
#: With few unknowns, more pairs cost next to nothing and save many evaluations.
_FEW_UNKNOWNS, _LONG_MEMORY = 100, 30
#: More pairs than this would cost more in their inner products than any run could repay.
_MOST_MEMORY = 1000


def lbfgs(search: Search, options: Options) -> Steps:
    default = _DEFAULT_MEMORY if len(search.point.x) > _FEW_UNKNOWNS else _LONG_MEMORY
    memory = min(options.memory or default, _MOST_MEMORY)
    # One of our own objectives has been scaled by its diagonal instead.
    is_preconditioned = is_given(options) or (is_named(options) and search.objective.scale is None)
    direction = PreconditionedLbfgs if is_preconditioned else Lbfgs
    return descend(search, direction(search, memory), options)


class Lbfgs(Direction):
    """Rows 2k and 2k + 1 of the basis hold multiples, of moderate size, of a pair s and y."""

    def __init__(self, search: Search, memory: int) -> None:
        super().__init__(search)
        n, self._memory = len(search.point.x), memory
        rows = 2 * self._memory
        self._rows = np.empty((rows, n), np.float32 if n >= _SINGLE_FROM else np.float64)
        self._gram = np.zeros((rows, rows))
        #: What each stored s must be multiplied by to belong to its stored y.
        self._ratios = np.zeros(self._memory)
        self.forget()

    def forget(self) -> None:
        #: The pairs in use, oldest first.
        self._order: list[int] = []
        self._filled = 0

    def propose(self) -> Vector:
        search, v = self.search, self.search.residual
        if not self._order:
            return gradient_step(search, search.first_step())
        d = self._inverse_times(v, self._products, -1.0)
        if (face := search.domain.face(search.point.x, v)) is None:
            return d
        d *= face.free
        if face.reach(d).min() >= 1:
            return d
        H = FunctionOperator(
            len(v), lambda r: self._inverse_times(r, LOCAL.project(self._basis, r), 1.0)
        )
        return step_on_face(search, face, self._hessian(), H, 0.1)

    def learn(self, old: Point, d: Vector, t: float) -> None:
        search = self.search
        x, g, old_g = search.point.x, search.gradient, search.objective.gradient(old)
        if boxed := search.residual is not g:
            # Forces on unknowns that are held tell nothing of the curvature along the face.
            old_g = np.where(d == 0, g, old_g)
        s_unit, y_unit = power_of_two(t * LOCAL.norm(d)), power_of_two(LOCAL.norm(old_g))
        slot = self._vacate()
        s, y, rows = 2 * slot, 2 * slot + 1, len(self._basis)
        change = (1 / s_unit, x, old.x, 1 / y_unit, g, old_g)
        with_y, self._products = LOCAL.run(
            pairs.store_and_project, len(x), self._basis, s, *change, search.residual, width=rows
        )
        self._gram[y, :rows] = self._gram[:rows, y] = with_y
        if boxed:
            with_s = LOCAL.project(self._basis, self._rows[s].astype(float))
            self._gram[s, :rows] = self._gram[:rows, s] = with_s
        if with_y[s] > EPSILON * np.sqrt(with_y[y]) > 0:
            self._order.append(slot)
            self._ratios[slot] = s_unit / y_unit
            self._gamma = self._ratios[slot] * with_y[s] / with_y[y]

    @property
    def _basis(self) -> np.ndarray:
        return self._rows[: 2 * self._filled]

    def _vacate(self) -> int:
        """Return the place for a new pair: an unused one, or else the oldest pair's."""
        if len(self._order) == self._memory:
            return self._order.pop(0)
        slot = min(set(range(self._filled + 1)) - set(self._order))
        self._filled = max(self._filled, slot + 1)
        return slot

    def _inverse_times(self, v: Vector, products: Vector, sign: float) -> Vector:
        """Return ±H v, given the products of the basis with v."""
        order, gamma = np.array(self._order), self._gamma
        s, y = 2 * order, 2 * order + 1
        R = self._gram[s[:, None], y]  # only its upper triangle is read
        u = dtrtrs(R, products[s])[0]
        bent = self._gram[y[:, None], y] @ u - products[y]
        weights = np.zeros(len(products))
        weights[s] = dtrtrs(R, self._ratios[order] * R.diagonal() * u + gamma * bent, trans=1)[0]
        weights[y] = -gamma * u
        return self._expand(sign * gamma, v, sign * weights)

    def _hessian(self) -> Operator:
        """Return H⁻¹ = I/γ + basisᵀ C basis, by making the BFGS updates on C."""
        rows = len(self._basis)
        G, C = self._gram[:rows, :rows], np.zeros((rows, rows))
        for slot in self._order:
            s, y = 2 * slot, 2 * slot + 1
            Bs = C @ G[s]
            Bs[s] += 1 / self._gamma
            C -= np.outer(Bs, Bs / (Bs @ G[s]))
            C[y, y] += 1 / (self._ratios[slot] * G[s, y])

        def product(v: Vector) -> Vector:
            return self._expand(1 / self._gamma, v, C @ LOCAL.project(self._basis, v))

        return FunctionOperator(self._rows.shape[1], product)

    def _expand(self, a: float, v: Vector, weights: Vector) -> Vector:
        out = np.empty_like(v)
        LOCAL.run(pairs.expand, len(v), a, v, weights, self._basis, out, width=len(weights))
        return out
