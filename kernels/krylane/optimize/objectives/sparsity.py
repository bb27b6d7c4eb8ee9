"""Where a Jacobian may have entries, and so which unknowns can be stepped together."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.core.space import Vector
from krylane.errors import InputError
from krylane.inputs.checks import as_csr
from krylane.jit.optimize.colouring import colour_columns


class Pattern:
    """A full Jacobian. Its entries are held as a matrix."""

    is_sparse = False

    def changes(
        self, function: Callable[[Vector], Any], x: Vector, moved: Vector, value: Vector
    ) -> np.ndarray:
        """Return the change in the values as each unknown alone goes to its place in `moved`."""
        out = np.zeros((len(x), len(value)))
        for j in np.flatnonzero(moved != x):
            point = x.copy()
            point[j] = moved[j]
            out[j] = function(point) - value
        return out.T

    def spread(self, by_column: Vector) -> Vector:
        """Give each entry its column's value, in a form that broadcasts."""
        return by_column

    def peaks(self, entries: np.ndarray) -> Vector:
        """Return the largest magnitude in each column."""
        return np.abs(entries).max(axis=0, initial=0.0)

    def matrix(self, entries: np.ndarray) -> Any:
        return entries


class SparsePattern(Pattern):
    """Columns that share no row take one evaluation together (Curtis, Powell and Reid, 1974)."""

    is_sparse = True

    def __init__(self, given: Any, n: int) -> None:
        rows = as_csr("jac_sparsity", given).copy() != 0
        if rows.shape[1] != n:
            raise InputError(f"jac_sparsity has {rows.shape[1]} columns, but x0 has {n} entries")
        self._columns = columns = rows.tocsc()
        self._owners = np.repeat(np.arange(n), np.diff(columns.indptr))
        colours = colour_columns(columns.indptr, columns.indices, rows.indptr, rows.indices)
        self._groups = list(
            zip(_members(colours, colours), _members(colours[self._owners], colours), strict=True)
        )

    def changes(
        self, function: Callable[[Vector], Any], x: Vector, moved: Vector, value: Vector
    ) -> np.ndarray:
        if len(value) != (m := self._columns.shape[0]):
            raise InputError(f"jac_sparsity has {m} rows, but fun returns {len(value)} values")
        out = np.zeros(len(self._owners))
        for unknowns, entries in self._groups:
            if (moved[unknowns] != x[unknowns]).any():
                point = x.copy()
                point[unknowns] = moved[unknowns]
                out[entries] = (function(point) - value)[self._columns.indices[entries]]
        return out

    def spread(self, by_column: Vector) -> Vector:
        return by_column[self._owners]

    def peaks(self, entries: np.ndarray) -> Vector:
        np.maximum.at(out := np.zeros(self._columns.shape[1]), self._owners, np.abs(entries))
        return out

    def matrix(self, entries: np.ndarray) -> Any:
        columns = self._columns
        return sp.csc_array((entries, columns.indices, columns.indptr), columns.shape)


def _members(labels: np.ndarray, colours: np.ndarray) -> list[np.ndarray]:
    """Return the places of each colour among the labels."""
    counts = np.bincount(labels, minlength=colours.max(initial=0) + 1)
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(counts)[:-1])
