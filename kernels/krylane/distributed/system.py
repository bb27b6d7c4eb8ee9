"""A linear system across ranks: its rows are shared out anew, and then solved as in one process."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from krylane.core.driver import Hooks
from krylane.distributed.agreement import agree, agreed_columns, own_rows
from krylane.distributed.partitioning import owners_of_rows
from krylane.distributed.ranks import Ranks
from krylane.distributed.redistribution import Redistribution
from krylane.errors import InputError
from krylane.inputs.checks import as_array, as_columns
from krylane.linear.solve.system import PreparedSystem
from krylane.operators.csr import Csr
from krylane.options import Options
from krylane.preconditioners.hints import Hints
from krylane.registry import KRYLOV_METHODS, PRECONDITIONERS
from krylane.result import Result
from krylane.runtime import threads

#: The options of the set-up that have a row for each unknown.
_VECTORS = ("nullspace", "near_nullspace")


class DistributedSystem:
    """Takes and returns vectors in the user's numbering and split of rows."""

    def __init__(self, A: Any, options: Options, ranks: Ranks) -> None:
        _check_names(options)
        rows = own_rows("A", A, ranks)
        self._ranks, self._rows = ranks, rows.shape[0]
        if (count := int(ranks.total(self._rows))) != rows.shape[1]:
            raise InputError(
                f"the ranks hold {count} rows of A in all, but it has {rows.shape[1]} columns"
            )
        options = self._with_plain_hints(options)
        with threads.limited_to(options.threads), np.errstate(all="ignore"):
            matrix = Csr.across(ranks, ranks.starts(self._rows), *rows.arrays)
            self._move = Redistribution(ranks, owners_of_rows(matrix, options.block_size))
            matrix = self._move.matrix(matrix)
        moved = {name: self._moved(getattr(options, name)) for name in _VECTORS}
        if options.approximation is not None:
            moved["approximation"] = self._approximation(options.approximation, rows.shape)
        self.prepared = PreparedSystem(matrix, replace(options, x0=None, **moved))

    def solve(self, b: Any, options: Options, hooks: Hooks, started: float) -> Result:
        b, x0 = self._columns("b", b), self._columns("x0", options.x0)
        if save := hooks.checkpoint:
            hooks = replace(hooks, checkpoint=lambda x: save(self._move.back(x)))
        result = self.prepared.solve(
            self._moved(b), replace(options, x0=self._moved(x0)), hooks, started
        )
        x = self._move.back(result.x)
        columns = tuple(replace(each, x=x[:, k]) for k, each in enumerate(result.columns))
        return replace(result, x=x, columns=columns)

    def _approximation(self, given: Any, shape: tuple[int, int]) -> Csr:
        rows = own_rows("approximation", given, ranks := self._ranks)
        if ranks.largest(rows.shape != shape):
            raise InputError("on every rank, approximation must have the shape of its rows of A")
        return self._move.matrix(Csr.across(ranks, ranks.starts(self._rows), *rows.arrays))

    def _with_plain_hints(self, options: Options) -> Options:
        """Check them, and turn coordinates into modes, which can move with the rows."""
        vectors = {name: self._columns(name, getattr(options, name)) for name in _VECTORS}
        if options.coordinates is not None:
            axes = as_array("coordinates", options.coordinates).shape[1:]
            agree(self._ranks, "the number of columns of coordinates", math.prod(axes))
        hints = Hints.from_options(self._rows, replace(options, **vectors), self._ranks)
        vectors["near_nullspace"] = hints.modes
        return replace(options, coordinates=None, block_size=hints.block_size, **vectors)

    def _columns(self, name: str, given: Any) -> Any:
        if given is None:
            return None
        columns = agreed_columns(name, as_columns(name, given, self._rows), self._ranks)
        return columns if self._ranks.largest(np.ndim(given) == 2) else columns[:, 0]

    def _moved(self, x: np.ndarray | None) -> Any:
        return None if x is None else self._move.forward(x)


def _check_names(options: Options) -> None:
    names = ["auto", *(name for name, row in PRECONDITIONERS.items() if row.across_ranks)]
    if not (isinstance(options.preconditioner, str) and options.preconditioner in names):
        raise InputError(f"across MPI ranks, the preconditioner is one of: {', '.join(names)}")
    if (method := KRYLOV_METHODS.get(options.method)) and method.factorises:
        raise InputError(f"method {options.method!r} does not run across MPI ranks")
