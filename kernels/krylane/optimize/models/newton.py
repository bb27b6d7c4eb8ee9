"""Newton's method on a `LinearModel`'s own Hessian, and its proximal form for an l1 term.

The latter follows Yuan, Ho and Lin (2012), on working sets that may double at each step.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve

from krylane.core.driver import Steps
from krylane.core.space import LOCAL, Vector
from krylane.operators.dense import Dense
from krylane.optimize.domains import Box
from krylane.optimize.methods.descent import Direction, descend
from krylane.optimize.methods.newton_cg import NewtonCg, forcing_term, newton_cg
from krylane.optimize.methods.table import Optimiser
from krylane.optimize.models.linear_model import ModelObjective
from krylane.optimize.models.subproblem import ByColumns, ByGram, Subproblem, cholesky
from krylane.optimize.objective import Point
from krylane.optimize.search import Search
from krylane.optimize.steps.line_search import wolfe
from krylane.options import Options

#: The Hessian is formed if that and its factor cost no more products than CG is apt to take.
_MOST_PRODUCTS = 12
#: BLAS does this many multiplications in the time that a product spends on an entry of X.
_BLAS_SPEED = 30
#: The Python around a product, in the same entries.
_PRODUCT_OVERHEAD = 40_000
#: Woodbury's identity cancels too many digits if l2 is under this share of the Hessian's trace.
_LEAST_RIDGE = 1e-9
#: A smaller working set would save less than the further passes over X cost.
_LEAST_WORKING_SET = 200
#: A working set's Gram matrix may have this many entries for each of its columns' own.
_GRAM_GROWTH = 4


def own_method(model: ModelObjective, options: Options, *, bounded: bool) -> Optimiser | None:
    """Return a method that suits the model better than newton-cg, if the choice is ours."""
    chosen = (options.method, options.preconditioner, options.step_rule)
    is_ours = all(isinstance(name, str) and name == "auto" for name in chosen)
    if not is_ours or model.rows is not LOCAL or not model.features:
        return None
    if model.l1 is not None:
        return _PROXIMAL_NEWTON
    X, (m, n) = model.X, (model.X.shape[0], model.size)
    is_wide = n > m
    if bounded or (is_wide and not (isinstance(X, Dense) and model.l2[0])):
        return None
    order = min(m, n)
    if isinstance(X, Dense):
        forming = len(X.data) * (1 + order / 2 / _BLAS_SPEED)
    else:
        forming = float(np.square(np.diff(X.indptr), dtype=float).sum()) / 2
    cost = forming + 5 * order**2 + order**3 / 6 / _BLAS_SPEED
    # The rows' Gram matrix is formed only once, as is a quadratic's Hessian.
    products = _MOST_PRODUCTS * (3 if is_wide or model.is_quadratic else 1)
    if cost > products * (len(X.data) + _PRODUCT_OVERHEAD):
        return None
    return _DUAL_NEWTON if is_wide else _NEWTON


class _Newton(Direction):
    wolfe_curvature = 0.5

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        assert isinstance(search.objective, ModelObjective)
        self.model, search.stall_limit = search.objective, 5

    @classmethod
    def steps(cls, search: Search, options: Options) -> Steps:
        return descend(search, cls(search), options)

    def propose(self) -> Vector:
        H = self.model.hessian_block(self.search.point, np.arange(self.model.size))
        return -_solve(H, self.search.residual)

    def learn(self, old: Point, d: Vector, t: float) -> None:
        """The model keeps its Hessian for as long as that holds."""


class _DualNewton(_Newton):
    """For a wide X: Woodbury's identity leaves a system in X Xᵀ, with an unknown for each row."""

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._gram = self.model.X.matrix @ self.model.X.matrix.T
        self._by_cg = NewtonCg(search)

    def propose(self) -> Vector:
        X, l2, n = self.model.X.matrix, self.model.l2[0], self.model.features
        g, roots = self.search.residual, np.sqrt(self.search.point.cache.curvatures)
        K = roots[:, None] * self._gram * roots
        if not _LEAST_RIDGE * K.trace() < l2 or not roots.any():
            return self._by_cg.propose()
        K[np.diag_indices_from(K)] += l2
        u, ones = _solve(K, np.array([roots * (X @ g[:n]), roots]))
        # l2 times the intercept's step, from its Schur complement.
        shift = (roots @ u - g[n:]) / (roots @ ones)
        d = ((roots * (u - shift.sum() * ones)) @ X - g[:n]) / l2
        return np.append(d, shift / l2)


