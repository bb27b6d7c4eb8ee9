"""A stencil on a grid."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from krylane.errors import InputError
from krylane.inputs.checks import as_array
from krylane.operators.structured import Structured, Vector
from krylane.runtime import threads


@dataclass(frozen=True, eq=False)
class Stencil(Structured):
    """The same weights at each point of a grid: (A x)[i] = Σₖ weights[centre + k] x[i + k].

    `weights` has an axis of odd length for each axis of `grid`, and x lists the grid in C order.
    Points beyond the edge count as zero, or with `periodic` wrap around.
    """

    weights: Any
    grid: tuple[int, ...]
    periodic: bool = False

    def __post_init__(self) -> None:
        weights = as_array("weights", self.weights).copy()
        grid = tuple(self.grid) if np.iterable(self.grid) else (self.grid,)
        if not grid or not all(isinstance(n, Integral) and n >= 1 for n in grid):
            raise InputError(f"grid must list whole numbers of points, not {self.grid!r:.80}")
        if weights.ndim != len(grid) or not all(length % 2 for length in weights.shape):
            raise InputError(
                f"weights has shape {weights.shape}, but must have an axis of odd length for each "
                f"of the grid's {len(grid)} axes"
            )
        grid = tuple(int(n) for n in grid)
        n, periodic = math.prod(grid), bool(self.periodic)
        self._settle((n, n), weights, weights=weights, grid=grid, periodic=periodic)

    @cached_property
    def _taps(self) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and values of the weights that can reach a point."""
        offsets = np.argwhere(self.weights) - np.array(self.weights.shape) // 2
        values = self.weights[self.weights != 0]
        if self.periodic:
            return np.ascontiguousarray(np.fmod(offsets, self.grid)), values
        within = (np.abs(offsets) < self.grid).all(axis=1)
        return np.ascontiguousarray(offsets[within]), values[within]

    def apply(self, x: Vector, out: Vector) -> None:
        self._sweep(*self._taps, x, out)

    def apply_adjoint(self, y: Vector, out: Vector) -> None:
        self._sweep(-self._taps[0], self._taps[1].conj(), y, out)

    def diagonal(self) -> Vector:
        offsets, values = self._taps
        return np.full(self.shape[0], values[~offsets.any(axis=1)].sum())

    def _sweep(self, offsets: np.ndarray, values: Vector, x: Vector, out: Vector) -> None:
        from krylane.jit.operators.structured import stencil

        bounds = threads.split(len(x), len(x) * (2 + len(values) // 4))
        threads.run(stencil, bounds, np.array(self.grid), offsets, values, self.periodic, x, out)
