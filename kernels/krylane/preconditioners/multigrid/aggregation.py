"""Our own multigrid set-up: smoothed aggregation, and its reuse for new values."""

import math

import numpy as np

from krylane.analysis.properties import MatrixProperties
from krylane.operators.csr import Csr
from krylane.preconditioners.multigrid.blocks import Blocks, by_levels, galerkin_product
from krylane.preconditioners.multigrid.coarsest import (
    SolvedLevel,
    entries_beside,
    factorised,
    is_worth_ordering,
)
from krylane.preconditioners.multigrid.hierarchy import DENSE, Hierarchy
from krylane.preconditioners.multigrid.level import DenseLevel, Level
from krylane.preconditioners.multigrid.transfers import Aggregates
from krylane.registry.recipes import Multigrid
from krylane.runtime import slices

#: The most entries that a level may hold beside the one above, and all levels beside the first.
_MOST_GROWTH, _MOST_COMPLEXITY = 1.5, 3.0
#: Every rank takes a whole copy of a coarse level that has at most this share of the entries that
#: a rank has of the finest, or at most this many.
_GATHERED_SHARE, _GATHERED_ENTRIES = 0.03, 20_000
#: The entries that a small matrix's levels may hold beyond that.
_SPARE_ENTRIES = 50_000
#: A level costs about this share of the one above, for the reports of progress.
_LEVEL_SHARE = 0.4
#: How unevenly the diagonal may change before the coarse levels, and then the prolongators, are
#: made again without a trial.
_UNEVEN_FOR_LEVELS, _UNEVEN_FOR_PROLONGATORS = 4, 100
#: Coarse levels fit new values if a cycle corrects a smooth error to within this share.
_MISFIT = 0.5
#: The entries that are compared to find the factor between old and new values.
_SAMPLED_ENTRIES = 1000
#: Second visits to a level may cost this share of the finest. A nonsymmetric hierarchy
#: approximates less well, and is allowed more.
_SYMMETRIC_REVISITS, _NONSYMMETRIC_REVISITS = 0.15, 0.8
#: The Python around a visit to a level takes as long as this many entries.
_VISIT_ENTRIES = 20_000