def _solve(H: np.ndarray, rows: np.ndarray) -> np.ndarray:
    R, s = cholesky(H)
    return s * cho_solve((R.T, True), (s * rows).T, check_finite=False).T


def _proximal_newton(search: Search, options: Options) -> Steps:
    model, box = search.objective, search.domain
    assert isinstance(model, ModelObjective) and isinstance(box, Box)
    search.stall_limit, working = 5, np.arange(0)
    while True:
        working = _working_set(search, model, working)
        # With every unknown in the set, an exact step can end the search.
        forcing = (
            1e-10 if len(working) == model.size <= _LEAST_WORKING_SET else forcing_term(search)
        )
        goal = search.point.x.copy()
        subproblem = _subproblem(search.point, model, box, working)
        goal[working] = subproblem.solve(forcing, search.driver.is_interrupted)
        if (point := _towards(search, model, goal)) is None:
            return (yield from newton_cg(search, options))
        yield search.move(point)


def _working_set(search: Search, model: ModelObjective, old: np.ndarray) -> np.ndarray:
    """Return the unknowns that are not zero, and as many again that most want to move."""
    point, l1 = search.point, model.l1
    used = (point.x != 0) | (l1 == 0)
    size = max(_LEAST_WORKING_SET, 2 * int(used.sum()))
    if size >= model.size:
        return np.arange(model.size)
    moving = used | (search.residual != 0)
    if len(old) <= 2 * size and moving[old].sum() == moving.sum():
        return old
    margin = np.where(moving, np.abs(search.residual), -np.abs(np.abs(search.gradient) - l1))
    urge = np.where(used, np.inf, np.nan_to_num(margin / np.sqrt(point.cache.diagonal)))
    return np.sort(np.argpartition(-urge, size)[:size])


def _subproblem(point: Point, model: ModelObjective, box: Box, working: np.ndarray) -> Subproblem:
    assert model.l1 is not None
    part = Box(box.lower[working], box.upper[working], model.l1[working])
    x, g, size = point.x[working], model.gradient(point)[working], len(working)
    if size <= _LEAST_WORKING_SET or size**2 <= _GRAM_GROWTH * model.entries_in(working):
        return ByGram(part, x, g, model.hessian_block(point, working))
    return ByColumns(part, x, g, model.weighted_columns(point, working), model.l2[working])


def _towards(search: Search, model: ModelObjective, goal: Vector) -> Point | None:
    """Search the segment to the goal, along which the l1 term lies under its chord."""
    x = search.point.x
    d, chord = goal - x, model.l1 * (np.abs(goal) - np.abs(x))
    if not -np.inf < (slope := float((search.gradient * d + chord).sum())) < 0:
        return None
    line = model.line(
        search.point, d, slope, lambda t: goal if t == 1 else search.domain.nearest(x + t * d)
    )
    line.l1_slope, line.limit = float(chord.sum()), 1.0
    t = wolfe(line, _Newton.wolfe_curvature)
    return line.point(t) if t is not None and search.is_new(line.point(t)) else None


_NEWTON = Optimiser("newton", _Newton.steps, scales_itself=True, preconditioned=True)
_DUAL_NEWTON = replace(_NEWTON, steps=_DualNewton.steps)
_PROXIMAL_NEWTON = Optimiser(
    "proximal-newton", _proximal_newton, scales_itself=True, preconditioned=True
)
