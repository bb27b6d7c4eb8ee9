"""The multigrid cycle, as a preconditioner."""

import math
from typing import Any

import numpy as np

from krylane.core.space import LOCAL, Space, Vector, power_of_two
from krylane.jit.multigrid import cycle
from krylane.preconditioners.base import Preconditioner
from krylane.preconditioners.multigrid.blocks import NO_INDICES
from krylane.preconditioners.multigrid.coarsest import SolvedLevel
from krylane.preconditioners.multigrid.level import DenseLevel, Level
from krylane.runtime import threads

#: A level of at most this many unknowns is inverted.
DENSE = 200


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
        if not 1e-20 < self.space.total(square) < 1e8:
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
        beta = inner / new_energy if new_energy > 1e-5 * abs(energy.real) else 0.0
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
