"""A convex `Quadratic` under linear constraints, by interior points and a last active set."""

from itertools import islice

import numpy as np
import scipy.sparse as sp

from krylane.core.driver import Step, Steps, Stop
from krylane.core.space import LOCAL, Vector
from krylane.optimize.constraints.kkt import Kkt
from krylane.optimize.constraints.kkt_matrix import KktMatrix
from krylane.optimize.objectives.quadratic import QuadraticObjective
from krylane.optimize.search import NO_PROGRESS
from krylane.optimize.steps.interior_points import Iterate, Program, Start, interior_points
from krylane.optimize.steps.newton_system import dominance_deficits
from krylane.result import Status

CONTRADICTION = Stop(
    Status.INFEASIBLE, "The constraints and bounds contradict one another. Check their limits."
)
_NOT_CONVEX = Stop(Status.INDEFINITE, "H is indefinite, so interior points may not find a minimum.")
_MOST_ITERATIONS, _EQUILIBRATIONS = 100, 3
#: Added to the diagonal, which is of order one, lest the KKT matrix be singular.
_REGULARISATION = 1e-10
#: An eigenvalue of the equilibrated H above this is not negative.
_SEMIDEFINITE = -1e-9
#: The active set is first tried when μ has fallen by the first factor, and again by the second.
_FIRST_TRIAL, _NEXT_TRIAL = 1e-8, 1e-2
#: Multipliers prove a contradiction if they cancel to this share of the violation that they weigh.
_FARKAS = 1e-9


def convex_quadratic(kkt: Kkt) -> Steps:
    scaled = _Equilibrated(kkt)
    program, matrix = scaled.program, KktMatrix(kkt.driver)
    n, size = len(program.c), len(program.lower)
    if dominance_deficits(program.H).any():
        matrix.assemble(program.H, sp.csr_array((0, n)))
        if not matrix.factor(np.full(n, -_SEMIDEFINITE), np.ones(n, bool)):
            return _NOT_CONVEX
    system = _Regularised(KktMatrix(kkt.driver, is_convex=True), program)
    if (start := _start(program, system)) is None:
        return NO_PROGRESS
    next_trial = _FIRST_TRIAL * start.mu
    for iterate in islice(interior_points(program, system, start), _MOST_ITERATIONS):
        yield scaled.visit(iterate)
        if _contradicts(program, iterate.multipliers):
            return CONTRADICTION
        if iterate.mu <= next_trial and iterate.left <= _NEXT_TRIAL and size:
            next_trial = _NEXT_TRIAL * iterate.mu
            if exact := _on_active_set(program, system, iterate):
                yield scaled.visit(exact)
        if iterate.mu < _FIRST_TRIAL**3 * start.mu and iterate.left < _FIRST_TRIAL**2:
            break
    return NO_PROGRESS


