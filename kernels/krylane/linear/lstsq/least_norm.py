"""Taking out of a solution its part in A's null space, which scaling or a preconditioner left."""

from itertools import islice

import numpy as np

from krylane.core.space import LOCAL, Vector
from krylane.linear.lstsq.plans import Iteration, Plans
from krylane.linear.plan import Plan
from krylane.operators.csr import Csr
from krylane.operators.design import Design
from krylane.runtime import slices

#: Null vectors are found one by one, each for the cost of a solve, up to this many.
_MOST_VECTORS = 32
#: What a search may cost where nothing suggests dependent columns: a tenth of a second.
_FREE_SEARCH = 1e8
#: A random vector's part along a given one is under this once in a thousand times.
_ABSENT = 1e-3
#: A unit vector with a smaller image under B is a null vector.
_NULL = 1e-13
#: A search goes to rounding, and so may take some times the iterations of the fit. Without the
#: scaling of the columns it may take far more.
_ITERATION_FACTOR, _SPARE_ITERATIONS, _UNSCALED_FACTOR = 4, 50, 100
#: Each round of a search gains several digits, so a vector that is not null after these is none.
_MOST_ROUNDS = 3
#: A unit vector with less outside the basis is a combination of it, as far as the search can tell.
_DEPENDENT = 1e-7
#: Indicator columns are suspected if this share of so many sampled entries is ±1.
_INDICATOR_SHARE, _SAMPLED_ENTRIES = 0.02, 1000


class NullSpace:
    """Is looked for once, when it is first needed."""

    def __init__(self, B: Design, plans: Plans) -> None:
        self._B, self._plans = B, plans
        self._basis: np.ndarray | None = None
        self._is_whole = True

    def part_of(
        self, x: Vector, plan: Plan[Iteration], iterations: int, is_mixed: bool
    ) -> Vector | None:
        """Return the part of x in it, if any.

        `plan` took so many iterations for x, and `is_mixed` says that scaled LSMR had a share.
        """
        B, plans = self._B, self._plans
        is_plain = plan.key == plans.plain.key
        if B.damp or (plan.recipe.has_least_norm and not is_mixed):
            return None
        if is_plain and iterations * plan.iteration_cost > _FREE_SEARCH and not _has_indicators(B):
            return None
        limit = _ITERATION_FACTOR * iterations + _SPARE_ITERATIONS
        if self._basis is None and isinstance(B.A, Csr):
            self._basis = plans.normal.null_space()
        if self._basis is None:
            self._basis = self._search(plan, limit)
        if not self._is_whole:
            return self._by_unscaled_lsmr(x, _UNSCALED_FACTOR * limit)
        part = self._basis.T @ (self._basis.conj() @ x)
        return part if part.any() else None

    def _search(self, plan: Plan[Iteration], limit: int) -> np.ndarray:
        """Return orthonormal rows: what solving for the images of random vectors leaves of them."""
        B, generator = self._B, np.random.default_rng(0)
        basis = np.empty((0, len(B.D)), B.A.dtype)
        while len(basis) < _MOST_VECTORS:
            z = (generator.standard_normal(len(B.D)) * (B.norms > 0)).astype(B.A.dtype)
            for _ in range(_MOST_ROUNDS):
                z = _remainder(B, plan, z, limit, _ABSENT)
                if not (size := LOCAL.norm(z)) > _ABSENT:
                    return basis
                B.forward(z, image := np.empty(B.height, z.dtype))
                if B.norm(image) <= _NULL * size:
                    break
            else:
                return basis
            new = z * B.D / LOCAL.norm(z * B.D)
            for _ in range(2):
                new -= basis.T @ (basis.conj() @ new)
            if (left := LOCAL.norm(new)) < _DEPENDENT:
                return basis
            basis = np.vstack([basis, new / left])
        self._is_whole = False
        return basis

    def _by_unscaled_lsmr(self, x: Vector, limit: int) -> Vector | None:
        """Its iterates stay in the range of Aᴴ, however large the null space is."""
        B = self._B
        unscaled = Design(B.A, B.roots**2 if len(B.roots) else None, 0.0, scale=False)
        part = _remainder(unscaled, self._plans.plain, x / (unit := LOCAL.norm(x)), limit, 0.0)
        unscaled.forward(part, image := np.empty(B.height, x.dtype))
        return unit * part if B.norm(image) <= _NULL else None


def _remainder(
    B: Design, plan: Plan[Iteration], z: Vector, limit: int, negligible: float
) -> Vector:
    """Return z less the plan's solution of B y = B z."""
    u, s, y = np.zeros(B.height, z.dtype), np.empty_like(z), z.copy()
    B.sweep(-z, 0.0, u, s)
    for step, _ in enumerate(islice(plan.recipe.steps(B, y, u, s), limit)):
        slices.pause("null space", step / limit)
        if LOCAL.norm(y) <= negligible:
            break
    return y


def _has_indicators(B: Design) -> bool:
    """Say whether many entries are ±1. Sets of indicators are the usual dependent columns."""
    if not isinstance(B.A, Csr):
        return False
    sample = B.A.data[np.random.default_rng(0).integers(len(B.A.data), size=_SAMPLED_ENTRIES)]
    return bool(np.mean(np.abs(sample) == 1) > _INDICATOR_SHARE)
