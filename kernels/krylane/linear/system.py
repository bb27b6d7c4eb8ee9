"""A checked matrix with its set-up, and the walk through the plans for each right-hand side."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from krylane import threads
from krylane.checks import as_columns, csr_from_arrays
from krylane.driver import LIMITS, Driver, Hooks, Stop
from krylane.errors import InputError
from krylane.linear import plans, preconditioning
from krylane.linear.columns import Columns
from krylane.linear.findings import MatrixFindings
from krylane.linear.iteration import TOO_SLOW, Iteration
from krylane.linear.nullspace import NullSpace, Projected
from krylane.linear.plans import Plan
from krylane.linear.working import Working
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.wrapped import as_operator
from krylane.options import Options
from krylane.preconditioners.base import Preconditioner, SetUpFailed
from krylane.result import Attempt, Result, Status
from krylane.space import LOCAL, Space, Vector

#: Up to this size, floating pieces are looked for in every matrix; above it, in one whose rows
#: all sum to zero, or after a plan has failed.
_ALWAYS_SEARCHED = 50_000
#: A method for symmetric matrices is not even tried on one that is less symmetric than this.
_ROUGHLY_SYMMETRIC = 1e-5


class PreparedSystem:
    """What `solve` does, split at the point where b is first needed. Not for concurrent use."""

    space: Space = LOCAL
    _working_type = Working

    def __init__(self, A: Any, options: Options, *, copy: bool = False) -> None:
        """With `copy`, later changes to the caller's matrix do not reach this one."""
        self._created = time.perf_counter()
        self.options, self._copy = options, copy
        self._built: tuple[tuple[Any, ...], Operator | None] | None = None
        #: The plan that last succeeded, with which the next solve starts.
        self._proven: Plan | None = None
        with threads.limited_to(options.threads):
            operator = as_operator("A", A)
            if operator.shape[0] != operator.shape[1]:
                raise InputError(f"A has shape {operator.shape}, which is not square; use lstsq")
            self.shape = operator.shape
            self._hints = preconditioning.Hints.checked(operator, options)
            self._take(operator)

    def set_up(self) -> None:
        """Build the first plan's preconditioner now, rather than in the first solve."""
        with threads.limited_to(self.options.threads):
            plan = next(self._plans())
            try:
                if self.shape[0] and not self._refusal(plan):
                    self._preconditioner(plan)
            except SetUpFailed:
                pass  # each solve reports it

    def update(self, A: Any) -> None:
        """Take a new matrix of the same shape, reusing the set-up if its pattern is the same."""
        with threads.limited_to(self.options.threads):
            operator, old = as_operator("A", A), self.working
            if operator.shape != self.shape:
                raise InputError(f"A has shape {operator.shape}, but was {self.shape} until now")
            if type(operator) is not type(old.A):
                self._hints = preconditioning.Hints.checked(operator, self.options)
            same = _same_pattern(operator, old.A)
            if same:
                assert isinstance(operator, Csr) and isinstance(old.A, Csr)
                operator = old.A.with_values(operator.data.copy() if self._copy else operator.data)
            self._take(operator, owned=same)
            W, M = self.working.W, self._built and self._built[1]
            self._built, built = None, self._built
            alike = old.findings.symmetric == self.working.findings.symmetric
            reusable = alike and isinstance(M, Preconditioner) and _same_pattern(W, old.W)
            self._refreshed = bool(reusable and M.refresh(W, self.working.findings.diagonal))  # type: ignore[union-attr, arg-type]
            if self._refreshed:
                self._built = built
            else:
                self._proven = None
                self.set_up()

    def solve_once(self, b: Any, hooks: Hooks) -> Result:
        """Solve with the set-up's options, counting time from when A was given."""
        return self.solve(b, self.options, hooks, self._created)

    def solve(self, b: Any, options: Options, hooks: Hooks, started: float | None = None) -> Result:
        """Solve for b, or for each of its columns. Only the per-solve options may differ."""
        started = time.perf_counter() if started is None else started
        n = self.shape[0]
        operators = (self.working.A, self._hints.user, self.nullspace and self.nullspace.basis)
        dtypes = (each.dtype for each in operators if each is not None)
        columns = Columns(as_columns("b", b, n), options.x0, n, hooks, *dtypes)
        with threads.limited_to(options.threads), np.errstate(all="ignore"):
            results = [
                self._solve_column(column, x0, Driver(options, its_hooks, self.space, started))
                for column, x0, its_hooks in columns
            ]
        return results[0] if np.ndim(b) == 1 else columns.joined(results)

    @property
    def nbytes(self) -> int:
        """The memory that the matrix and the set-up hold."""
        held = {
            id(each): each
            for each in (self.working.A, self.working.W, vars(self.working).get("fastest"))
        }
        parts = [*held.values(), self._built and self._built[1]]
        return sum(getattr(part, "nbytes", 0) for part in parts) + 16 * self.shape[0]

    def describe(self) -> str:
        plan, M = next(self._plans()), self._built and self._built[1]
        A = self.working.A
        kind = f"{len(A.data):,} entries" if isinstance(A, Csr) else "matrix-free"
        lines = [
            f"Solver for {self.shape[0]:,} unknowns, {kind}",
            f"method {plan.method}, preconditioner {plan.preconditioner} ({plan.reason})",
            *(M.describe() if isinstance(M, Preconditioner) else []),
            f"memory {self.nbytes / 1e6:.3g} MB, the matrix included",
        ]
        return "\n  ".join(lines)

    def _take(self, A: Operator, *, owned: bool = False) -> None:
        if self._copy and not owned and isinstance(A, Csr):
            arrays = (A.data, A.matrix.indices, A.matrix.indptr)
            A = Csr(csr_from_arrays(*(array.copy() for array in arrays), A.shape))  # type: ignore[call-arg, arg-type]
        with np.errstate(all="ignore"):
            # A user's preconditioner stands for the whole of A, boundary rows included.
            working = self._working_type(A, eliminate=self._hints.user is None)
            nullspace = None
            if self.options.nullspace is not None:
                columns = as_columns("nullspace", self.options.nullspace, self.shape[0])
                nullspace = NullSpace.spanned_by(columns, working.original)
            self.working, self.nullspace = working, nullspace
            self._searched, self._refreshed = nullspace is not None, False
            findings = working.findings
            if isinstance(findings, MatrixFindings) and (
                findings.size <= _ALWAYS_SEARCHED or findings.balanced_rows == findings.size
            ):
                self.search_null_space()

    def search_null_space(self) -> bool:
        """Look, once, for pieces on which constants are null vectors; say if any were found."""
        findings = self.working.findings
        if self._searched or not isinstance(findings, MatrixFindings) or not findings.balanced_rows:
            return False
        self._searched = True
        self.nullspace = NullSpace.of_pieces(findings.floating_pieces)
        return self.nullspace is not None

    def _plans(self) -> Iterator[Plan]:
        """Yield the plans in order. Those after the first are worked out only if it fails."""
        findings = self.working.findings
        first = self._proven or plans.choose(findings, self.options, first_only=True)[0]
        yield first
        if self._refreshed:  # a hierarchy made for other values gets a second chance, made afresh
            self._built, self._refreshed = None, False
            yield replace(first, reason="set up afresh for the new values")
        yield from (
            plan
            for plan in plans.choose(findings, self.options)
            if (plan.method, *_key(plan)) != (first.method, *_key(first))
        )

    def _solve_column(self, b: Vector, x0: Vector | None, driver: Driver) -> Result:
        iteration = Iteration(self.working, b, x0, driver)
        if self.nullspace and not iteration.done:
            iteration.exclude(self.nullspace)
        attempts: list[Attempt] = []
        plan, stop = self._walk(iteration, attempts)
        if iteration.inconsistency > driver.tolerance and not (stop and stop.status in LIMITS):
            stop = _inconsistent(iteration)
        return driver.finish(
            iteration.x,
            iteration.norm,
            stop,
            method=plan.method,
            preconditioner=plan.preconditioner,
            attempts=tuple(attempts),
            estimates=iteration.estimates if plan.method == "cg" else None,
        )

    def _walk(self, iteration: Iteration, attempts: list[Attempt]) -> tuple[Plan, Stop | None]:
        """Try plan after plan. Returns the one that brought x, and why the walk ended."""
        if iteration.done:
            return next(self._plans()), None
        failures: list[tuple[Plan, Stop, float]] = []
        for plan in self._plans():
            if plan.method == "cg" and any(s.status is Status.INDEFINITE for _, s, _ in failures):
                continue
            before = iteration.reducible
            stop = self._attempt(plan, iteration, attempts)
            if stop and stop.status not in LIMITS and self.search_null_space():
                assert self.nullspace is not None
                iteration.exclude(self.nullspace)
                self._built = None
                stop = self._attempt(plan, iteration, attempts)
            if stop is None or stop.status in LIMITS or stop.status is Status.ROUNDING_LIMIT:
                return plan, stop
            failures.append((plan, stop, iteration.reducible / before))
        # Nothing was quick. Go back to the slow plan that gained most, and see it through.
        if slow := [failure for failure in failures if failure[1] is TOO_SLOW]:
            plan = min(slow, key=lambda failure: failure[2])[0]
            plan = replace(plan, patience=math.inf, reason="the best of the slow plans, resumed")
            stop = self._attempt(plan, iteration, attempts)
            if stop is None or not any(s.status is Status.SINGULAR for _, s, _ in failures):
                return plan, stop
        singular = [failure for failure in failures if failure[1].status is Status.SINGULAR]
        return (singular or failures)[-1][:2]

    def _attempt(self, plan: Plan, iteration: Iteration, attempts: list[Attempt]) -> Stop | None:
        driver, first = iteration.driver, iteration.driver.iterations
        if not (stop := self._refusal(plan) or driver.limit_reached()):
            try:
                M = self._preconditioner(plan)
            except SetUpFailed as failure:
                stop = failure.stop
            else:
                if M is not None and self.nullspace and plan.preconditioner != "jacobi":
                    M = Projected(M, self.nullspace)
                stop = iteration.run(plan, M)
        if stop is None:
            self._proven = plan
        attempts.append(
            Attempt(
                method=plan.method,
                preconditioner=plan.preconditioner,
                reason=plan.reason,
                status=stop.status if stop else _verdict(iteration),
                iterations=driver.iterations - first,
                residual_norm=iteration.norm,
            )
        )
        return stop

    def _refusal(self, plan: Plan) -> Stop | None:
        findings = self.working.findings
        if plan.method in ("cg", "minres") and findings.asymmetry > _ROUGHLY_SYMMETRIC:
            kind = "Hermitian" if self.working.A.dtype.kind == "c" else "symmetric"
            advice = "Use gmres or bicgstab, or method='auto'."
            return Stop(Status.NOT_SYMMETRIC, f"A is not {kind}, as {plan.method} needs. {advice}")
        if plan.method == "cg" and not findings.usable_diagonal:
            cause = (
                "A is indefinite, since its diagonal is not of one sign, and cg needs it definite."
            )
            return Stop(Status.INDEFINITE, f"{cause} Use minres, or method='auto'.")
        return None

    def _preconditioner(self, plan: Plan) -> Operator | None:
        if self._built is None or self._built[0] != _key(plan):
            self._built = None  # free the old one first
            with np.errstate(all="ignore"):
                self._built = (_key(plan), self._build(plan))
        return self._built[1]

    def _build(self, plan: Plan) -> Operator | None:
        return preconditioning.build(plan, self.working, self._hints, self.nullspace)


def _key(plan: Plan) -> tuple[Any, ...]:
    """Plans with the same key share a set-up."""
    return plan.preconditioner, plan.strong, plan.method == "minres", plan.method == "direct"


def _same_pattern(A: Operator, B: Operator) -> bool:
    if not (isinstance(A, Csr) and isinstance(B, Csr) and A.dtype == B.dtype):
        return False
    return A.matrix.indices is B.matrix.indices or (
        np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices)
    )


def _verdict(iteration: Iteration) -> Status:
    passed = iteration.norm <= iteration.driver.tolerance
    return Status.CONVERGED if passed else Status.INCONSISTENT


def _inconsistent(iteration: Iteration) -> Stop:
    share = iteration.inconsistency / iteration.reference
    return Stop(
        Status.INCONSISTENT,
        f"A is singular, and a part of b with norm {iteration.inconsistency:.3g} ({share:.3g} of "
        "‖b‖) lies in its null space, where no x can reach it. x fits the rest; to converge, "
        "remove that part from b (for constants, its mean on each piece).",
    )
