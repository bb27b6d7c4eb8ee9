"""The plans of `lstsq`: LSMR or CGLS, and the offers that take over when they have come to pay."""

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

from krylane.core.driver import Steps
from krylane.core.interruptions import SetUpFailed
from krylane.core.space import LOCAL
from krylane.direct import costs as direct_costs
from krylane.direct.solver import DirectSolver
from krylane.krylov.cgls import cgls
from krylane.krylov.lsmr import lsmr
from krylane.linear.lstsq import lapack, sparse
from krylane.linear.lstsq.matrix_free import NormalEquations, Preconditioner
from krylane.linear.lstsq.refinement import Correction, refine
from krylane.linear.lstsq.wide import WideSystem
from krylane.linear.offers import Offers
from krylane.linear.plan import Estimate, Plan
from krylane.linear.planner import FEW_ITERATIONS, TRIAL_SHARE, Planner
from krylane.operators.csr import Csr
from krylane.operators.dense import Dense
from krylane.operators.design import Design
from krylane.options import Options
from krylane.runtime import memory

KRYLOV_METHODS: dict[str, Callable[..., Steps]] = {"lsmr": lsmr, "cgls": cgls}

#: The Python around an iteration, and around a sparse set-up.
_ITERATION, _SET_UP = 60_000, 3e6
#: What an iteration costs for each row and each column, beside the entries of A. An operator is
#: taken to have the last number of entries in each row or column.
_ROW, _COLUMN, _OPERATOR_ROW = 2, 10, 10
#: A multiplication in a product of dense matrices, in an SVD, and in one of sparse matrices.
_BLAS, _SVD, _SPARSE = 1 / 30, 1 / 8, 10
#: Multigrid's set-up with its iterations, and one solve's cycles, for each entry of its matrix.
_MULTIGRID, _CYCLES = 120, 60
#: The passes over A that it takes to examine, scale and transpose it, and to form the augmented
#: matrix.
_EXAMINING, _AUGMENTING = 3, 10
#: The solves with sparse factors that a fit takes, and the substitutions in a refined one.
_SOLVES, _SUBSTITUTIONS = 3, 5
#: The peak memory, in numbers: for each entry of a dense and of a sparse normal matrix, and for
#: each entry of A in the augmented one.
_DENSE_NORMAL_COPIES, _NORMAL_COPIES, _AUGMENTED_COPIES = 4, 8, 12
#: The most entries of a normal matrix, whose indices have 31 bits and which is added to another.
_MOST_NORMAL_ENTRIES = 2**30


@dataclass(frozen=True)
class Iteration:
    """How a plan iterates, once it is set up."""

    #: That of the preconditioner.
    name: str
    #: Takes B, y, u and Bᴴu, as `krylane.krylov.lsmr` does.
    steps: Callable[..., Steps]
    #: It reaches rounding in a few steps, and so is run until it ends.
    is_exact: bool = True
    #: Where it gains no more, nothing can.
    is_stable: bool = False
    #: Its corrections are orthogonal to A's null space.
    has_least_norm: bool = False


Offer = Iterator[Estimate | Plan[Iteration]]


def is_free(B: Design, options: Options) -> bool:
    """Say whether the options leave the choice of a plan to us."""
    is_named = isinstance(options.preconditioner, str)
    return is_named and options.method == options.preconditioner == "auto" and B.rows is LOCAL


