"""What `solve` does, split at the point where b is first needed."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from krylane import threads
from krylane.checks import as_columns, copy_of_csr, same_pattern
from krylane.driver import Driver, Hooks
from krylane.errors import InputError
from krylane.linear.columns import Columns
from krylane.linear.fallback import Fallback
from krylane.linear.set_up import SetUp
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.wrapped import as_operator
from krylane.options import Options
from krylane.preconditioners.base import Preconditioner, SetUpFailed
from krylane.result import Result
from krylane.space import LOCAL, Space


class PreparedSystem:
    """A checked matrix with its set-up. Not for concurrent use."""

    space: Space = LOCAL
    set_up_type = SetUp

    def __init__(self, A: Any, options: Options, *, copy: bool = False) -> None:
        """With `copy`, later changes to the caller's matrix do not reach this one."""
        self._created = time.perf_counter()
        self.options, self._copy = options, copy
        with _computing(options):
            operator = as_operator("A", A)
            if operator.shape[0] != operator.shape[1]:
                raise InputError(f"A has shape {operator.shape}, which is not square; use lstsq")
            self.shape = operator.shape
            self.state = self.set_up_type(_copied(operator) if copy else operator, options)

    @property
    def nbytes(self) -> int:
        """The memory that the matrix and the set-up hold."""
        return self.state.nbytes

    def set_up(self) -> None:
        """Build the first plan's preconditioner now. If that fails, each solve will report it."""
        with _computing(self.options), suppress(SetUpFailed):
            plan = self.state.first_plan()
            if self.shape[0] and not self.state.refusal(plan):
                self.state.preconditioner(plan)

    def update(self, A: Any) -> None:
        """Take a new matrix of the same shape, reusing the set-up if its pattern is the same."""
        with _computing(self.options):
            new, old = as_operator("A", A), self.state.matrix.A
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
            state = self.set_up_type(new, self.options)
            state.inherit(self.state)
            self.state = state
        self.set_up()

    def solve_once(self, b: Any, hooks: Hooks) -> Result:
        """Solve with the set-up's options, counting time from when A was given."""
        return self.solve(b, self.options, hooks, self._created)

    def solve(self, b: Any, options: Options, hooks: Hooks, started: float | None = None) -> Result:
        """Solve for b, or for each of its columns. Only the per-solve options may differ."""
        started = time.perf_counter() if started is None else started
        state, n = self.state, self.shape[0]
        operators = (
            state.matrix.A,
            state.user,
            state.nullspace.basis if state.nullspace else None,
        )
        dtypes = (each.dtype for each in operators if each is not None)
        columns = Columns(as_columns("b", b, n), options.x0, n, hooks, *dtypes)
        with _computing(options):
            results = [
                Fallback(
                    state, column, x0, Driver(options, its_hooks, self.space, started)
                ).result()
                for column, x0, its_hooks in columns
            ]
        return results[0] if np.ndim(b) == 1 else columns.joined(results)

    def describe(self) -> str:
        plan, A, M = self.state.first_plan(), self.state.matrix.A, self.state.M
        kind = f"{len(A.data):,} entries" if isinstance(A, Csr) else "matrix-free"
        lines = [
            f"Solver for {self.shape[0]:,} unknowns, {kind}",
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
