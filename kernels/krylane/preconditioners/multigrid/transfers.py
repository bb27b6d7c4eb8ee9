"""From a level's matrix to its prolongator."""

from typing import Any

import numpy as np

from krylane.jit.multigrid import coarsening, splitting
from krylane.preconditioners.multigrid.blocks import (
    NO_INDICES,
    Blocks,
    Transfer,
    offsets,
    size_of,
)
from krylane.runtime import threads

#: A coupling is strong from this share of its row's largest. It lies just above the quarter that
#: the corner couplings of a stretched bilinear element reach, which must count as weak.
_STRONG = 0.26
#: The same for the norms of blocks, which vary less with direction, and for the absolute values of
#: a scalar matrix with given modes, which include its positive couplings.
_STRONG_BLOCK, _STRONG_ABSOLUTE = 0.08, 0.15
#: Entries kept in each row of a scalar prolongator.
_WIDTH = 4
#: The weight of the Jacobi step that smooths it. Coarse levels of a symmetric matrix gain from a
#: larger one; those of a nonsymmetric matrix would lose their diagonal to it.
_WEIGHT, _LARGER_WEIGHT = 0.71, 0.8
#: With blocks the weight is this over the spectral radius, which best damps the upper half.
_CHEBYSHEV_WEIGHT = 4 / 3
#: The radius is found by so many steps of the power method on so many nodes, which falls short of
#: it by about the last factor.
_POWER_STEPS, _SAMPLED_NODES, _SHORTFALL = 12, 1500, 1.05
#: A coarse level with a larger share of the unknowns is not worth having.
_MOST_COARSE = 0.8


