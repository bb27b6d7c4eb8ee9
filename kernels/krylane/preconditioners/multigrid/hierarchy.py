"""The multigrid cycle, as a preconditioner."""

import math
from typing import Any

import numpy as np

from krylane.analysis.graph import inverse_of
from krylane.core.space import LOCAL, Space, Vector, power_of_two
from krylane.jit.multigrid import cycle
from krylane.preconditioners.base import Preconditioner
from krylane.preconditioners.multigrid.blocks import NO_INDICES
from krylane.preconditioners.multigrid.coarsest import SolvedLevel
from krylane.preconditioners.multigrid.level import DenseLevel, Level
from krylane.runtime import threads

#: A level of at most this many unknowns is inverted.
DENSE = 200
#: Single precision is used only where the diagonal spans less than this.
_SINGLE_RANGE = 1e16
#: What rounding leaves of a null vector's energy, beside that of its diagonal, by the type stored.
NOISE = {np.float32: 1e-13, np.float64: 1e-15}
#: A residual whose square lies outside this range is rescaled, so that single precision holds it.
_LEAST_SQUARE, _MOST_SQUARE = 1e-20, 1e8
#: A second Krylov direction with less of its energy outside the first is mostly rounding.
_INDEPENDENT = 1e-5


class Hierarchy(Preconditioner):
    """Levels that hold `scale` · A and its coarse forms. Not for concurrent use."""

    def __init__(self, n: int, dtype: np.dtype, space: Space = LOCAL, *, symmetric: bool) -> None:
        self.space = space
        self.shape, self.dtype, self.symmetric = (n, n), dtype, symmetric
        self.levels: list[Level | DenseLevel | SolvedLevel] = []
        #: The levels solved by two Krylov steps rather than one cycle: Notay's K-cycle (2008).
        self.accelerated: set[int] = set()
        self.scale = 1.0
        #: The unknown of A that each unknown here stands for, and back; empty if the same.
        self.order = self.position = NO_INDICES
        #: The type of the levels, and that of the prolongators, which are real whatever A is.
        self.stored: Any = dtype
        self.real: Any = np.float64

    def renumber(self, order: np.ndarray) -> None:
        self.order, self.position = order, inverse_of(order)

    def choose_storage(self, diagonal: np.ndarray, *, double: bool) -> np.ndarray:
        """Choose the types and the scale, and return the `noise` of the first level."""
        magnitudes, space = np.abs(diagonal), self.space
        high = space.largest(float(magnitudes.max(initial=0.0))) or 1.0
        low = float(magnitudes.min(initial=high)) or magnitudes[magnitudes > 0].min(initial=high)
        low = -space.largest(-low)
        self.scale = 1 / power_of_two(math.sqrt(low) * math.sqrt(high))
        self.stored = self.real = np.float64 if double or high > _SINGLE_RANGE * low else np.float32
        if self.dtype.kind == "c":
            self.stored = np.result_type(self.real, np.complex64).type
        return self.noise(magnitudes)

    def noise(self, magnitudes: np.ndarray) -> np.ndarray:
        """Return for each unknown the pivot that rounding could leave of a null vector."""
        return NOISE[self.real] * (magnitudes[self.order] if len(self.order) else magnitudes)

    @property
    def nbytes(self) -> int:  # type: ignore[override]
        return sum(level.nbytes for level in self.levels) + 2 * self.order.nbytes

    def precondition(self, r: Vector, z: Vector) -> None:
        self.apply_dot(r, z)

    def apply_dot(self, x: Vector, out: Vector) -> Any:
        if x.dtype != self.dtype:
            return super().apply_dot(x, out)
        b, unit = self.levels[0].b, 1.0
        bounds = threads.split(len(x), 2 * len(x))
        square = sum(threads.run(cycle.enter, bounds, self.order, unit, x, b))
        if not _LEAST_SQUARE < self.space.total(square) < _MOST_SQUARE:
            norm = self.space.norm(x)
            if not 0 < norm < math.inf:
                out[:] = norm
                return norm
            unit = power_of_two(norm)
            threads.run(cycle.enter, bounds, self.order, 1 / unit, x, b)
        self.cycle(0)
        return sum(threads.run(cycle.leave, bounds, self.position, unit * self.scale, b, x, out))

    def cycle(self, depth: int) -> None:
        """Replace the level's right-hand side by an approximate solution."""
        level = self.levels[depth]
        if not isinstance(level, Level):
            level.solve()
            return
        level.sweep_forward()
        if depth + 1 < len(self.levels):
            coarse = self.levels[depth + 1].b
            level.restrict_residual(coarse)
            (self._two_steps if depth + 1 in self.accelerated else self.cycle)(depth + 1)
            level.prolong(coarse)
        level.sweep_backward()

    def _two_steps(self, depth: int) -> None:
        """Two cycles, combined to minimise the energy if A is symmetric, or else the residual."""
        level = self.levels[depth]
        assert isinstance(level, Level)
        r, v, space = level.b.copy(), level.b.copy(), level.halo.space
        self.cycle(depth)
        level.product(v)
        c = level.b.copy()
        test = c if self.symmetric else v
        rho, inner = _inner_products(space, test, v, r)
        if not (rho := rho.real) > 0:
            return
        alpha = inner / rho
        r -= alpha * v
        level.b[:] = r
        self.cycle(depth)
        level.product(w := r.copy())
        d = level.b
        gamma, energy, inner = _inner_products(space, d if self.symmetric else w, v, w, r)
        new_energy = energy.real - (gamma * gamma.conjugate()).real / rho
        beta = inner / new_energy if new_energy > _INDEPENDENT * abs(energy.real) else 0.0
        d *= beta
        d += (alpha - beta * gamma.conjugate() / rho) * c

    def describe(self) -> list[str]:
        first = self.levels[0]
        lines = [f"{'level':>5} {'unknowns':>12} {'entries':>14} {'block':>5}"]
        lines += [
            f"{depth:>5} {level.unknowns:>12,} {level.entries:>14,} {level.block_size:>5}"
            for depth, level in enumerate(self.levels)
        ]
        operator = sum(level.entries for level in self.levels) / max(first.entries, 1)
        grid = sum(level.unknowns for level in self.levels) / max(first.unknowns, 1)
        precision = "single" if first.b.real.dtype == np.float32 else "double"
        summary = f"operator complexity {operator:.2f}, grid complexity {grid:.2f}"
        last = self.levels[-1]
        below = last.M.describe() if isinstance(last, SolvedLevel) else []
        return [*lines, f"{len(self.levels)} levels, {summary}, {precision} precision", *below]


def _inner_products(space: Space, x: Vector, *others: Vector) -> list[Any]:
    """Return them all for one sum across the ranks."""
    return space.total(np.array([LOCAL.dot(x, y) for y in others])).tolist()
