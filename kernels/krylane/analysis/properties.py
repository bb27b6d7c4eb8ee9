"""What can be learnt of a square matrix in linear time."""

import math
from functools import cached_property

import numpy as np

from krylane import threads
from krylane.jit.analysis import nesting, pattern, row_statistics
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.space import LOCAL, Space

#: Asymmetry up to this is put down to rounding.
_SYMMETRIC = 1e-9
#: The size of the neighbourhood whose surface tells a mesh from a network.
_BALL = 8000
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
    #: Whether all entries are at hand to factorise, and whether our multigrid can take them.
    assembled = suits_multigrid = False
    #: The mean of |row sum| / Σ|row| on coupled rows: near zero if constants are nearly null.
    constant_energy = 1.0
    #: The mean share of a row by which it misses diagonal dominance.
    dominance_deficit = 1.0

    def __init__(self, A: Operator, space: Space = LOCAL, seed: int = 0) -> None:
        self.A, self.size = A, A.shape[0]
        self.diagonal = A.diagonal()
        if self.diagonal is not None:
            real = self.diagonal.real
            self.sign = (not space.largest(float((real < 0).any()))) - (
                not space.largest(float((real > 0).any()))
            )
        u, v = np.random.default_rng(seed).uniform(-1, 1, (2, self.size)).astype(A.dtype)
        Au, Av = np.empty_like(u), np.empty_like(v)
        A.apply(u, Au)
        A.apply(v, Av)
        if 0 < (length := space.norm(Av)) < math.inf:
            self.magnitude = length / space.norm(v)
            self.asymmetry = abs(space.dot(u, Av) - space.dot(Au, v)) / length

    @property
    def symmetric(self) -> bool:
        """Whether A is symmetric or, if complex, Hermitian."""
        return self.asymmetry <= _SYMMETRIC

    @cached_property
    def has_positive_diagonal(self) -> bool:
        """Whether the diagonal is positive, but for empty rows, as far as is known."""
        return self.diagonal is None or self.sign > 0

    @cached_property
    def is_network(self) -> bool:
        """Whether neighbourhoods are known to grow as in a social network, not as in a mesh."""
        return False


