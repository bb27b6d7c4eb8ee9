"""The entries of the inverse within the factors' pattern (Takahashi, Fagan and Chin, 1973).

From the root down, each panel gets the inverse Z on all its rows and columns. With J its pivots, I
the rows below, and L̃ and Ũ the factors' parts beside J divided by J's own triangles,

    Z[I, J] = −Z[I, I] L̃,   Z[J, I] = −Ũ Z[I, I],   Z[J, J] = (L D U)[J, J]⁻¹ − Ũ Z[I, J],

and Z[I, I] is a part of the parent's. Z's rows are numbered as A's columns are, and the other way
round. Rows of dense matrices are padded with zeros, so that they can be read as whole vectors.
"""

from typing import NamedTuple

import numpy as np

from krylane.jit.compiler import Array
from krylane.jit.direct.dense import TILE_VECTORS, lanes, subtract_product
from krylane.jit.direct.layout import (
    COLUMN,
    FIELDS,
    HEIGHT,
    INVERSE,
    INVERSE_BESIDE,
    PARTNER,
    ROWS,
    VALUES,
    Diagonal,
    Triangle,
)
from krylane.jit.pointers import Pointer, at, bare_kernel, subroutine

#: The terms of a product that are summed in one pass, so that their part of B stays in the cache.
_DEPTH = 128


class Fronts(NamedTuple):
    """Where each panel's Z lies in `numbers`. It is made at `built`, and then moved to `kept`."""

    parents: Array
    steps: Array
    built: Array
    kept: Array
    numbers: Array
    #: Where each row, and each column, lies in the front at hand; then room for one front's.
    places: Array
    #: 0, 1, 2, ..., and the places of a tile's vectors.
    counting: Array
    tile: Array


class Wanted(NamedTuple):
    """Entries of Z. Those that a panel holds are listed in `members`, from its start on."""

    starts: Array
    members: Array
    rows: Array
    columns: Array
    values: Array


class _Matrix(NamedTuple):
    first: Pointer
    down: int
    across: int


@bare_kernel
def place_fronts(sizes: Array, is_eldest: Array, fronts: Fronts) -> None:
    """Put each front after its parent's, and the last child to need that in its place."""
    built, kept = at(fronts.built, 0), at(fronts.kept, 0)
    for p in range(len(fronts.parents) - 1, -1, -1):
        parent = at(fronts.parents, p)[0]
        built[p] = kept[parent] + at(sizes, parent)[0]
        kept[p] = kept[parent] if at(is_eldest, p)[0] else built[p]


