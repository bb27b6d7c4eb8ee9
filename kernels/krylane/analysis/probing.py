"""Recovering the entries of a sparse operator from its products.

A probe is the sum of the unit vectors of one colour. Where a row has a single entry among the
columns of a colour, the probe's product shows that entry (Curtis, Powell and Reid, 1974).
"""

import math
from collections.abc import Generator, Iterator
from itertools import count, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from krylane.inputs.checks import as_csr
from krylane.jit.optimize.colouring import colour_columns
from krylane.operators.base import Operator
from krylane.operators.products import times
from krylane.runtime import memory, slices

_Found = TypeVar("_Found")
#: Yields the products that its next step takes, before it takes them, and returns what it found.
Search = Generator[int, None, _Found]

#: The columns that are looked at first. One alone may lie on an edge of the grid.
SAMPLED_COLUMNS = 4
#: The rounding error of a product, as a share of the size of its row or column.
ROUNDING = 64 * float(np.finfo(float).eps)
#: A copy is of use if each row's product is right to this share, as in single precision.
_USABLE = 1e-6
#: A column is sparse if no more than this share of it is filled, and no more than this count.
_SPARSE_SHARE, _LONGEST_COLUMN = 1 / 8, 400
#: With fewer colours, too few entries are alone in theirs.
_FEWEST_COLOURS = 7
#: Colourings by so many coprime moduli part any two columns that an index can number.
_MOST_COLOURINGS = 9
#: So many dense rows, as of constraints, are set aside. Each costs about an iteration.
_MOST_DENSE_ROWS = 8
#: The entries of a block of probes, which bound its memory.
_BLOCK_ENTRIES = 2**24


class Copy(NamedTuple):
    matrix: sp.csr_array
    #: Whether its product with a random vector is the operator's, to rounding.
    is_exact: bool


def unit_columns(A: Operator, places: Any) -> np.ndarray:
    """Return these columns of A."""
    units = np.zeros((A.shape[1], len(places)), A.dtype)
    units[places, np.arange(len(places))] = 1
    return times(A, units)


def sampled_offsets(A: Operator) -> list[np.ndarray] | None:
    """Return, for a few columns, how far each entry lies below the diagonal; None if A is dense."""
    places = np.random.default_rng(0).integers(A.shape[1], size=SAMPLED_COLUMNS)
    sizes = np.abs(unit_columns(A, places).T)
    offsets = [np.flatnonzero(each > ROUNDING * each.max()) for each in sizes]
    longest = max(map(len, offsets))
    if not 0 < longest <= min(_SPARSE_SHARE * A.shape[0], _LONGEST_COLUMN):
        return None
    return [rows - place for rows, place in zip(offsets, places, strict=True)]


