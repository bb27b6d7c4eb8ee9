"""Sparse matrices of small dense blocks, laid out as `krylane.jit.multigrid.blocks` describes."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from krylane.analysis.graph import inverse_of
from krylane.core.halo import Halo, Rows
from krylane.jit.analysis import pattern
from krylane.jit.multigrid import galerkin
from krylane.jit.operators import csr
from krylane.operators.csr import Csr
from krylane.runtime import threads

NO_INDICES = np.empty(0, np.uint32)
#: The indices that fill a cache line, and those that keep the scratch of two threads apart.
_CACHE_LINE, _SPARE_MARKS = 16, 64
#: A Galerkin product is given up after this many multiplications for each entry of A, several times
#: what a mesh takes. A small matrix has the spare entries and multiplications too.
_MOST_WORK, _SPARE_ENTRIES, _SPARE_WORK = 100, 1000, 10**6


def size_of(length: int) -> tuple[int, ...]:
    """Return a size in the form that kernels are compiled for."""
    return (0,) * length


def offsets(lengths: np.ndarray) -> np.ndarray:
    """Return the `indptr` of rows with these lengths."""
    indptr = np.zeros(len(lengths) + 1, np.uint32)
    np.cumsum(lengths, out=indptr[1:])
    return indptr


@dataclass(frozen=True, eq=False)
class Blocks:
    """A square matrix with `size` unknowns a node. Columns are in no particular order.

    The nodes are numbered as in `halo`, and the ghosts' rows are empty.
    """

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    halo: Halo
    size: int = 1

    @classmethod
    def of(cls, A: Csr, size: int = 1, order: np.ndarray | None = None) -> "Blocks":
        """Group a tidy matrix into blocks, with own node `order[i]` as node i."""
        if size == 1 and not A.halo.space.largest(order is not None):
            return cls(A.halo.padded(A.indptr), A.indices, A.data, A.halo)
        nodes, halo, columns = A.shape[0] // size, Halo.whole(A.shape[0] // size), A.indices
        order = np.arange(nodes, dtype=np.uint32) if order is None else order
        position = inverse_of(order)
        if A.halo.is_split:  # a ghost node may lack some of its unknowns
            halo, labels = A.halo.mapped(position.view(np.int32).repeat(size), nodes)
            unknowns = labels * size + A.halo.to_global(np.arange(len(labels))) % size
            columns = unknowns.view(np.uint32).take(columns)
            position = np.arange(halo.length, dtype=np.uint32)
        given = (A.indptr, columns, A.data, size_of(size), order, position)
        bounds, indptr = threads.split(nodes, len(A.data)), np.zeros(halo.length + 1, np.uint32)
        threads.run(galerkin.regroup, bounds, *given, indptr, NO_INDICES, A.data[:0])
        np.cumsum(indptr, out=indptr)
        count = int(indptr[-1])
        indices, data = np.empty(count, np.uint32), np.empty(count * size**2, A.dtype)
        if count:
            threads.run(galerkin.regroup, bounds, *given, indptr, indices, data)
        return cls(indptr, indices, data, halo, size)

    @property
    def nodes(self) -> int:
        return len(self.indptr) - 1

    @property
    def unknowns(self) -> int:
        """Those of all ranks."""
        return self.halo.total * self.size

    @cached_property
    def entries(self) -> int:
        """Those of all ranks."""
        return int(self.halo.space.total(len(self.data)))

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.indptr, self.indices, self.data

    @cached_property
    def bounds(self) -> list[int]:
        return threads.split_rows(self.indptr[: self.halo.own + 1], self.size**2)

    def product(self, x: np.ndarray) -> np.ndarray:
        """Return A x, for a scalar matrix."""
        threads.run(csr.product, self.bounds, *self.arrays, x, out := np.empty_like(x))
        return out

    def as_csr(self) -> Csr:
        """Return a copy as a scalar matrix."""
        size, halo = self.size, self.halo
        ghosts = (halo.ghosts[:, None] * size + np.arange(size)).ravel()
        blocks = self.data.reshape(-1, size, size).mT
        matrix = _bsr(Rows(self.indptr[: halo.own + 1], self.indices, blocks, halo)).tocsr(True)
        matrix.sort_indices()
        return Csr(matrix, Halo(halo.space, halo.starts * size, ghosts))

    def gathered(self) -> "Blocks":
        """Return the whole matrix, on every rank."""
        return Blocks(*self.halo.gathered_rows(Rows(*self.arrays, self.halo)), self.size)

    def summed_by_owner(self) -> "Blocks":
        """Add the ghosts' rows, which are not empty here, to their owners'."""
        halo, space, end = self.halo, self.halo.space, int(self.indptr[self.halo.own])
        if not halo.is_split:
            return self
        blocks = self.data.reshape(-1, self.size, self.size)
        rows = np.repeat(halo.ghosts, np.diff(self.indptr[halo.own :]))
        counts = np.diff(rows.searchsorted(halo.starts))
        sent = (rows, halo.to_global(self.indices[end:]), blocks[end:])
        rows, columns, theirs = (space.alltoallv(part, counts)[0] for part in sent)
        order = np.argsort(rows, kind="stable")
        wider, places = halo.widened(columns[order])
        indptr = offsets(np.bincount(rows - halo.first, minlength=halo.own))
        ours = wider.embedded(halo, self.indices[:end])
        total = _bsr(Rows(self.indptr[: halo.own + 1], ours, blocks[:end], wider))
        total += _bsr(Rows(indptr, places, theirs[order], wider))
        indptr, indices = (each.astype(np.uint32) for each in (total.indptr, total.indices))
        return Blocks(wider.padded(indptr), indices, total.data.ravel(), wider, self.size)

    def dense(self) -> np.ndarray:
        matrix = np.zeros((self.nodes, self.size, self.nodes, self.size), self.data.dtype)
        rows = np.repeat(np.arange(self.nodes), np.diff(self.indptr))
        matrix[rows, :, self.indices, :] = self.data.reshape(-1, self.size, self.size).mT
        return matrix.reshape(self.unknowns, self.unknowns)


@dataclass(frozen=True, eq=False)
class Transfer:
    """A prolongator. With a `width`, every row has that many entries and there is no `indptr`.

    Its columns are numbered as in `halo`.
    """

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    halo: Halo
    coarse_size: int = 1
    width: int = 0

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.indptr, self.indices, self.data

    @property
    def coarse_nodes(self) -> int:
        return self.halo.length

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    def with_ghost_rows(self, A: Blocks) -> "Transfer":
        """Append the rows of A's ghosts to those of its own nodes."""
        if not A.halo.is_split:
            return self
        indptr = np.arange(A.halo.own + 1) * self.width if self.width else self.indptr
        blocks = self.data.reshape(-1, A.size * self.coarse_size)
        rows = A.halo.with_ghost_rows(Rows(indptr, self.indices, blocks, self.halo))
        indptr = NO_INDICES if self.width else rows.indptr
        return Transfer(
            indptr, rows.indices, rows.data.ravel(), rows.halo, self.coarse_size, self.width
        )

    def beside(self, P: "Transfer") -> "Transfer":
        """Return it with its columns numbered as those of P, which reaches further."""
        if not self.halo.is_split:
            return self
        return replace(self, indices=P.halo.embedded(self.halo, self.indices), halo=P.halo)

    def restricted(self, y: np.ndarray) -> np.ndarray:
        """Return Pᵀy, for a prolongator with a width."""
        indptr = np.arange(0, len(self.data) + 1, self.width, dtype=np.uint32)
        out = np.empty(self.coarse_nodes)
        csr.adjoint_product(0, len(y), indptr, self.indices, self.data, y, out)
        return out

    def reach(self, bounds: list[int]) -> list[tuple[int, int]]:
        """Return, for each range of rows, the range of coarse nodes that it touches."""
        if len(bounds) == 2:
            return [(0, self.coarse_nodes)]
        return threads.run(
            galerkin.column_range, bounds, self.indptr, self.indices, size_of(self.width)
        )

    def by_column(self, bounds: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the transpose as `indptr`, the rows, and the positions of their blocks."""
        reach = self.reach(bounds)
        cursors = [np.zeros(end - first, np.uint32) for first, end in reach]
        calls = [
            (*ends, *self.arrays, size_of(self.width), first, cursor)
            for ends, (first, _), cursor in zip(pairwise(bounds), reach, cursors, strict=True)
        ]
        threads.run_each(galerkin.list_by_column, [(*c, NO_INDICES, NO_INDICES) for c in calls])
        lengths = np.zeros(self.coarse_nodes, np.uint32)
        for (first, end), cursor in zip(reach, cursors, strict=True):
            before = lengths[first:end].copy()
            lengths[first:end] += cursor
            cursor[:] = before
        indptr = offsets(lengths)
        for (first, end), cursor in zip(reach, cursors, strict=True):
            cursor += indptr[first:end]
        # Padding is written to a spare place; each thread has its own, a cache line apart.
        rows, positions = np.empty((2, int(indptr[-1]) + _CACHE_LINE * len(calls)), np.uint32)
        ends = range(len(rows), int(indptr[-1]), -_CACHE_LINE)
        filling = [(*call, rows[:end], positions) for call, end in zip(calls, ends, strict=True)]
        threads.run_each(galerkin.list_by_column, filling)
        return indptr, rows, positions


def _bsr(rows: Rows) -> sp.bsr_array:
    size, pattern = rows.data.shape[1], (rows.indices.view(np.int32), rows.indptr.view(np.int32))
    shape = ((len(rows.indptr) - 1) * size, rows.halo.length * size)
    return sp.bsr_array((rows.data, *pattern), shape)


def galerkin_product(A: Blocks, P: Transfer, Q: Transfer, growth: float) -> Blocks | None:
    """Return QᵀA P, or None if it takes over `growth` times A's memory, or undue work.

    P needs the rows of A's ghosts.
    """
    space = A.halo.space
    # A rank's share holds parts of other ranks' rows too.
    allowed = growth * max(len(A.data), A.entries / space.size) * (2 if A.halo.is_split else 1)
    share = _share_of_product(A, P, Q, int(allowed))
    return None if space.largest(share is None) or share is None else share.summed_by_owner()


def _share_of_product(A: Blocks, P: Transfer, Q: Transfer, entries: int) -> Blocks | None:
    R = (*Q.by_column(A.bounds), Q.data)
    bounds = threads.split_rows(R[0], max(1, 2 * len(A.data) // max(A.nodes, 1)))
    count, area, parts = P.coarse_nodes, P.coarse_size**2, len(bounds) - 1
    most = entries // area + _SPARE_ENTRIES
    # Twice a fair share, since rows differ. Memory is taken only as it is written.
    room = min(most, 2 * most // parts) + count + 1
    budget = _MOST_WORK * len(A.indices) // parts + _SPARE_WORK
    is_scalar, lengths = A.size == P.coarse_size == 1, np.empty(count, np.uint32)
    sizes = map(size_of, [P.width] if is_scalar else [A.size, P.coarse_size])
    given = (R, A.arrays, P.arrays, *sizes, lengths, budget)

    def scratch(nodes: int, block: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(2 * nodes + _SPARE_MARKS, np.uint32), np.zeros(nodes * block, A.data.dtype)

    # The first thread writes straight into the result, and the others are appended.
    outputs = [
        (np.empty(length, np.uint32), np.empty(length * area, A.data.dtype))
        for length in [most + count + 1] + [room] * (parts - 1)
    ]
    calls = [
        (*ends, *given, scratch(A.nodes, A.size * P.coarse_size) + scratch(count, area), output)
        for ends, output in zip(pairwise(bounds), outputs, strict=True)
    ]
    kernel = galerkin.scalar_triple_product if is_scalar else galerkin.block_triple_product
    written = threads.run_each(kernel, calls)
    del calls, given, R
    if min(written) < 0 or sum(written) > most:
        return None
    (indices, data), end = outputs[0], written[0]
    for (more_indices, more_data), length in zip(outputs[1:], written[1:], strict=True):
        indices[end : end + length] = more_indices[:length]
        data[end * area : (end + length) * area] = more_data[: length * area]
        end += length
    return Blocks(offsets(lengths), indices[:end], data[: end * area], P.halo, P.coarse_size)


def by_levels(A: Csr, size: int) -> np.ndarray:
    """Return the own nodes in breadth-first order, which brings neighbours together in memory."""
    graph = Blocks.of(A, size)
    depth, order = np.zeros(graph.nodes, np.uint32), np.empty(graph.nodes, np.uint32)
    depth[graph.halo.own :] = 1
    return order[: pattern.order_by_levels(graph.indptr, graph.indices, depth, order, False)]