class _Equilibrated:
    """The programme in units in which the KKT matrix's rows peak near one (Ruiz, 2001)."""

    def __init__(self, kkt: Kkt) -> None:
        objective, constraints = kkt.objective, kkt.constraints
        assert isinstance(objective, QuadraticObjective)
        self._kkt, (least, most), n = kkt, constraints.bounds, objective.size
        self._rows, first = np.unique(constraints.rows, return_index=True)
        A = sp.diags_array(1 / constraints.factors[first]) @ kkt.first.conditions.J[first]
        lower, upper = (side[self._rows] for side in constraints.row_limits)
        if (fixed := least == most).any():  # a slack needs room, so these become equalities
            A = sp.vstack([A, sp.eye_array(n, format="csr")[fixed]], format="csr")
            lower, upper = np.r_[lower, least[fixed]], np.r_[upper, most[fixed]]
        lower = np.r_[np.where(fixed, -np.inf, least), lower]
        upper = np.r_[np.where(fixed, np.inf, most), upper]
        H, c = objective.hessian_matrix(kkt.first.point), objective.c
        self._unit = max(np.abs(c).max(initial=0.0), float(np.abs(H.diagonal()).mean())) or 1.0
        K = sp.block_array([[H / self._unit, A.T], [A, None]], format="csr")
        rows, scales = np.repeat(np.arange(K.shape[0]), np.diff(K.indptr)), np.ones(K.shape[0])
        for _ in range(_EQUILIBRATIONS):
            np.maximum.at(peaks := np.zeros(len(scales)), rows, np.abs(K.data))
            factors = 1 / np.sqrt(np.where(peaks > 0, peaks, 1.0))
            K.data *= factors[rows] * factors[K.indices]
            scales *= factors
        self._scales, units = scales, np.r_[1 / scales[:n], scales[n:]]
        c = scales[:n] * c / self._unit
        self.program = Program(K[:n, :n], c, K[n:, :n], units * lower, units * upper)

    def visit(self, iterate: Iterate) -> Step:
        """Report the iterate in the user's units, with its active bounds met exactly."""
        kkt, n = self._kkt, len(iterate.x)
        constraints, sides = kkt.constraints, iterate.sides[:n]
        lower, upper = constraints.bounds
        x = np.clip(self._scales[:n] * iterate.x, lower, upper)
        x = np.where(sides < 0, lower, np.where(sides > 0, upper, x))
        by_row = np.zeros(constraints.row_count)
        by_row[self._rows] = (self._scales * iterate.multipliers)[n : n + len(self._rows)]
        multipliers = self._unit * by_row[constraints.rows] / constraints.factors
        multipliers = np.where(constraints.is_equality, multipliers, np.maximum(multipliers, 0.0))
        return kkt.visit(*kkt.at(x, multipliers)[:3])


class _Regularised:
    def __init__(self, matrix: KktMatrix, program: Program) -> None:
        matrix.assemble(program.H, program.A)
        self._matrix, self.solve = matrix, matrix.solve
        self._signs = np.where(np.arange(len(program.lower)) < len(program.c), 1.0, -1.0)

    def factor(self, diagonal: Vector, free: np.ndarray | None = None) -> bool:
        free = np.ones(len(diagonal), bool) if free is None else free
        return self._matrix.factor(diagonal + _REGULARISATION * self._signs, free)


def _start(program: Program, system: _Regularised) -> Start | None:
    """Minimise f plus the squared distances from the limits, and step back from them."""
    _, c, A, lower, upper = program
    n, is_limited = len(c), np.isfinite(lower) | np.isfinite(upper)
    aim = np.clip(0.0, lower, upper)
    if not system.factor(np.r_[1.0 * is_limited[:n], -1.0 * (lower < upper)[n:]]):
        return None
    x = system.solve(np.r_[aim[:n] - c, aim[n:]])[:n]
    w = np.r_[x, A @ x]
    margin = float(np.abs(w - aim)[is_limited].max(initial=0.0)) or 1.0
    return Start(x, margin, margin * margin)


def _on_active_set(program: Program, system: _Regularised, iterate: Iterate) -> Iterate | None:
    """Hold what is active at its limit, drop the rest, and solve the equations that are left."""
    H, c, A, lower, upper = program
    n, sides = len(c), iterate.sides
    limits = np.where(sides < 0, lower, np.where(sides > 0, upper, 0.0))
    free = np.r_[sides[:n] == 0, sides[n:] != 0]
    if not system.factor(np.zeros(len(free)), free):
        return None
    x, y = np.where(free[:n], iterate.x, limits[:n]), iterate.multipliers[n:] * free[n:]
    for _ in range(2):  # the second pass undoes the regularisation
        step = free * system.solve(free * np.r_[A.T @ y - H @ x - c, limits[n:] - A @ x])
        x, y = x + step[:n], y - step[n:]
    return (
        iterate._replace(x=x, multipliers=np.r_[np.zeros(n), y]) if np.isfinite(x).all() else None
    )


def _contradicts(program: Program, multipliers: Vector) -> bool:
    """Farkas's lemma: the limits, so weighed, demand that zero be positive."""
    n = len(program.c)
    limits = np.where(multipliers > 0, program.lower, np.where(multipliers < 0, program.upper, 0.0))
    left = LOCAL.norm(multipliers[:n] + program.A.T @ multipliers[n:])
    size = np.abs(limits[np.isfinite(limits)]).max(initial=0.0)
    return bool(left * max(size, 1.0) < _FARKAS * LOCAL.dot(multipliers, limits) < np.inf)
