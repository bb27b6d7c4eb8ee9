"""One level of a hierarchy: its smoother, and the way down and back up."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from krylane.jit.multigrid import cycle, splitting
from krylane.preconditioners.multigrid.blocks import Blocks, Transfer, size_of
from krylane.runtime import threads

#: A shift leaves at least this share of a diagonal entry, so that the level stays definite.
_LEAST_DIAGONAL = 0.8
#: Stable sweeps leave a few times a random residual at most; unstable ones grow exponentially.
_MOST_GROWTH = 10.0
#: The share of what a row lacks of diagonal dominance that damped sweeps add to its diagonal.
_DAMPING = 0.7
_GHOST_PLACES = np.array([splitting.TOGETHER, splitting.LATER, splitting.EARLIER], np.int32)


class Colours(NamedTuple):
    """Groups of rows that are swept one after the other. All ranks have equally many."""

    #: For each group, the bounds of its threads' ranges.
    bounds: list[list[int]]
    #: The group of each ghost, at its owner.
    ghosts: np.ndarray


class _Range(NamedTuple):
    """One thread's rows, split as `splitting.split` describes."""

    start: int
    stop: int
    lower: tuple[np.ndarray, ...]
    upper: tuple[np.ndarray, ...]
    outside: tuple[np.ndarray, ...]
    inverses: np.ndarray


