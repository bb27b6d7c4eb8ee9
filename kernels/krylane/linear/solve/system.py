"""What `solve` does, split at the point where b is first needed."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.core.driver import Driver, Hooks
from krylane.core.interruptions import Interrupted, SetUpFailed, observed_by
from krylane.direct import determinant, inversion, schur
from krylane.errors import InputError
from krylane.inputs.checks import as_array, as_columns, as_indices, copy_of_csr, same_pattern
from krylane.linear.columns import Columns
from krylane.linear.solve import structured_determinant
from krylane.linear.solve.block import solve_block
from krylane.linear.solve.block_krylov import WIDEST_BLOCK, BlockSearch
from krylane.linear.solve.search import Search
from krylane.linear.solve.set_up import SetUp
from krylane.linear.solve.structure import planned_form
from krylane.linear.solve.transpose import transposed_set_up
from krylane.linear.solve.update import inherit
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.structured import Structured
from krylane.operators.wrapped import as_operator
from krylane.options import Options, checked_trans
from krylane.preconditioners.base import Preconditioner
from krylane.preconditioners.inverse import Inverse
from krylane.registry import KRYLOV_METHODS
from krylane.result import Result
from krylane.runtime import threads
from krylane.runtime.slices import pause


class PreparedSystem:
    """A checked matrix with its set-up. Not for concurrent use."""

    def __init__(
        self, A: Any, options: Options, *, copy: bool = False, strict: bool = True
    ) -> None:
        """With `copy`, later changes to the caller's matrix do not reach this one.

        Unless it is `strict`, the norm of the residual is all that a solve must reach.
        """
        self._created = time.perf_counter()
        self.options, self._copy, self._strict = options, copy, strict
        with _computing(options):
            operator = planned_form(as_operator("A", A), options)
            if operator.shape[0] != operator.shape[1]:
                raise InputError(f"A has shape {operator.shape}, which is not square; use lstsq")
            self.shape = operator.shape
            if copy and options.approximation is not None:
                P = _copied(as_operator("approximation", options.approximation))
                self.options = options = replace(
                    options, approximation=P.matrix if isinstance(P, Csr) else options.approximation
                )
            self.state = SetUp(_copied(operator) if copy else operator, options)
        self.space = self.state.matrix.original.space
        self._transposed: SetUp | None = None

    @property
    def nbytes(self) -> int:
        """The memory that the matrix and the set-up hold."""
        return self.state.nbytes

    def set_up(self, hooks: Hooks | None = None) -> None:
        """Build the first plan's preconditioner now. If that ends early, a solve takes it up."""
        driver = Driver(self.options, hooks or Hooks(), self.space)
        with _computing(self.options), suppress(SetUpFailed, Interrupted), observed_by(driver):
            plan = self.state.planner.first()
            if self.state.matrix.original.global_size and not self.state.refusal(plan):
                self.state.preconditioner(plan)

    def update(self, A: Any, hooks: Hooks | None = None) -> None:
        """Take a new matrix of the same shape, reusing the set-up if its pattern is the same."""
        with _computing(self.options):
            new, old = planned_form(as_operator("A", A), self.options), self.state.matrix.A
            if new.shape != self.shape:
                raise InputError(f"A has shape {new.shape}, but was {self.shape} until now")
            if (
                isinstance(new, Csr)
                and isinstance(old, Csr)
                and same_pattern(new.matrix, old.matrix)
            ):
                new = old.with_values(new.data.copy() if self._copy else new.data)
            elif self._copy:
                new = _copied(new)
            near = None if self.options.approximation is None else self.state.near
            state = SetUp(new, self.options, near)
            self._transposed = None
            inherit(state, self.state)
            self.state = state
        self.set_up(hooks)

    def solve_once(self, b: Any, hooks: Hooks) -> Result:
        """Solve with the set-up's options, counting time from when A was given."""
        b = as_array("b", b)
        self.state.near.is_used_once = b.size <= self.shape[0]
        return self.solve(b, self.options, hooks, self._created)

    def solve(
        self, b: Any, options: Options, hooks: Hooks, started: float | None = None, trans: str = "N"
    ) -> Result:
        """Solve with A, Aᵀ or Aᴴ, for b or its columns. Only the per-solve options may differ."""
        started = time.perf_counter() if started is None else started
        B = as_columns("b", b, self.shape[0])
        with _computing(options):
            state, conjugate = self._state_for(trans)
            if conjugate:
                x0 = None if options.x0 is None else as_array("x0", options.x0).conj()
                B, options = B.conj(), replace(options, x0=x0)
            result = self._solve(state, B, np.ndim(b) == 1, options, hooks, started)
        if conjugate:
            np.conjugate(result.x, out=result.x)
        return result

    def preconditioner(self) -> Operator | None:
        """Return the plan's preconditioner as a fixed linear map. May raise SetUpFailed."""
        with _computing(self.options):
            return self.state.linear_preconditioner()

    def precondition(self, r: Any, trans: str = "N", hooks: Hooks | None = None) -> np.ndarray:
        """Apply that of A, Aᵀ or Aᴴ to a vector or to columns."""
        R = as_columns("r", r, self.shape[0])
        try:
            with _computing(self.options), observed_by(Driver(Options(), hooks or Hooks())):
                state, conjugate = self._state_for(trans)
                R = (R.conj() if conjugate else R).astype(np.result_type(R, state.dtype))
                M = state.linear_preconditioner() if len(R) else None
                if M:
                    M.apply_block(R.copy(), R)
        except SetUpFailed as failure:
            raise InputError(f"no preconditioner can be built. {failure.stop.message}") from None
        return (R.conj() if conjugate else R).reshape(np.shape(r))

    def slogdet(self, hooks: Hooks | None = None) -> tuple[Any, float]:
        return self._from_factors("slogdet", hooks)

    def inertia(self, hooks: Hooks | None = None) -> tuple[int, int, int]:
        if not self.state.matrix.original.symmetric:
            raise InputError("inertia needs a symmetric or Hermitian A, whose eigenvalues are real")
        return self._from_factors("inertia", hooks)

    def schur_complement(self, indices: Any, hooks: Hooks | None = None) -> np.ndarray:
        checked = as_indices("indices", indices, self.shape[0])
        with self._factorising("schur_complement", hooks, bool(self.state.entries)):
            return schur.schur_complement(self.state.exact_direct().A, checked)

    def selected_inverse(self, hooks: Hooks | None = None) -> Any:
        with self._factorising("selected_inverse", hooks, bool(self.state.entries)):
            return inversion.selected_inverse(self.state.exact_direct())

    def inverse_factor(self, v: Any, trans: str = "N", hooks: Hooks | None = None) -> np.ndarray:
        """Apply R, or with `trans` "H" its adjoint, to a vector or to columns."""
        V = as_columns("v", v, self.shape[0])
        with self._factorising("inverse_factor", hooks, bool(self.state.entries)):
            product = inversion.inverse_factor(self.state.exact_direct(), V, adjoint=trans == "H")
        return product.reshape(np.shape(v))

    def _state_for(self, trans: str) -> tuple[SetUp, bool]:
        """Return the set-up, and whether vectors are to be conjugated: Aᴴx = b is Aᵀx̄ = b̄."""
        if checked_trans(trans) == "N":
            return self.state, False
        self._transposed = self._transposed or transposed_set_up(self.state, self.options)
        return self._transposed, trans == "H" and self.state.dtype.kind == "c"

    def _from_factors(self, name: str, hooks: Hooks | None) -> Any:
        state = self.state
        is_possible = bool(state.entries) or isinstance(state.matrix.A, Structured)
        with self._factorising(name, hooks, is_possible):
            if state.entries:
                return getattr(determinant, name)(state.exact_direct())
            return getattr(structured_determinant, name)(state.matrix.A)

    @contextmanager
    def _factorising(self, name: str, hooks: Hooks | None, is_possible: bool) -> Iterator[None]:
        if not is_possible:
            raise InputError(f"{name} needs the entries of A, not an operator")
        try:
            with _computing(self.options), observed_by(Driver(Options(), hooks or Hooks())):
                yield
        except SetUpFailed as failure:
            raise MemoryError(failure.stop.message) from None

    def _solve(
        self,
        state: SetUp,
        B: np.ndarray,
        is_vector: bool,
        options: Options,
        hooks: Hooks,
        started: float,
    ) -> Result:
        columns = Columns(B, options.x0, len(B), hooks, state.dtype)

        def alone(k: int) -> Result:
            b, x0, its_hooks = columns.column(k)
            state.planner.coming = B.shape[1] - k
            driver = Driver(options, its_hooks, self.space, started)
            return Search(state, b, x0, driver, strict=self._strict).result()

        if is_vector:
            return alone(0)
        # A block has no iterations for a callback or a start to act on.
        is_plain = options.x0 is None and hooks.callback is None and options.max_iterations != 0
        if B.shape[1] > 1 and len(B) and is_plain and state.matrix.original.assembled:
            driver = Driver(options, hooks, self.space, started)
            with suppress(SetUpFailed, Interrupted), observed_by(driver):
                pause("substitution", 0.0)
                state.planner.coming = B.shape[1]
                plan = state.planner.first()
                if KRYLOV_METHODS[plan.method].factorises and isinstance(
                    M := state.preconditioner(plan), Inverse
                ):
                    X, solved = solve_block(state.matrix, plan, M, columns.whole(), driver)
                    state.planner.succeeded(plan, 1)
                    for k in (k for k, result in enumerate(solved) if result is None):
                        X[:, k] = (result := alone(k)).x
                        solved[k] = replace(result, x=X[:, k])
                    return columns.joined([result for result in solved if result], X)
        if B.shape[1] > 1 and len(B) and is_plain and state.box:
            results, quiet = list[Result](), replace(hooks, checkpoint=None)
            for first in range(0, B.shape[1], WIDEST_BLOCK):
                block = np.ascontiguousarray(columns.whole()[:, first : first + WIDEST_BLOCK])
                search = BlockSearch(state, block, Driver(options, quiet, started=started))
                results += [each or alone(k) for k, each in enumerate(search.results(), first)]
            return columns.joined(results)
        return columns.joined([alone(k) for k in range(B.shape[1])])

    def describe(self) -> str:
        plan, A, M = (
            self.state.planner.proven or self.state.planner.first(),
            self.state.matrix.original,
            self.state.M,
        )
        kind = f"{A.entries:,} entries" if isinstance(A, MatrixProperties) else "matrix-free"
        lines = [
            f"Solver for {A.global_size:,} unknowns, {kind}",
            f"method {plan.method}, preconditioner {plan.preconditioner} ({plan.reason})",
            *(M.describe() if isinstance(M, Preconditioner) else []),
            f"memory {self.nbytes / 1e6:.3g} MB, the matrix included",
        ]
        return "\n  ".join(lines)


@contextmanager
def _computing(options: Options) -> Iterator[None]:
    """Overflow and NaN end up in a status, so NumPy need not warn of them."""
    with threads.limited_to(options.threads), np.errstate(all="ignore"):
        yield


def _copied(A: Operator) -> Operator:
    return Csr(copy_of_csr(A.matrix)) if isinstance(A, Csr) else A
