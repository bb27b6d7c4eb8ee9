"""What can be learnt of a square matrix in linear time."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from krylane.analysis.components import connected_components
from krylane.core.halo import entries_of
from krylane.core.space import LOCAL, Space
from krylane.jit.analysis import nesting, pattern, row_statistics
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.runtime import threads

#: Asymmetry up to this is put down to rounding.
SYMMETRIC = 1e-9
#: Below this `constant_energy`, the constants are a smooth error that slows Jacobi's method down.
SMOOTH_CONSTANTS = 0.04
#: The size of the neighbourhood whose surface tells a mesh from a network. It is at most an eighth
#: of the graph, and a smaller one than the last size is all surface.
_BALL, _BALL_SHARE, _LEAST_BALL = 8000, 8, 100
#: In a network, more than this share of its edges leave it.
_NETWORK_SURFACE = 0.45
#: Where the first component is small, further roots are tried at this fraction of the rows apart.
_ROOTS = 16
#: A numbering is scattered if neighbours lie this share of the rows apart, where at random they
#: would be a third. Fewer rows than the second number stay in the cache in any order.
_SCATTERED, _CACHED_ROWS = 0.08, 5000
#: A smaller dominance deficit is that of boundary rows, or of slightly obtuse elements.
_SLIGHT_DEFICIT = 0.01
#: Positive couplings under this share of the deficit do not explain it.
_UNEXPLAINED = 0.1
#: Sums of the wrong sign are rounding, and so are those of the right sign up to this many times as
#: large, or up to the rounding of a long row.
_NOISE_MARGIN, _SUM_ROUNDING = 10, 16 * np.finfo(float).eps
#: Rows of vectors or high-order elements have at least this many entries, on average.
_LEAST_ELEMENT_ROW = 8
#: The rows sampled for nesting, and for blocks.
_SAMPLED_ROWS, _SAMPLED_NODES = 300, 3000
#: Rows are nested if about one other lies within each. One is shorter under this share.
_NESTED, _SHORTER = 0.9, 7 / 8
#: Block sizes are looked for up to that of a shell element. Mere neighbours along a grid line fill
#: blocks by up to ¾ for pairs, and 0.6 for triples. The largest size nearly as full as any wins.
_LARGEST_BLOCK, _FULL_PAIRS, _FULL_BLOCKS, _NEARLY_AS_FULL = 6, 0.76, 0.62, 0.95
#: Undoes the variance of a probe's entries, which are uniform in [−1, 1].
_PROBE_SCALE = 3
#: A longer row is no element's, and would take long to compare.
_LONGEST_SAMPLED = 4000


class Properties:
    """What products alone can tell: symmetry, size, and the diagonal if it is offered."""

    #: The sign that all diagonal entries share: 1, −1, or 0 for none or unknown.
    sign = 0
    #: ‖A − Aᴴ‖ / ‖A‖, roughly, from two random vectors.
    asymmetry = 0.0
    #: The size of A's larger rows.
    magnitude = 1.0
    #: Who holds the rows.
    space: Space = LOCAL
    #: Whether all entries are at hand to factorise, and whether our multigrid can take them.
    assembled = suits_multigrid = False
    #: The mean of |row sum| / Σ|row| on coupled rows: near zero if constants are nearly null.
    constant_energy = 1.0
    #: The mean share of a row by which it misses diagonal dominance.
    dominance_deficit = 1.0

    def __init__(self, A: Operator) -> None:
        #: The count of this rank's rows, and of all.
        self.size = self.global_size = A.shape[0]
        self.A = A
        self.diagonal = A.diagonal()
        if self.diagonal is not None:
            real = self.diagonal.real
            self.sign = (not (real < 0).any()) - (not (real > 0).any())
        u, v = np.random.default_rng(0).uniform(-1, 1, (2, self.size)).astype(A.dtype)
        Au, Av = np.empty_like(u), np.empty_like(v)
        A.apply(u, Au)
        A.apply(v, Av)
        if 0 < (length := LOCAL.norm(Av)) < math.inf:
            self.magnitude = length / LOCAL.norm(v)
            self.asymmetry = abs(LOCAL.dot(u, Av) - LOCAL.dot(Au, v)) / length

    @property
    def symmetric(self) -> bool:
        """Whether A is symmetric or, if complex, Hermitian."""
        return self.asymmetry <= SYMMETRIC

    @cached_property
    def has_positive_diagonal(self) -> bool:
        """Whether the diagonal is positive, but for empty rows, as far as is known."""
        return self.diagonal is None or self.sign > 0

    @cached_property
    def is_network(self) -> bool:
        """Whether neighbourhoods are known to grow as in a social network, not as in a mesh."""
        return False


class MatrixProperties(Properties):
    """Properties on the entries. The dearer ones are worked out when they are first asked for.

    Counts and verdicts are of the whole matrix, and the same on every rank.
    """

    A: Csr
    diagonal: np.ndarray

    def __init__(self, A: Csr) -> None:
        self.space, self.size, self.global_size = A.halo.space, A.shape[0], A.halo.total
        self.diagonal, probes = np.empty(self.size, A.dtype), np.empty((A.halo.length, 2))
        #: Σⱼ |Aᵢⱼ| for each row.
        self.row_sizes = np.empty(self.size)
        given = (self.diagonal, self.row_sizes, probes, A.halo.first)
        while True:
            parts = threads.run(row_statistics.scan_rows, A.bounds, *A.arrays, *given)
            sums, maxima = zip(*parts, strict=True)
            rows = row_statistics.RowStatistics(*map(sum, zip(*sums, strict=True)))
            if not rows.unsorted:
                break
            A = A.tidied()
        #: Whether the numbering puts this rank's neighbours far apart.
        self.scattered = self.size > _CACHED_ROWS and rows.distance > _SCATTERED * self.size * len(
            A.data
        )
        pairs, n = zip(rows, self.space.total(rows), strict=True), self.global_size
        totals: list[Any] = [type(own)(total) for own, total in pairs]
        rows = row_statistics.RowStatistics(*totals)
        #: The matrix, with sorted columns and no repeats.
        self.A, self.assembled, self.suits_multigrid = A, not A.halo.is_split, True
        self.entries = int(self.space.total(len(A.data)))
        self.stored_zeros = rows.stored_zeros
        self.positive, self.negative, self.zero = rows.positive, rows.negative, rows.zero
        #: Whether some positive coupling rivals its diagonal, as in a badly shaped element.
        self.may_have_slivers = rows.opposed > 0
        self.sign = (rows.negative == 0 < rows.positive) - (rows.positive == 0 < rows.negative)
        #: Rows that sum to zero, and rows whose diagonal entry all but fixes their unknown.
        self.zero_sum_rows, self.dominant_rows = rows.zero_sum, rows.dominant
        self.constant_energy = rows.row_sum / (n - rows.dominant) if rows.dominant < n else 1.0
        self.dominance_deficit = rows.deficit / max(n, 1)
        #: Whether couplings are negative and yet outweigh the diagonal, as after scaling unknowns.
        self.seems_rescaled = (
            self.dominance_deficit > _SLIGHT_DEFICIT
            and rows.positive_coupling < _UNEXPLAINED * rows.deficit
        )
        self.magnitude = self.space.largest(max(maxima))
        A.halo.fetch(probes)
        difference = sum(threads.run(row_statistics.asymmetry, A.bounds, *A.arrays, probes))
        self.asymmetry = (
            _PROBE_SCALE * abs(self.space.total(A.dtype.type(difference))) / math.sqrt(max(n, 1))
        )

    @cached_property
    def has_positive_diagonal(self) -> bool:
        if self.positive == self.global_size:
            return True
        return self.positive + self.space.count(self.row_sizes == 0) == self.global_size

    @cached_property
    def complex_symmetric(self) -> bool:
        """Whether A is complex and equals its transpose, by two random vectors."""
        if self.A.dtype.kind != "c":
            return False
        weights = np.where(self.row_sizes > 0, self.row_sizes, 1.0) ** -0.5
        u, v = (np.random.default_rng(0).uniform(-1, 1, (2, self.size)) * weights).astype(complex)
        image = np.empty_like(u)
        self.A.apply(v, image)
        difference = LOCAL.dot(u, image)
        self.A.apply(u, image)
        return _PROBE_SCALE * abs(difference - LOCAL.dot(v, image)) <= SYMMETRIC * self.size**0.5

    @cached_property
    def skew_share(self) -> float:
        """The norm of A's skew-Hermitian part beside that of its couplings, by a random vector."""
        v = np.random.default_rng(self.space.rank).uniform(-1, 1, self.size).astype(self.A.dtype)
        image, adjoint = np.empty((2, self.size), v.dtype)
        self.A.apply(v, image)
        self.A.apply_adjoint(v, adjoint)
        couplings = self.space.norm(image - self.diagonal * v)
        return self.space.norm(image - adjoint) / 2 / couplings if couplings else 0.0

    @cached_property
    def neumann_components(self) -> np.ndarray:
        """Number the connected components that are pure Neumann problems; −1 marks the rest.

        All their rows sum to zero, so that the constant on each is a null vector.
        """
        if not self.zero_sum_rows:
            return np.full(self.size, -1)
        (count, component), sums = connected_components(self.A), self.diagonal.copy()
        self.A.apply(np.ones_like(sums), sums)
        # A tie to the ground, however weak, has the sign of the diagonal. Sums of the other sign
        # show how much is mere rounding, as in entries that were written with too few digits.
        shares = sums / np.where(self.row_sizes > 0, self.row_sizes, 1.0)
        noise = _NOISE_MARGIN * self.space.largest(
            (-shares.real * np.sign(self.diagonal.real)).max(initial=0)
        )
        tied = np.abs(shares) > np.clip(noise, _SUM_ROUNDING, row_statistics.ZERO_SUM)
        is_neumann = self.space.total(np.bincount(component[tied], minlength=count)) == 0
        return np.where(is_neumann, np.cumsum(is_neumann) - 1, -1)[component]

    @cached_property
    def is_network(self) -> bool:
        limit, shares = min(_BALL, self.size // _BALL_SHARE), []
        if limit >= _LEAST_BALL:
            ball, depth = self.ball(limit)
            shares.append(pattern.leaving_share(self.A.indptr, self.A.indices, depth, ball))
        return self.space.mean(np.array(shares)) > _NETWORK_SURFACE

    def ball(self, limit: int) -> tuple[np.ndarray, np.ndarray]:
        """Return so many own unknowns around a middle one, and their depths, which are not zero."""
        depth, ball = np.zeros(self.A.halo.length, np.uint32), np.empty(limit, np.uint32)
        graph, count = (self.A.indptr, self.A.indices), 0
        depth[self.size :] = 1  # the search does not enter the ghosts, which lie outside
        for root in range(self.size // 2, self.size, self.size // _ROOTS):
            if count < limit and not depth[root]:
                count = pattern.breadth_first(*graph, root, depth, ball, count, limit)
        depth[self.size :] = 0
        return ball[:count], depth

    @property
    def may_be_elements(self) -> bool:
        """Whether rows are long, not full and not dominant, as with vectors or a high order."""
        n = self.global_size
        return (
            self.dominance_deficit >= _SLIGHT_DEFICIT
            and _LEAST_ELEMENT_ROW * n <= self.entries < n * n / 2
        )

    @property
    def has_nested_rows(self) -> bool:
        """Whether rows lie within their neighbours', as with vectors or high-order elements."""
        return self._nested_rows[0] > _NESTED

    @property
    def shorter_nested_rows(self) -> float:
        """How many shorter rows lie within a row, on average: many, in high-order elements."""
        return self._nested_rows[1]

    @cached_property
    def _nested_rows(self) -> tuple[float, float]:
        """The mean numbers of rows, and of shorter rows, that lie within those of a sample."""
        if not self.may_be_elements:
            return 0.0, 0.0
        indptr, indices = self.A.signed_pattern()
        indptr = self.A.halo.padded(indptr)
        lengths, sample = np.diff(indptr), np.arange(0, self.size, self.size // _SAMPLED_ROWS | 1)
        sample = sample[lengths[sample] < _LONGEST_SAMPLED]
        nested, marks = np.zeros(len(indices), np.uint8), np.full(len(lengths), -1, np.int32)
        nesting.find_nested_rows(sample, indptr, indices, 1, marks, nested)
        entries = entries_of(indptr, sample)
        is_nested = (nested[entries] > 0) & (indices[entries] < self.size)
        is_shorter = lengths[indices[entries]] < _SHORTER * np.repeat(
            lengths[sample], lengths[sample]
        )
        rows = max(self.space.total(len(sample)), 1)
        return self.space.count(is_nested) / rows, self.space.count(is_nested & is_shorter) / rows

    @cached_property
    def block_size(self) -> int:
        """The number of consecutive unknowns that share their neighbours, as at a mesh node."""
        size = block_size_of(self.A)
        return 1 if (self.A.halo.starts % size).any() else size


def block_size_of(A: Csr) -> int:
    """Find it from the pattern alone, also where the ranks' borders cut through nodes."""
    fills, halo, stride = {}, A.halo, A.shape[0] // _SAMPLED_NODES | 1
    if halo.space.total(len(A.data)) < _LEAST_ELEMENT_ROW * halo.total:
        return 1
    for size in (size for size in range(2, _LARGEST_BLOCK + 1) if halo.total % size == 0):
        ghosts = halo.own // size + 2 + np.cumsum(np.diff(halo.ghosts // size, prepend=0) > 0)
        seen, first = np.zeros(halo.own // size + len(ghosts) + 3, np.uint32), -halo.first % size
        counts = pattern.count_blocks(A.indptr, A.indices, size, first, stride, ghosts, seen)
        entries, blocks = halo.space.total(counts)
        fills[size] = entries / max(blocks * size**2, 1)
    least = _NEARLY_AS_FULL * max(fills.values(), default=0.0)
    full = (
        size
        for size, fill in fills.items()
        if fill > max(least, _FULL_PAIRS if size == 2 else _FULL_BLOCKS)
    )
    return max(full, default=1)


def examine(A: Operator) -> Properties:
    """Return all that A's form lets one learn."""
    return MatrixProperties(A) if isinstance(A, Csr) else Properties(A)
