"""Which plan `lstsq` follows, and when a dearer one has come to pay.

Costs are counted in entries of A that a product reads, each about a nanosecond.
"""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

from krylane.core.driver import Steps, iterations_left
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import LOCAL
from krylane.direct.solver import DirectSolver
from krylane.krylov.cgls import cgls
from krylane.krylov.lsmr import lsmr
from krylane.linear import costs
from krylane.linear.lstsq import lapack, sparse
from krylane.linear.lstsq.refinement import refine
from krylane.operators.csr import Csr
from krylane.operators.dense import Dense
from krylane.operators.design import Design
from krylane.options import Options
from krylane.runtime import memory

KRYLOV_METHODS: dict[str, Callable[..., Steps]] = {"lsmr": lsmr, "cgls": cgls}

#: What costs no more than this many iterations is taken at once: LSMR seldom needs fewer.
_AT_ONCE = 15
#: The Python around an iteration, and around a sparse set-up.
_ITERATION, _SET_UP = 60_000, 3e6
#: A multiplication in a product of dense matrices, in an SVD, and in one of sparse matrices.
_BLAS, _SVD, _SPARSE = 1 / 30, 1 / 8, 10
#: Multigrid's set-up with its iterations, and one solve's cycles, for each entry of its matrix.
_MULTIGRID, _CYCLES = 120, 60


class Plan(NamedTuple):
    method: str
    preconditioner: str
    reason: str
    #: Takes B, y, u and Bᴴu, as `krylane.krylov.lsmr` does.
    steps: Callable[..., Steps]
    iteration_cost: float
    #: It reaches rounding in a few steps, and so is run until it ends.
    is_exact: bool = False
    #: Where it gains no more, nothing can.
    is_stable: bool = False
    #: Its corrections are orthogonal to A's null space.
    has_least_norm: bool = False


_DENSE = {"is_exact": True, "is_stable": True, "has_least_norm": True}
#: Yields what the next piece of work costs before it is done, and each plan once it is set up.
Offers = Iterator[float | Plan]


class Planner:
    """Holds the plan in use, which later right-hand sides start with."""

    def __init__(self, B: Design, options: Options) -> None:
        self._B, A = B, B.A
        self.entries = len(A.data) if isinstance(A, Csr | Dense) else 10 * max(A.shape)
        self._pass = self.entries + 2 * B.height + 10 * len(B.D) + _ITERATION
        self.is_automatic = options.method == "auto"
        name = "lsmr" if self.is_automatic else options.method
        scaling = "jacobi" if B.is_scaled else "none"
        reason = "needs no set-up" if self.is_automatic else "as asked"
        traits = {"is_stable": True, "has_least_norm": not B.is_scaled}
        self.plain = Plan(name, scaling, reason, KRYLOV_METHODS[name], self._pass, **traits)
        self.plan = self.plain
        is_free = self.is_automatic and options.preconditioner == "auto" and B.rows is LOCAL
        self._offers = self._all_offers() if is_free else iter(())
        self._price = 0.0

    @cached_property
    def normal(self) -> sparse.NormalMatrix:
        return sparse.NormalMatrix(self._B)

    def begin(self) -> None:
        if self.plan is self.plain:
            self._buy(_AT_ONCE * self._pass)

    def escalate(self, history: list[float], target: float) -> bool:
        """Change to the next plan if that costs less than this one, with this history, has left."""
        spent = len(history) * self.plan.iteration_cost
        if len(history) < costs.TRIAL_ITERATIONS or spent < costs.TRIAL_SHARE * self._price:
            return False
        left = iterations_left(history, target)
        ahead = math.inf if left is None else left * self.plan.iteration_cost
        return self._buy(max(min(ahead, spent / costs.TRIAL_SHARE), spent / costs.MOST_SHARE))

    def _buy(self, worth: float) -> bool:
        while self._price <= worth:
            offer = next(self._offers, math.inf)
            if isinstance(offer, Plan):
                self.plan, self._price = offer, 0.0
                return True
            self._price = offer
        return False

    def _all_offers(self) -> Offers:
        B, n = self._B, len(self._B.D)
        if not isinstance(B.A, Csr | Dense):
            return
        k, size = min(B.height, n), B.height * n
        svd_cost = size * (3 + 3 * k * _SVD) + 8 * k**3 * _SVD
        is_small = svd_cost <= _AT_ONCE * _ITERATION
        # A preconditioner would change which of an underdetermined problem's answers is found.
        is_tall = B.damp or B.equations >= (B.norms > 0).sum()
        if isinstance(B.A, Csr) and not is_small:
            if is_tall:
                yield from self._sparse_offers()
            return
        if is_tall and not is_small:
            yield (self.entries * n / 2 + n**3 / 6) * _BLAS + 5 * n * n
            with suppress(SetUpFailed):
                if self._fits(4 * n * n):
                    steps = partial(refine, correction=lapack.cholesky(B))
                    yield Plan("cholesky", "none", "A is dense", steps, self._pass, **_DENSE)
        yield svd_cost
        with suppress(SetUpFailed):
            if self._fits(3 * size + 6 * k * k):
                reason = "A is small" if is_small else "A is dense, and ill conditioned or wide"
                steps = partial(refine, correction=lapack.svd(B))
                yield Plan("svd", "none", reason, steps, 2 * self._pass, **_DENSE)

    def _sparse_offers(self) -> Offers:
        B = self._B
        yield _SET_UP + 3 * _SPARSE * self._pass
        normal = self.normal
        yield _SET_UP + _SPARSE * (normal.multiplications + 3 * self._pass)
        if normal.most_entries < 2**30 and self._fits(8 * normal.most_entries):
            size = normal.matrix.nnz + 3 * len(B.D)
            if normal.is_laplacian:
                yield _SET_UP + _MULTIGRID * size
                with suppress(SetUpFailed):
                    inverse, entries = normal.multigrid()
                    steps = partial(cgls, inverse=inverse)
                    reason = "the normal matrix is a Laplacian"
                    cost = 2 * self._pass + _CYCLES * entries
                    yield Plan("cgls", "amg", reason, steps, cost, is_exact=True)
                    yield _SET_UP + _MULTIGRID * size
            with suppress(SetUpFailed):
                solving = yield from _factor_prices(solver := normal.solver())
                steps = partial(cgls, inverse=sparse.normal_inverse(solver))
                reason = "factors of the normal matrix cost less than iterating"
                yield Plan(
                    "cgls", "cholesky", reason, steps, 2 * self._pass + solving, is_exact=True
                )
        yield _SET_UP + 10 * _SPARSE * self._pass
        with suppress(SetUpFailed):
            if self._fits(12 * self._pass):
                solving = yield from _factor_prices(solver := sparse.augmented_solver(B))
                steps = partial(refine, correction=sparse.augmented_correction(solver))
                reason = "the normal matrix is too ill conditioned, or too full"
                yield Plan(
                    "augmented", "none", reason, steps, self._pass + 5 * solving, is_exact=True
                )

    def _fits(self, numbers: float) -> bool:
        nbytes = int(numbers * self._B.A.dtype.itemsize)
        return nbytes < 2e7 or (nbytes < memory.available() and memory.reserve(nbytes))


def _factor_prices(solver: DirectSolver) -> Generator[float, None, float]:
    """Yield the forecast cost of the factors, then the exact one; return that of a solve."""
    prices, product = costs.Costs(solver.A), len(solver.A.A.data) + 3 * solver.A.size
    yield product * prices.forecast_direct(solver).of(3)
    exact = prices.exact_direct(solver)
    yield product * exact.of(3)
    return product * exact.solve