class SmoothedAggregation(Hierarchy):
    """The set-up runs in double precision, and the levels are stored in single where that serves.

    A nonsymmetric matrix is restricted by plain sums over the aggregates, since the transpose of
    an upwind prolongator would make the coarse levels unstable.
    """

    def __init__(
        self,
        A: Csr,
        diagonal: np.ndarray,
        recipe: Multigrid,
        *,
        symmetric: bool,
        modes: np.ndarray | None = None,
        block_size: int = 1,
        reorder: bool = False,
        linear: bool = False,
        ends_early: bool = False,
    ) -> None:
        """`linear` makes the cycle one fixed linear map, for a method that is not flexible.
        `ends_early` factorises the first level on which that is cheap.
        """
        super().__init__(A.shape[0], A.dtype, A.halo.space, symmetric=symmetric)
        self._block_size, self._recipe = block_size, recipe
        self._nodes = by_levels(A, block_size) if self.space.largest(reorder) else None
        if self._nodes is not None:
            within = np.arange(block_size, dtype=np.uint32)
            self.renumber((self._nodes[:, None] * np.uint32(block_size) + within).ravel())
        noise = self.choose_storage(diagonal, double=linear or recipe.precision == "double")
        #: The scale and some entries of the matrix that the coarse levels were made from and, for
        #: a scalar problem, the second level's row sums.
        self._coarse_scale, self._sample, self._row_sums = self.scale, _sample(A), np.empty(0)
        #: For each level and unknown, what rounding could leave of a null vector's energy.
        self._noise = [noise]
        modes = self._own_modes(modes)
        self._is_scalar = modes is None and A.dtype.kind != "c"
        self._coarsen(Blocks.of(A, block_size, self._nodes), modes, ends_early)
        self.varies = not linear
        if not linear:
            self._choose_accelerated()

    def refresh(self, A: Csr, diagonal: np.ndarray) -> bool:
        """Keep as much as a trial cycle allows: the coarse levels, shifted or not, or else P."""
        first, noise = self.levels[0], self.noise(np.abs(diagonal))
        ratios, samples = noise / self._noise[0], _sample(A) / self._sample
        low, high = float(np.fmin.reduce(ratios)), float(np.fmax.reduce(ratios))
        if A.dtype.kind == "c" or isinstance(self.levels[-1], SolvedLevel):
            return False
        if not (isinstance(first, Level) and 0 < low <= high < _UNEVEN_FOR_PROLONGATORS * low):
            return False
        # Most entries are couplings, and the coarse levels are scaled to match those.
        samples = samples[(samples > 0) & (samples < math.inf)]
        factor = float(np.median(samples)) if len(samples) else high
        blocks, self.scale = (
            Blocks.of(A, self._block_size, self._nodes),
            self._coarse_scale / factor,
        )
        first.fill(blocks, self.scale, noise)
        if high < _UNEVEN_FOR_LEVELS * low:
            self._shift(np.zeros_like(self._row_sums))
            if self._fits(A):
                return True
            if len(self._row_sums):
                self._shift(self.scale * _coarse_row_sums(blocks, first) - self._row_sums)
                if self._fits(A):
                    return True
        self._noise = [noise, *(high * each for each in self._noise[1:])]
        self._coarse_scale, self._sample = self.scale, _sample(A)
        return self._recompute_coarse_levels(blocks, first)

    def _recompute_coarse_levels(self, A: Blocks, above: Level) -> bool:
        for depth, old in enumerate(self.levels[1:], 1):
            if (coarse := galerkin_product(A, above.P, above.Q, 2 * _MOST_GROWTH)) is None:
                return False
            A = coarse
            self.levels[depth] = level = self._level(A, depth)
            if depth + 1 < len(self.levels) and isinstance(old, Level) and isinstance(level, Level):
                level.connect(old.P, old.Q)
                above = level
        return True

    def _shift(self, amounts: np.ndarray) -> None:
        """Add to the second level's diagonal, and to those below what that sums to there."""
        for level in self.levels[1:] if len(amounts) else ():
            assert not isinstance(level, SolvedLevel)
            level.shift(amounts)
            if isinstance(level, Level) and level is not self.levels[-1]:
                amounts = level.Q.restricted(amounts)

    def _fits(self, A: Csr) -> bool:
        """Say whether a cycle corrects a smooth error by about the right amount."""
        r = np.linspace(0, self.shape[0] ** -0.5, self.shape[0])
        z = np.empty_like(r)
        inner = self.apply_dot(r, z)
        return bool(inner > 0 and abs(A.apply_dot(z, r) / inner - 1) < _MISFIT)

    def _own_modes(self, given: np.ndarray | None) -> np.ndarray | None:
        """Return our own copy of the modes, or None for the constant of a scalar problem."""
        size = self._block_size
        if given is None:
            return None if size == 1 else np.tile(np.eye(size), (self.shape[0] // size, 1))
        modes = given.real[self.order] if len(self.order) else given.real.copy()
        high, low = (self.space.largest(m.max(axis=0, initial=-np.inf)) for m in (modes, -modes))
        if size == modes.shape[1] == 1 and high == -low:
            return None
        modes /= np.maximum(np.maximum(high, low), np.finfo(float).tiny)
        return modes

    def _coarsen(self, A: Blocks, modes: np.ndarray | None, ends_early: bool) -> None:
        """Add levels until one is small, does not coarsen, or would fill in too much."""
        room, finest = _MOST_COMPLEXITY * A.entries + _SPARE_ENTRIES, A.entries
        ranks = self.space.size
        while True:
            depth, coarse, room = len(self.levels), None, room - A.entries
            noise = self._noise[depth]
            slices.pause("preconditioner", 1 - _LEVEL_SHARE**depth)
            if (
                ends_early
                and depth
                and (last := self._factorised(A, entries_beside(finest, ranks)))
            ):
                self.levels.append(last)
                return
            if (
                A.unknowns > DENSE
                and (aggregates := Aggregates(A, modes, depth, self.symmetric)).reduces
            ):
                for smooth in (
                    (True, False) if self.symmetric or self._recipe.smoothed else (False,)
                ):
                    P = Q = aggregates.prolongator(noise, self.real, smooth).with_ghost_rows(A)
                    if smooth and not self.symmetric:
                        Q = aggregates.prolongator(noise, self.real, smooth=False).beside(P)
                    growth = min(_MOST_GROWTH, room / A.entries)
                    if coarse := galerkin_product(A, P, Q, growth):
                        break
                self._noise.append(aggregates.coarsened(noise))
                modes = aggregates.coarse_modes
                del aggregates
            self.levels.append(level := self._level(A, depth))
            if coarse is None or not isinstance(level, Level):
                return
            A = coarse
            is_small = A.entries <= max(_GATHERED_SHARE * finest / ranks, _GATHERED_ENTRIES)
            gathers = A.halo.is_split and (is_small or A.unknowns <= DENSE)
            level.connect(P, Q, gathers=gathers)
            if gathers:
                A, self._noise[-1] = A.gathered(), self.space.allgatherv(self._noise[-1])
                modes = None if modes is None else self.space.allgatherv(modes)

    def _factorised(self, A: Blocks, finest: int) -> SolvedLevel | None:
        if A.unknowns <= DENSE or not is_worth_ordering(A.entries, finest):
            return None
        M = factorised(MatrixProperties(A.as_csr()), finest)
        return SolvedLevel(M, A.unknowns, A.entries, A.size, self.stored, self.scale) if M else None

    def _level(self, A: Blocks, depth: int) -> Level | DenseLevel:
        if depth == 1 and self._is_scalar:
            self._row_sums = self.scale * A.product(np.ones(A.nodes))
        given = (A, self.stored, self.scale, self._noise[depth])
        is_dense = A.unknowns <= DENSE and not A.halo.is_split
        # A small level can pass its trial only because a sweep is too short to blow up.
        above = self.levels[depth - 1] if depth else None
        is_damped = self._recipe.always_damped or (isinstance(above, Level) and above.is_damped)
        return DenseLevel(*given) if is_dense else Level(*given, self.symmetric, damped=is_damped)

    def _choose_accelerated(self) -> None:
        """Visit a level twice where that costs little, so that iterations do not grow with n."""
        share = _SYMMETRIC_REVISITS if self.symmetric else _NONSYMMETRIC_REVISITS
        visits, allowance = 1, share * self.levels[0].entries
        for depth, level in enumerate(self.levels[1:-1], 1):
            assert isinstance(level, Level)
            work = level.entries / level.halo.space.size + _VISIT_ENTRIES
            if 2 * visits * work * self.space.size < allowance:
                self.accelerated.add(depth)
                visits *= 2


def _sample(A: Csr) -> np.ndarray:
    places = np.random.default_rng(0).integers(
        len(A.data) or 1, size=min(len(A.data), _SAMPLED_ENTRIES)
    )
    return A.data[places]


def _coarse_row_sums(A: Blocks, level: Level) -> np.ndarray:
    """Return QᵀA P 1, without the matrix."""
    level.x[:] = 0
    level.prolong(np.ones(level.P.coarse_nodes, level.x.dtype))
    return level.Q.restricted(A.product(level.x.astype(float)))