def by_pattern(A: Operator, pattern: sp.csr_array) -> Copy | None:
    """Recover A, whose entries are said to lie within a pattern with sorted rows."""
    lengths, columns = np.diff(pattern.indptr), pattern.tocsc()
    colours = colour_columns(columns.indptr, columns.indices, pattern.indptr, pattern.indices)
    total = int(colours.max(initial=0)) + 1
    rows, of_entry = np.repeat(np.arange(len(lengths)), lengths), colours[pattern.indices]
    values = np.empty(pattern.nnz, A.dtype)
    for first, end in slices.ranges("probing", total, 1 + _BLOCK_ENTRIES // max(A.shape)):
        sums = times(A, (colours[:, None] == np.arange(first, end)).astype(A.dtype))
        seen = (first <= of_entry) & (of_entry < end)
        values[seen] = sums[rows[seen], of_entry[seen] - first]
    matrix = sp.csr_array((values, pattern.indices.copy(), pattern.indptr.copy()), A.shape)
    v = _random_vector(A)
    return _checked(matrix, v, times(A, v))


def without_pattern(A: Operator, sampled: list[np.ndarray]) -> Search[Copy | None]:
    """Recover a square A from the offsets that `sampled_offsets` gave.

    On a grid or a band all columns have the same offsets, and one colouring is enough. Any other
    pattern is worked out from several colourings.
    """
    offsets, longest = np.unique(np.concatenate(sampled)), max(map(len, sampled))
    is_regular = len(offsets) <= 2 * longest
    parting = (p for p in range(len(offsets), 4 * longest) if _are_apart(offsets, p))
    modulus = next(parting, None) if is_regular else None
    v, first = _random_vector(A), modulus or max(longest, _FEWEST_COLOURS)
    if not _fits(A, first):
        return None
    yield first + 1
    images = times(A, np.column_stack([_probes(A, first, 1.0), v]))
    sums, image = images[:, :-1], images[:, -1]
    if modulus and (copy := _checked(_on_diagonals(sums, offsets), v, image)):
        return copy
    return (yield from _peeled(A, sums, image, v))


def _are_apart(offsets: np.ndarray, modulus: int) -> bool:
    return len(np.unique(offsets % modulus)) == len(offsets)


def _fits(A: Operator, colours: int) -> bool:
    """The probes, their products and the entries found take about eight arrays of this size."""
    return memory.fits(8 * colours * A.shape[0] * A.dtype.itemsize)


def _random_vector(A: Operator) -> np.ndarray:
    return np.random.default_rng(1).uniform(-1, 1, A.shape[1]).astype(A.dtype)


def _probes(A: Operator, modulus: int, weights: Any) -> np.ndarray:
    """Return a probe for each colour, where the colour of column j is j modulo `modulus`."""
    columns, probes = np.arange(A.shape[1]), np.zeros((A.shape[1], modulus), A.dtype)
    probes[columns, columns % modulus] = weights
    return probes


def _on_diagonals(sums: np.ndarray, offsets: np.ndarray) -> sp.csr_array:
    n, modulus = sums.shape
    columns = np.arange(n)[:, None] - offsets[::-1]
    values = np.take_along_axis(sums, columns % modulus, axis=1)
    kept = (columns >= 0) & (columns < n) & (values != 0)
    indptr = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
    return sp.csr_array((values[kept], columns[kept], indptr), (n, n))


def _checked(matrix: sp.csr_array, v: np.ndarray, image: np.ndarray) -> Copy | None:
    """Compare a copy with the operator's product, row by row."""
    errors, sizes = np.abs(matrix @ v - image), abs(matrix) @ np.ones(len(v))
    if not (np.isfinite(sizes).all() and (errors <= _USABLE * sizes).all()):
        return None
    return Copy(as_csr("the probed copy", matrix), bool((errors <= ROUNDING * sizes).all()))


class _Colouring:
    """For each row and colour, the sum of the entries not yet found, and a weighted sum of them.

    Where one entry is left, the ratio of the two is its column's weight, which names the column.
    """

    def __init__(self, A: Operator, modulus: int, sums: np.ndarray | None) -> None:
        n, generator = A.shape[1], np.random.default_rng(modulus)
        self.modulus, self._members = modulus, n // modulus + 1
        # Without the jitter, two equal entries would pass for one between them.
        self._weights = (np.arange(n) // modulus + generator.uniform(0.25, 0.75, n)) / self._members
        probes = _probes(A, modulus, self._weights)
        if sums is None:
            sums, weighted = np.hsplit(times(A, np.hstack([_probes(A, modulus, 1.0), probes])), 2)
        else:
            weighted = times(A, probes)
        self._sums, self._weighted = sums.copy(), weighted.copy()

    def lone_entries(self, noise: np.ndarray) -> sp.coo_array:
        """Return the entries that are alone in their colour, and large enough to be placed."""
        rows, colours = np.nonzero(np.abs(self._sums) > (self._members * noise)[:, None])
        values, weighted = self._sums[rows, colours], self._weighted[rows, colours]
        member = np.clip((weighted / values).real * self._members, 0, self._members).astype(int)
        columns = np.minimum(member * self.modulus + colours, len(noise) - 1)
        is_lone = np.abs(weighted - values * self._weights[columns]) <= noise[rows]
        places = rows[is_lone], columns[is_lone]
        return sp.coo_array((values[is_lone], places), (len(noise), len(noise)))

    def is_full(self, rows: np.ndarray) -> bool:
        """Say whether these rows have entries left in every colour."""
        sizes = np.abs(self._sums[rows])
        return bool((sizes > ROUNDING * sizes.max(axis=1, keepdims=True)).all())

    def remove(self, found: sp.coo_array) -> None:
        cells = found.row.astype(np.int64) * self.modulus + found.col % self.modulus
        np.subtract.at(self._sums.ravel(), cells, found.data)
        np.subtract.at(self._weighted.ravel(), cells, found.data * self._weights[found.col])


def _peeled(A: Operator, sums: np.ndarray, image: np.ndarray, v: np.ndarray) -> Search[Copy | None]:
    """Find lone entries and take them out of every colouring, which leaves others alone in turn.

    This is the peeling of an invertible Bloom lookup table (Goodrich and Mitzenmacher, 2011).
    """
    sizes = np.abs(sums).sum(axis=1) + np.abs(image)
    matrix, idle = sp.csr_array(A.shape, dtype=A.dtype), 0
    colourings: list[_Colouring] = []
    for modulus in islice(_coprime_from(sums.shape[1]), _MOST_COLOURINGS):
        if not _fits(A, modulus):
            return None
        yield 2 * modulus if colourings else modulus
        colourings.append(_Colouring(A, modulus, None if colourings else sums))
        colourings[-1].remove(matrix.tocoo())
        before, known = matrix.nnz, -1
        while matrix.nnz > known:
            slices.pause("probing", len(colourings) / _MOST_COLOURINGS)
            known = matrix.nnz
            for colouring in reversed(colourings):
                found = colouring.lone_entries(ROUNDING * sizes)
                for each in colourings:
                    each.remove(found)
                matrix = matrix + found
        unsolved = np.flatnonzero(~(np.abs(matrix @ v - image) <= _USABLE * sizes))
        if not len(unsolved):
            return _checked(matrix, v, image)
        if len(unsolved) <= _MOST_DENSE_ROWS and colourings[-1].is_full(unsolved):
            yield len(unsolved)
            return _with_dense_rows(A, matrix, unsolved, v, image)
        # A later colouring may find nothing by chance, but not the first, and not two in a row.
        if not matrix.nnz or (idle := idle + 1 if matrix.nnz == before else 0) == 2:
            break
    return None


def _with_dense_rows(
    A: Operator, matrix: sp.csr_array, rows: np.ndarray, v: np.ndarray, image: np.ndarray
) -> Copy | None:
    """Take these rows to mirror their columns, which is exact if A is Hermitian."""
    others = np.ones(len(v))
    others[rows] = 0
    places = sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (len(v), len(rows)))
    mirrored = places @ sp.csr_array(unit_columns(A, rows).conj().T)
    matrix = sp.csr_array(sp.diags_array(others) @ matrix + mirrored)
    if not np.isfinite(matrix.data).all():
        return None
    return _checked(matrix, v, image) or Copy(as_csr("the probed copy", matrix), is_exact=False)


def _coprime_from(first: int) -> Iterator[int]:
    yield (product := first)
    for modulus in count(max(first + 1, _FEWEST_COLOURS)):
        if math.gcd(modulus, product) == 1:
            product *= modulus
            yield modulus