class MatrixProperties(Properties):
    """Properties on the entries. The dearer ones are worked out when they are first asked for."""

    A: Csr
    diagonal: np.ndarray

    def __init__(self, A: Csr) -> None:
        self.size = n = A.shape[0]
        self.diagonal, probes = np.empty(n, A.dtype), np.empty((n, 2))
        #: Σⱼ |Aᵢⱼ| for each row.
        self.row_sizes = np.empty(n)
        while True:
            parts = threads.run(
                row_statistics.scan_rows, A.bounds, *A.arrays, self.diagonal, self.row_sizes, probes
            )
            sums, maxima = zip(*parts, strict=True)
            rows = row_statistics.RowStatistics(*map(sum, zip(*sums, strict=True)))
            if not rows.unsorted:
                break
            A = A.tidied()
        #: The matrix, with sorted columns and no repeats.
        self.A, self.assembled, self.suits_multigrid = A, True, True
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
            self.dominance_deficit > 0.01 and rows.positive_coupling < 0.1 * rows.deficit
        )
        #: Whether the numbering puts neighbours far apart: at random, n/3 on average.
        self.scattered = n > 5000 and rows.distance > 0.08 * n * len(A.data)
        self.magnitude = max(maxima)
        difference = sum(threads.run(row_statistics.asymmetry, A.bounds, *A.arrays, probes))
        self.asymmetry = 3 * abs(difference) / math.sqrt(max(n, 1))

    @cached_property
    def has_positive_diagonal(self) -> bool:
        if self.positive == self.size:
            return True
        return self.positive + np.count_nonzero(self.row_sizes == 0) == self.size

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
        return 3 * abs(difference - LOCAL.dot(v, image)) <= _SYMMETRIC * self.size**0.5

    @cached_property
    def neumann_components(self) -> np.ndarray:
        """Number the connected components that are pure Neumann problems; −1 marks the rest.

        All their rows sum to zero, so that the constant on each is a null vector.
        """
        if not self.zero_sum_rows:
            return np.full(self.size, -1)
        (count, component), sums = self._components(), np.empty(self.size, self.A.dtype)
        self.A.apply(np.ones_like(sums), sums)
        # A tie to the ground, however weak, has the sign of the diagonal. Sums of the other sign
        # show how much is mere rounding, as in entries that were written with too few digits.
        shares = sums / np.where(self.row_sizes > 0, self.row_sizes, 1.0)
        noise = 10 * float((-shares.real * np.sign(self.diagonal.real)).max())
        tied = np.abs(shares) > np.clip(noise, 16 * np.finfo(float).eps, row_statistics.ZERO_SUM)
        is_neumann = np.bincount(component[tied], minlength=count) == 0
        return np.where(is_neumann, np.cumsum(is_neumann) - 1, -1)[component]

    def _components(self) -> tuple[int, np.ndarray]:
        A = self.A.without_zeros() if self.stored_zeros else self.A
        if not self.symmetric:
            from scipy.sparse.csgraph import connected_components

            return connected_components(
                A.with_values(np.ones(len(A.data))).matrix, connection="weak"
            )
        depth, (order, component) = (
            np.zeros(self.size, np.uint32),
            np.empty((2, self.size), np.uint32),
        )
        pattern.order_by_levels(A.indptr, A.indices, depth, order, False)
        component[order] = np.cumsum(depth[order] == 1) - 1
        return int(component.max()) + 1, component

    @cached_property
    def is_network(self) -> bool:
        limit = min(_BALL, self.size // 8)
        if limit < 100:
            return False
        depth, ball = np.zeros(self.size, np.uint32), np.empty(limit, np.uint32)
        graph, count = (self.A.indptr, self.A.indices), 0
        for root in range(self.size // 2, self.size, self.size // 16):
            if count < limit and not depth[root]:
                count = pattern.breadth_first(*graph, root, depth, ball, count, limit)
        return pattern.leaving_share(*graph, depth, ball[:count]) > 0.45

    @property
    def has_nested_rows(self) -> bool:
        """Whether rows lie within their neighbours', as with vectors or high-order elements."""
        return self._nested_rows[0] > 0.9

    @property
    def shorter_nested_rows(self) -> float:
        """How many shorter rows lie within a row, on average: many, in high-order elements."""
        return self._nested_rows[1]

    @cached_property
    def _nested_rows(self) -> tuple[float, float]:
        """The mean numbers of rows, and of shorter rows, that lie within those of a sample."""
        if self.dominance_deficit < 0.01 or len(self.A.data) < 8 * self.size:
            return 0.0, 0.0
        indptr, indices = self.A.signed_pattern()
        lengths, sample = np.diff(indptr), np.arange(0, self.size, self.size // 300 | 1)
        if not len(sample := sample[lengths[sample] < _LONGEST_SAMPLED]):
            return 0.0, 0.0
        nested, marks = np.zeros(len(indices), np.uint8), np.full(self.size, -1, np.int32)
        nesting.find_nested_rows(sample, indptr, indices, 1, marks, nested)
        counts = lengths[sample]
        entries = np.arange(counts.sum()) + np.repeat(
            indptr[sample + 1] - np.cumsum(counts), counts
        )
        is_nested = nested[entries] > 0
        is_shorter = 8 * lengths[indices[entries]] < 7 * np.repeat(counts, counts)
        return is_nested.sum() / len(sample), (is_nested & is_shorter).sum() / len(sample)

    @cached_property
    def block_size(self) -> int:
        """The number of consecutive unknowns that share their neighbours, as at a mesh node."""
        if len(self.A.data) < 8 * self.size:
            return 1
        fills = {}
        for size in (size for size in range(2, 7) if self.size % size == 0):
            seen, stride = np.zeros(self.size // size, np.uint32), self.size // 3000 | 1
            entries, blocks = pattern.count_blocks(*self.A.arrays[:2], size, stride, seen)
            fills[size] = entries / max(blocks * size**2, 1)
        # Mere neighbours along a grid line fill blocks by up to ¾ for pairs, and 0.6 for triples.
        least = 0.95 * max(fills.values(), default=0.0)
        full = (
            size for size, fill in fills.items() if fill > max(least, 0.76 if size == 2 else 0.62)
        )
        return max(full, default=1)


def examine(A: Operator) -> Properties:
    """Return all that A's form lets one learn."""
    return MatrixProperties(A) if isinstance(A, Csr) else Properties(A)