class Aggregates:
    """Groups of strongly coupled nodes of one rank. A node that smoothing settles is in none."""

    def __init__(self, A: Blocks, modes: np.ndarray | None, depth: int, symmetric: bool) -> None:
        """`modes`, None for the constant, are overwritten by the tentative prolongator."""
        self._A, self._tentative, own = A, modes, A.halo.own
        self._weight = _LARGER_WEIGHT if depth and symmetric else _WEIGHT
        weights, threshold = A.data, _STRONG
        if weights.dtype.kind == "c":
            weights = _real_couplings(A)
        if modes is not None:
            weights, threshold = (
                np.empty(len(A.indices)),
                _STRONG_BLOCK if A.size > 1 else _STRONG_ABSOLUTE,
            )
            given = (A.indptr, A.data, size_of(A.size), weights)
            threads.run(coarsening.block_weights, A.bounds, *given)
        self._graph = graph = (A.indptr, A.indices, weights, np.zeros(A.nodes))
        roots, labels = np.empty(A.nodes, np.int32), np.empty(own, np.int32)
        roots[own:] = coarsening.FREE
        threads.run(coarsening.find_peaks, A.bounds, *graph)
        threads.run(coarsening.seed_aggregates, A.bounds, *graph, threshold, roots)
        threads.run(coarsening.join_aggregates, A.bounds, *graph, threshold, roots, labels)
        count = coarsening.number_aggregates(*graph, labels, roots)
        coarse_unknowns = A.halo.space.total(count) * (1 if modes is None else modes.shape[1])
        # A rank with no aggregate gets an empty one, as a column for its prolongator's padding.
        self.halo, self.labels = A.halo.mapped(labels, max(count, 1))
        #: Whether a coarse level would be worth having.
        self.reduces = 0 < coarse_unknowns < _MOST_COARSE * A.unknowns
        self.coarse_modes = self._fit(modes) if modes is not None and self.reduces else None

    def prolongator(self, noise: np.ndarray, dtype: Any, smooth: bool) -> Transfer:
        """Interpolate the modes from the aggregates, with one Jacobi step if `smooth`.

        It has the rows of the own nodes.
        """
        if self._tentative is not None:
            return self._block_prolongator(self._tentative, noise, dtype, smooth)
        A, halo, own = self._A, self.halo, self._A.halo.own
        if not smooth:
            labels = self.labels[:own]
            columns, free = labels.view(np.uint32).copy(), labels < 0
            if free.any():  # their zero entries go to a nearby column, to keep `reach` narrow
                columns[free] = np.maximum.accumulate(labels.clip(0))[free]
            return Transfer(NO_INDICES, columns, (labels >= 0).astype(dtype), halo, width=1)
        columns, values = np.zeros(own * _WIDTH, np.uint32), np.zeros(own * _WIDTH, dtype)
        given = (
            _STRONG,
            (self.labels, halo.length),
            self._weight,
            size_of(_WIDTH),
            (columns, values),
        )
        threads.run(coarsening.scalar_prolongator, A.bounds, self._graph, *given)
        return Transfer(NO_INDICES, columns, values, halo, width=_WIDTH)

    def coarsened(self, diagonal: np.ndarray) -> np.ndarray:
        """Return the diagonal of Tᵀ diag(diagonal) T, for the tentative prolongator T."""
        T = np.empty((0, 1)) if self._tentative is None else self._tentative
        sums = np.zeros((self.halo.own + 1, T.shape[1]))
        labels = self.labels[: self._A.halo.own]
        coarsening.sum_over_aggregates(labels, self._A.size, T, diagonal, sums)
        return sums[1:].ravel()

    def _fit(self, modes: np.ndarray) -> np.ndarray:
        labels, count = self.labels[: self._A.halo.own], self.halo.own
        members = np.argsort(labels, kind="stable")
        indptr = np.cumsum(np.bincount(labels + 1, minlength=count + 1))
        coarse = np.zeros((count * modes.shape[1], modes.shape[1]))
        bounds = threads.split(count, modes.size * modes.shape[1])
        threads.run(coarsening.fit_modes, bounds, indptr, members, self._A.size, modes, coarse)
        return coarse

    def _block_prolongator(
        self, tentative: np.ndarray, noise: np.ndarray, dtype: Any, smooth: bool
    ) -> Transfer:
        A, coarse_size, labelled = self._A, tentative.shape[1], (self.labels, self.halo.length)
        by_node = tentative.reshape(A.halo.own, A.size * coarse_size)
        tentative = A.halo.extended(by_node).reshape(-1, coarse_size)
        inverses, size = np.empty(A.halo.own * A.size**2), size_of(A.size)
        threads.run(splitting.invert_diagonal, A.bounds, *A.arrays, size, noise, inverses)
        radius = A.halo.space.largest(_spectral_radius(A, inverses)) if smooth else 0.0
        omega = _CHEBYSHEV_WEIGHT / radius if radius > 0 else 0.0
        lengths = np.empty(A.halo.own, np.uint32)
        given = (A.indptr, A.indices, *labelled, omega > 0, lengths)
        threads.run(coarsening.count_prolongator, A.bounds, *given)
        indptr = offsets(lengths)
        count = int(indptr[-1])
        P = (indptr, np.empty(count, np.uint32), np.empty(count * A.size * coarse_size, dtype))
        fitted = (inverses, labelled, tentative, omega, size, size_of(coarse_size))
        threads.run(coarsening.block_prolongator, A.bounds, A.arrays, *fitted, P)
        return Transfer(*P, self.halo, coarse_size)


def _real_couplings(A: Blocks) -> np.ndarray:
    """Stand in for a complex matrix by the real part of its rows, turned so that they diffuse.

    A row's couplings then sum to a negative number, whatever phase its coefficient has.
    """
    rows = np.repeat(np.arange(A.nodes), np.diff(A.indptr))
    couplings = np.where(rows == A.indices, 0, A.data)
    sums = np.bincount(rows, couplings.real, A.nodes) + 1j * np.bincount(
        rows, couplings.imag, A.nodes
    )
    turns = np.where(sums != 0, -sums.conj(), 1) / np.where(sums != 0, np.abs(sums), 1)
    return np.ascontiguousarray((A.data * turns[rows]).real)


def _spectral_radius(A: Blocks, inverses: np.ndarray) -> float:
    """Estimate that of D⁻¹A by the power method, on a sample of nodes, since it is local."""
    nodes = min(A.halo.own, _SAMPLED_NODES)
    start = (A.halo.own - nodes) // 2
    x = np.random.default_rng(0).uniform(-1, 1, nodes * A.size)
    y, growth = np.empty_like(x), 0.0
    for _ in range(_POWER_STEPS):
        coarsening.jacobi_product(start, start + nodes, *A.arrays, inverses, size_of(A.size), x, y)
        if not (growth := float(np.sqrt(np.square(y).sum()))) > 0:
            return 0.0
        x = y / growth
    return _SHORTFALL * growth
