"""Several right-hand sides: taking them one by one, and joining their Results."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from krylane.core.driver import Hooks
from krylane.core.space import Vector
from krylane.errors import InputError
from krylane.inputs.checks import as_columns, asks_to_stop
from krylane.result import Progress, Result


class Columns:
    """Yields b, x0 and hooks for each column. A callback that stops one stops those after it."""

    def __init__(self, b: np.ndarray, x0: Any, unknowns: int, hooks: Hooks, *dtypes: Any) -> None:
        self._b, self._hooks, self._stopped = b, hooks, False
        self._x0 = None if x0 is None else as_columns("x0", x0, unknowns)
        if not b.shape[1]:
            raise InputError("b has no columns")
        if self._x0 is not None and self._x0.shape[1] not in (1, b.shape[1]):
            raise InputError(f"x0 has {self._x0.shape[1]} columns, but b has {b.shape[1]}")
        self._dtype = np.result_type(b, b if self._x0 is None else self._x0, *dtypes)

    def __iter__(self) -> Iterator[tuple[Vector, Vector | None, Hooks]]:
        return map(self.column, range(self._b.shape[1]))

    def column(self, k: int) -> tuple[Vector, Vector | None, Hooks]:
        x0 = None if self._x0 is None else self._x0[:, k % self._x0.shape[1]]
        return np.ascontiguousarray(self._b[:, k], self._dtype), x0, self._hooks_for(k)

    def whole(self) -> np.ndarray:
        return self._b.astype(self._dtype, copy=False)

    def _hooks_for(self, column: int) -> Hooks:
        if self._b.shape[1] == 1:
            return self._hooks
        callback = self._hooks.callback

        def tell(progress: Progress) -> bool:
            assert callback is not None
            self._stopped |= asks_to_stop(callback(replace(progress, column=column)))
            return self._stopped

        return replace(self._hooks, callback=tell if callback else None, checkpoint=None)

    @staticmethod
    def joined(results: list[Result], X: np.ndarray | None = None) -> Result:
        """Join the columns' Results. If X is given, their x already are its columns."""
        if X is None:
            X = np.stack([result.x for result in results], axis=1)
            results = [replace(result, x=X[:, k]) for k, result in enumerate(results)]
        worst = max(results, key=lambda result: (not result.converged, result.iterations))
        solving, total = (
            sum(r.timings["solve"] for r in results),
            max(r.timings["total"] for r in results),
        )
        where = f"Column {results.index(worst)} of {len(results)}: " if len(results) > 1 else ""
        return replace(
            worst,
            x=X,
            message=worst.message if worst.converged else where + worst.message,
            timings={"setup": total - solving, "solve": solving, "total": total},
            columns=tuple(results),
        )