@subroutine
def _subtract(
    C: _Matrix, A: _Matrix, B: _Matrix, shape: tuple[int, int, int], fronts: Fronts
) -> None:
    """C −= A B, where `shape` is C's rows and columns, and then the terms of each sum."""
    (rows, columns, terms), V = shape, lanes(C.first)
    for k in range(0, terms if rows else 0, _DEPTH):
        for j in range(0, columns, TILE_VECTORS * V):
            subtract_product(
                at(C.first, j), C.down, at(fronts.counting, 0), at(fronts.tile, 0),
                at(A.first, k * A.across), A.down, A.across, at(B.first, k * B.down + j), B.down,
                rows, min(_DEPTH, terms - k), min(TILE_VECTORS, (columns - j + V - 1) // V),
            )  # fmt: skip


@subroutine
def _divide(side: Triangle, p: int, T: _Matrix, fronts: Fronts) -> None:
    """Write minus the inverse of a panel's triangle into T, then the rows below divided by it."""
    panel, step, one = at(side.table, p * FIELDS), T.down, T.across
    width, L = panel[FIELDS + COLUMN] - panel[COLUMN], at(side.values, panel[VALUES])
    for i in range(width):
        row = at(T.first, i * step)
        row[at(side.origins, panel[COLUMN])[i]] = -1
        for j in range(i):
            factor, earlier = L[i * width + j], at(T.first, j * step)
            for c in range(step):
                row[c] -= factor * earlier[c]
    below, shape = _Matrix(at(L, width * width), width, one), (panel[HEIGHT] - width, width, width)
    _subtract(_Matrix(at(T.first, width * step), step, one), below, T, shape, fronts)


@subroutine
def _locate(side: Triangle, p: int, place: Pointer) -> None:
    """Note where each of a panel's rows lies in it."""
    panel = at(side.table, p * FIELDS)
    rows = at(side.rows, panel[ROWS])
    for i in range(panel[HEIGHT]):
        place[rows[i]] = i


@bare_kernel
def invert(
    start: int,
    stop: int,
    sides: tuple[Triangle, Triangle],
    diagonal: Diagonal,
    symmetric: bool,
    fronts: Fronts,
    wanted: Wanted,
) -> None:
    """Work through the panels from `stop` − 1 down to `start`."""
    (lower, upper), (pivots, exchanges, hermitian) = sides, diagonal
    n, one = pivots.shape[1], np.int64(1)  # a literal 1 would be a type of its own
    row_place, column_place, taken = (
        at(fronts.places, 0),
        at(fronts.places, n),
        at(fronts.places, 2 * n),
    )
    for p in range(stop - 1, start - 1, -1):
        panel, parent = at(lower.table, p * FIELDS), at(fronts.parents, p)[0]
        first, width, height = panel[COLUMN], panel[FIELDS + COLUMN] - panel[COLUMN], panel[HEIGHT]
        Z, step, below = (
            at(fronts.numbers, at(fronts.built, p)[0]),
            at(fronts.steps, p)[0],
            height - width,
        )
        short = (width + lanes(Z) - 1) // lanes(Z) * lanes(Z)
        TL = at(Z, height * step)
        TU, E = at(TL, height * short), at(TL, 2 * height * short)
        for e in range(height * step + (2 * height + width) * short):
            Z[e] = 0
        if below:
            _locate(upper, parent, row_place)
            _locate(lower, parent, column_place)
            theirs, their_step = (
                at(fronts.numbers, at(fronts.kept, parent)[0]),
                at(fronts.steps, parent)[0],
            )
            for j in range(width, height):
                taken[j] = column_place[at(lower.rows, panel[ROWS])[j]]
            for i in range(width, height):
                source = at(theirs, row_place[at(upper.rows, panel[ROWS])[i]] * their_step)
                for j in range(width, height):
                    Z[i * step + j] = source[taken[j]]

        _divide(lower, p, _Matrix(TL, short, one), fronts)
        if symmetric:
            for e in range(height * short):
                TU[e] = TL[e].conjugate() if hermitian else TL[e]
        else:
            _divide(upper, p, _Matrix(TU, short, one), fronts)
        for i in range(width):
            own, beside = (
                at(pivots, INVERSE * n + first)[i],
                at(pivots, INVERSE_BESIDE * n + first)[i],
            )
            other = at(TL, at(exchanges, PARTNER * n + first)[i] * short)
            for j in range(width):
                E[i * short + j] = -(own * TL[i * short + j] + beside * other[j])
        JJ, IJ = _Matrix(Z, step, one), _Matrix(at(Z, width * step), step, one)
        II, U = _Matrix(at(IJ.first, width), step, one), _Matrix(at(TU, width * short), one, short)
        _subtract(IJ, II, _Matrix(at(TL, width * short), short, one), (below, width, below), fronts)
        _subtract(
            JJ, _Matrix(TU, one, short), _Matrix(E, short, one), (width, width, width), fronts
        )
        _subtract(JJ, U, IJ, (width, width, below), fronts)
        for i in range(width):
            for j in range(width, height):
                mirrored = Z[j * step + i].conjugate() if hermitian else Z[j * step + i]
                Z[i * step + j] = mirrored if symmetric else 0
        if not symmetric:
            _subtract(_Matrix(at(Z, width), step, one), U, II, (width, below, below), fronts)

        _locate(upper, p, row_place)
        _locate(lower, p, column_place)
        for k in range(at(wanted.starts, p)[0], at(wanted.starts, p)[1]):
            e = at(wanted.members, k)[0]
            i, j = row_place[at(wanted.rows, e)[0]], column_place[at(wanted.columns, e)[0]]
            at(wanted.values, e)[0] = Z[i * step + j]
        kept = at(fronts.numbers, at(fronts.kept, p)[0])
        for e in range(height * step if at(fronts.kept, p)[0] < at(fronts.built, p)[0] else 0):
            kept[e] = Z[e]