class Level:
    """Gauss–Seidel within each thread's rows: forward on the way down, backward on the way up.

    `b` takes the right-hand side and, after the backward sweep, holds the answer.
    """

    def __init__(
        self,
        A: Blocks,
        dtype: Any,
        scale: float,
        noise: np.ndarray,
        symmetric: bool,
        colours: Colours | None = None,
        *,
        damped: bool = False,
    ) -> None:
        """Store scale · A as `dtype`. Pivots under their `noise` belong to null vectors.

        The sweeps of a nonsymmetric level are damped if they prove unstable, or if `damped` is set.
        """
        self.unknowns, self.entries, self.block_size = A.unknowns, A.entries, A.size
        self.halo = A.halo
        groups, ghosts = colours or Colours([A.bounds], np.zeros(len(A.halo.ghosts), int))
        ends = np.cumsum([0, *(len(bounds) - 1 for bounds in groups)])
        self._colours = [slice(*pair) for pair in pairwise(ends)]
        self._spans = [
            (*pair, bounds[0], bounds[-1], _GHOST_PLACES[np.sign(ghosts - colour)])
            for colour, bounds in enumerate(groups)
            for pair in pairwise(bounds)
        ]
        self._symmetric, self._always_damped = symmetric, damped
        self._size, self._bounds = size_of(A.size), [0, *(span[1] for span in self._spans)]
        self._with_ghosts, self.x = np.empty((2, A.nodes * A.size), dtype)
        self.b = self._with_ghosts[: A.halo.own * A.size]
        self._transfers: tuple[Transfer, ...] = ()
        self._unshifted: np.ndarray | None = None
        area = A.size**2
        counts = self._run(
            splitting.count_parts, [(*span, A.indptr, A.indices) for span in self._spans]
        )

        def part(rows: int, count: int) -> tuple[np.ndarray, ...]:
            indices = (np.empty(length, np.uint32) for length in (rows, count + 1))
            return *indices, np.empty((count + 1) * area, dtype)

        self._room = [
            _Range(
                start,
                stop,
                part(stop - start + 1, below),
                part(stop - start + 1, above),
                part(outside + stop - start, outside + stop - start),
                np.empty((stop - start) * area, dtype),
            )
            for (start, stop), (below, above, outside) in zip(
                pairwise(self._bounds), counts, strict=True
            )
        ]
        self.fill(A, scale, noise)

    def fill(self, A: Blocks, scale: float, noise: np.ndarray) -> None:
        """Take the values of a matrix with the pattern that this level was made for."""
        lacks_dominance = self._split(A, scale, noise, _DAMPING * self._always_damped)
        self.is_damped = lacks_dominance and (self._always_damped or not self._is_stable())
        if self.is_damped and not self._always_damped:
            self._split(A, scale, noise, _DAMPING)

    def _split(self, A: Blocks, scale: float, noise: np.ndarray, damping: float) -> bool:
        """Return whether it is scalar and nonsymmetric, with a diagonal that does not dominate."""
        given = (A.arrays, self._size, scale, self._symmetric, damping, noise)
        calls = [
            (*span[:2], span[2:], *given, r[2:])
            for span, r in zip(self._spans, self._room, strict=True)
        ]
        counts, weak_rows = zip(*self._run(splitting.split, calls), strict=True)
        lengths = (np.array([1, 1, A.size**2]) * count for count in counts)
        self._ranges = [
            r._replace(outside=tuple(a[:n] for a, n in zip(r.outside, used, strict=True)))
            for r, used in zip(self._room, lengths, strict=True)
        ]
        return not self._symmetric and self.halo.space.total(sum(weak_rows)) > 0

    def _is_stable(self) -> bool:
        """Try a scalar level's sweeps on a random residual.

        It is measured against the diagonal, which undoes a scaling of the rows, and then plainly,
        which is blind to one of the columns.
        """
        space, inverses = self.halo.space, np.concatenate([r.inverses for r in self._ranges])
        noise = np.random.default_rng(space.rank).uniform(-1, 1, len(inverses)) * (inverses != 0)
        for weights in (np.where(inverses != 0, inverses, 1), 1):
            with np.errstate(all="ignore"):
                self.b[:] = noise / weights
                image = self.b.copy()
                self.sweep_forward()
                self.sweep_backward()
                self.product(image)
                if space.norm(image * weights - noise) <= _MOST_GROWTH * space.norm(noise):
                    return True
        return False

    def shift(self, amounts: np.ndarray) -> None:
        """Make a scalar level's diagonal that of its matrix plus `amounts`."""
        if self._unshifted is None:
            self._unshifted = np.concatenate([r.inverses for r in self._ranges])
        inverses = self._unshifted / np.maximum(1 + amounts * self._unshifted, _LEAST_DIAGONAL)
        for r in self._ranges:
            r.inverses[:] = inverses[r.start : r.stop]

    def connect(self, P: Transfer, Q: Transfer, *, gathers: bool = False) -> None:
        """Set the prolongator P and restriction Qᵀ. If it `gathers`, the next level is whole."""
        self.P, self.Q, self._gathers = P, Q, gathers
        self._coarse = np.empty(P.coarse_nodes * P.coarse_size * P.halo.is_split, self.b.dtype)
        self._transfers = (P,) if Q is P else (P, Q)
        self._reach = self.Q.reach(self._bounds)
        self._shares = [
            np.empty((end - first) * P.coarse_size, self.b.dtype) for first, end in self._reach[1:]
        ]

    @property
    def nbytes(self) -> int:
        arrays = [a for r in self._ranges for a in (*r.lower, *r.upper, *r.outside, r.inverses)]
        arrays += [self.b, self.x]
        return sum(a.nbytes for a in arrays) + sum(each.nbytes for each in self._transfers)

    def sweep_forward(self) -> None:
        calls = [(*r[:2], r.lower, r.inverses, self._size, self.b, self.x) for r in self._ranges]
        for colour in self._colours:
            threads.run_each(cycle.sweep_forward, calls[colour])
            self.halo.fetch(self.x)

    def restrict_residual(self, out: np.ndarray) -> None:
        Q, C, coarse = self.Q, self.Q.coarse_size, self._coarse if self.halo.is_split else out
        given = (self._size, self.x, Q.arrays, size_of(Q.width), size_of(C))
        # The first thread fills the whole coarse vector, and the others their own shares of it.
        targets = [(0, coarse), *zip((r[0] for r in self._reach[1:]), self._shares, strict=True)]
        calls = [
            (*r[:2], r.upper, r.outside, *given, *target)
            for r, target in zip(self._ranges, targets, strict=True)
        ]
        self._run(cycle.restrict_residual, calls)
        for first, share in targets[1:]:
            coarse[first * C : first * C + len(share)] += share
        if coarse is not out:
            own = Q.halo.add_back(coarse)
            out[:] = Q.halo.gathered(own.reshape(-1, C)).ravel() if self._gathers else own

    def prolong(self, correction: np.ndarray) -> None:
        P = self.P
        if self.halo.is_split:
            first, own = (n * P.coarse_size for n in (self._gathers * P.halo.first, P.halo.own))
            self._coarse[:own] = correction[first : first + own]
            correction = P.halo.fetch(self._coarse)
        sizes = (size_of(P.width), self._size, size_of(P.coarse_size))
        self._run(
            cycle.prolong, [(*r[:2], P.arrays, *sizes, correction, self.x) for r in self._ranges]
        )
        self.halo.fetch(self.x)

    def sweep_backward(self) -> None:
        calls = [(*r, self._size, self.x, self._with_ghosts) for r in self._ranges]
        for colour in reversed(self._colours):
            threads.run_each(cycle.sweep_backward, calls[colour])
            if colour.start:
                self.halo.fetch(self._with_ghosts)

    def product(self, rhs: np.ndarray) -> None:
        """Replace `rhs`, for which a cycle has just run, by A times the answer. Spoils x."""
        own = self.x[: len(self.b)]
        np.subtract(self.b, own, out=own)
        given = (self._size, self.halo.fetch(self.x), rhs)
        calls = [(*r[:2], r.lower, r.outside, *given) for r in self._ranges]
        self._run(cycle.product_after_sweep, calls)

    def _run(self, kernel: Any, calls: list[Any]) -> list[Any]:
        return [
            each for colour in self._colours for each in threads.run_each(kernel, calls[colour])
        ]


class DenseLevel:
    """A last level that is small enough to invert."""

    def __init__(self, A: Blocks, dtype: Any, scale: float, noise: np.ndarray) -> None:
        self.unknowns, self.entries, self.block_size = A.unknowns, A.entries, A.size
        self.b, self._matrix = np.empty(A.unknowns, dtype), scale * A.dense()
        # A null vector's pivot gathers the rounding errors of all its unknowns.
        self._noise, self.nbytes = scale * noise * len(noise), 2 * self._matrix.nbytes
        self.shift(np.zeros(A.unknowns))

    def shift(self, amounts: np.ndarray) -> None:
        """Invert the matrix with `amounts` added to its diagonal."""
        least = (_LEAST_DIAGONAL - 1) * np.abs(self._matrix.diagonal())
        self._inverse = self._matrix + np.diag(np.maximum(amounts, least))
        # Not by LAPACK, whose threads would go on spinning beside ours.
        splitting.invert_dense(self._inverse, self._noise)

    def solve(self) -> None:
        self.b[:] = np.einsum("ij,j->i", self._inverse, self.b)