class Plans:
    """Holds the planner, and what the offers have made."""

    def __init__(self, B: Design, options: Options, equations: NormalEquations) -> None:
        self._B, self._equations, A = B, equations, B.A
        self.entries = len(A.data) if isinstance(A, Csr | Dense) else _OPERATOR_ROW * max(A.shape)
        self._pass = self.entries + _ROW * B.height + _COLUMN * len(B.D) + _ITERATION
        self.is_automatic = options.method == "auto"
        name = "lsmr" if self.is_automatic else options.method
        plain = Iteration(
            "jacobi" if B.is_scaled else "none",
            KRYLOV_METHODS[name],
            is_exact=False,
            is_stable=True,
            has_least_norm=not B.is_scaled,
        )
        reason = "needs no set-up" if self.is_automatic else "as asked"
        # LSMR seldom needs fewer iterations, so an offer that costs no more is taken at once.
        self.plain = Plan(name, plain, reason, FEW_ITERATIONS, 0.0, self._pass, resumes=True)
        self._is_free = is_free(B, options)

    def planner(self) -> Planner[Iteration]:
        offers = Offers(self._all_offers) if self._is_free else Offers[Iteration]()
        if self._equations.is_given:
            offers = Offers(self._given)
        return Planner([self.plain], offers, patience=TRIAL_SHARE)

    def share_space(self, steps: Callable[..., Steps]) -> None:
        """Make the plain plan one that solves for other values of damp along the way."""
        iteration = replace(self.plain.recipe, steps=steps)
        reason = "all values of damp share one Krylov space"
        self.plain = replace(self.plain, method="cgls", recipe=iteration, reason=reason)

    @cached_property
    def normal(self) -> sparse.NormalMatrix:
        return sparse.NormalMatrix(self._B)

    def _all_offers(self) -> Offer:
        B = self._B
        # A preconditioner would change which of an underdetermined problem's answers is found.
        is_tall = B.damp or B.equations >= (B.norms > 0).sum()
        if not isinstance(B.A, Csr | Dense):
            with suppress(SetUpFailed):
                if is_tall and (found := (yield from self._equations.find(B, self._pass))):
                    yield from self._preconditioned(found)
        elif self._svd_cost() <= FEW_ITERATIONS * _ITERATION:
            yield from self._svd("A is small")
        elif isinstance(B.A, Dense):
            if is_tall:
                yield from self._dense_cholesky()
            yield from self._svd("A is dense, and ill conditioned or wide")
        elif is_tall:
            yield from self._normal_equations()
            yield from self._augmented_system()
        else:
            yield from self._least_norm()
            yield from self._svd("A is wide, and its equations contradict each other")

    def _given(self) -> Offer:
        with suppress(SetUpFailed):
            yield from self._preconditioned(self._equations.given())

    def _preconditioned(self, found: Preconditioner) -> Offer:
        iteration = Iteration(found.name, partial(self._equations.steps, found), is_exact=False)
        yield Plan("cgls", iteration, found.reason, FEW_ITERATIONS, 0.0, 2 * self._pass)
        if found.factorable:
            solver = sparse.solver_for(found.factorable.matrix)
            yield Estimate(direct_costs.forecast(solver).of(FEW_ITERATIONS))
            yield from self._preconditioned(found.by_factors())

    def _least_norm(self) -> Offer:
        yield Estimate(_SET_UP + _SPARSE * _EXAMINING * self._pass)
        wide = WideSystem(self._B)
        ways = [("augmented", wide.augmented_solver, float(_AUGMENTING * self._pass))]
        if wide.multiplications < _AUGMENTING**2 * self.entries:  # no column fills A Aᴴ
            ways.insert(0, ("cholesky", wide.normal_solver, wide.multiplications))
        for method, solver_for, work in ways:
            yield Estimate(_SET_UP + _SPARSE * work)
            with suppress(SetUpFailed):
                if self._fits(_AUGMENTED_COPIES * max(self._pass, work / _AUGMENTING)):
                    solving = yield from _factor_estimates(solver := solver_for())
                    steps = partial(refine, correction=wide.correction(solver))
                    iteration = Iteration("none", steps, has_least_norm=True)
                    reason = "A is wide, and factors give the solution of least norm"
                    yield Plan(method, iteration, reason, _SOLVES, 0.0, self._pass + solving)

    def _svd_cost(self) -> float:
        """Three passes to copy and scale, and the multiplications of Golub and Van Loan's count."""
        k, size = min(self._B.height, len(self._B.D)), self._B.height * len(self._B.D)
        return size * (_EXAMINING + 3 * k * _SVD) + 8 * k**3 * _SVD

    def _svd(self, reason: str) -> Offer:
        B = self._B
        k, size = min(B.height, len(B.D)), B.height * len(B.D)
        yield Estimate(self._svd_cost())
        with suppress(SetUpFailed):
            if self._fits(3 * size + 6 * k * k):  # A, its copy, U, and LAPACK's workspace
                yield _dense_plan("svd", lapack.svd(B), reason, 2 * self._pass)

    def _dense_cholesky(self) -> Offer:
        n = len(self._B.D)
        multiplications, copying = (
            self.entries * n / 2 + n**3 / 6,
            (_DENSE_NORMAL_COPIES + 1) * n * n,
        )
        yield Estimate(multiplications * _BLAS + copying)
        with suppress(SetUpFailed):
            if self._fits(_DENSE_NORMAL_COPIES * n * n):
                yield _dense_plan("cholesky", lapack.cholesky(self._B), "A is dense", self._pass)

    def _normal_equations(self) -> Offer:
        yield Estimate(_SET_UP + _SPARSE * _EXAMINING * self._pass)
        normal = self.normal
        yield Estimate(_SET_UP + _SPARSE * (normal.multiplications + _EXAMINING * self._pass))
        entries = normal.most_entries
        if not (entries < _MOST_NORMAL_ENTRIES and self._fits(_NORMAL_COPIES * entries)):
            return
        size = normal.matrix.nnz + _EXAMINING * len(self._B.D)
        if normal.is_laplacian:
            yield Estimate(_SET_UP + _MULTIGRID * size)
            with suppress(SetUpFailed):
                inverse, entries = normal.multigrid()
                cycles = Iteration("amg", partial(cgls, inverse=inverse))
                reason, cost = (
                    "the normal matrix is a Laplacian",
                    2 * self._pass + _CYCLES * entries,
                )
                yield Plan("cgls", cycles, reason, _SOLVES, 0.0, cost)
                yield Estimate(_SET_UP + _MULTIGRID * size)
        with suppress(SetUpFailed):
            solving = yield from _factor_estimates(solver := normal.solver())
            factors = Iteration("cholesky", partial(cgls, inverse=sparse.normal_inverse(solver)))
            reason = "factors of the normal matrix cost less than iterating"
            yield Plan("cgls", factors, reason, _SOLVES, 0.0, 2 * self._pass + solving)

    def _augmented_system(self) -> Offer:
        yield Estimate(_SET_UP + _SPARSE * _AUGMENTING * self._pass)
        with suppress(SetUpFailed):
            if self._fits(_AUGMENTED_COPIES * self._pass):
                solving = yield from _factor_estimates(solver := sparse.augmented_solver(self._B))
                steps = partial(refine, correction=sparse.augmented_correction(solver))
                reason = "the normal matrix is too ill conditioned, or too full"
                cost = self._pass + _SUBSTITUTIONS * solving
                yield Plan("augmented", Iteration("none", steps), reason, _SOLVES, 0.0, cost)

    def _fits(self, numbers: float) -> bool:
        return memory.fits(numbers * self._B.A.dtype.itemsize)


def _dense_plan(method: str, correction: Correction, reason: str, cost: float) -> Plan[Iteration]:
    steps = partial(refine, correction=correction)
    iteration = Iteration("none", steps, is_stable=True, has_least_norm=True)
    return Plan(method, iteration, reason, _SOLVES, 0.0, cost)


def _factor_estimates(solver: DirectSolver) -> Generator[Estimate, None, float]:
    """Yield the forecast cost of the factors, then the exact one; return that of a solve."""
    yield Estimate(direct_costs.forecast(solver).of(_SOLVES))
    exact = direct_costs.exact(solver)
    yield Estimate(exact.of(_SOLVES))
    return exact.solve
