"""Forward and back substitution, on a vector or on a block whose rows are whole vectors.

Both write only the unknowns of the panel in hand, so independent panels need no locks. For a
Hermitian matrix, back substitution yields the conjugate of x.
"""

from typing import NamedTuple

from krylane.jit.compiler import Array, prefetch
from krylane.jit.direct.dense import (
    TILE_VECTORS,
    dot,
    lanes,
    subtract_product,
    subtract_row_product,
)
from krylane.jit.direct.layout import (
    COLUMN,
    FIELDS,
    HEIGHT,
    INVERSE,
    INVERSE_BESIDE,
    PARTNER,
    ROWS,
    SPARE,
    UPDATES,
    VALUES,
    WIDEST,
    Diagonal,
    Scratch,
    Triangle,
)
from krylane.jit.pointers import at, bare_kernel

#: The rows of scratch that a thread needs, each as long as a row of x.
SCRATCH_ROWS = 2 * WIDEST + SPARE
#: The rows below the diagonal block that back substitution gathers at once.
_GATHERED = 64


class Sources(NamedTuple):
    """A panel takes the updates from the panels whose `stages` lie from `earliest` to `latest`."""

    stages: Array
    earliest: int
    latest: int
    #: Whether these are its last, so that it is solved afterwards.
    finish: bool


class Columns(NamedTuple):
    """A contiguous matrix, from some column on."""

    matrix: Array
    first: int


@bare_kernel
def forward(
    panels: Array, sources: Sources, triangle: Triangle, vector: Array, room: Scratch
) -> None:
    stages, earliest, latest, finish = sources
    table, rows, updates, values, origins = triangle
    scratch = room.numbers
    x, y = at(vector, 0), at(scratch, 0)
    for t in range(len(panels)):
        panel = at(table, at(panels, t)[0] * FIELDS)
        end = panel[FIELDS + UPDATES]
        for u in range(panel[UPDATES], end):
            update, coming = at(updates, 3 * u), at(updates, 3 * min(u + 2, end - 1))
            if not earliest <= at(stages, update[0])[0] <= latest:
                continue
            prefetch(at(table, 0), at(updates, 3 * min(u + 6, end - 1))[0] * FIELDS)
            source = at(table, coming[0] * FIELDS)
            depth = source[FIELDS + COLUMN] - source[COLUMN]
            prefetch(at(rows, source[ROWS]), coming[1])
            prefetch(x, source[COLUMN])
            for line in range(0, min(coming[2] * depth, 512), 8):
                prefetch(at(values, source[VALUES]), coming[1] * depth + line)
            source = at(table, update[0] * FIELDS)
            depth = source[FIELDS + COLUMN] - source[COLUMN]
            row, L = at(rows, source[ROWS]), at(values, source[VALUES])
            for i in range(update[1], update[1] + update[2]):
                x[row[i]] -= dot(at(L, i * depth), at(x, source[COLUMN]), depth)
        if finish:
            own, origin = at(x, panel[COLUMN]), at(origins, panel[COLUMN])
            width, L = panel[FIELDS + COLUMN] - panel[COLUMN], at(values, panel[VALUES])
            for i in range(width):
                y[i] = own[origin[i]] - dot(at(L, i * width), y, i)
            for i in range(width):
                own[i] = y[i]


@bare_kernel
def backward(
    panels: Array, triangle: Triangle, diagonal: Diagonal, vector: Array, room: Scratch
) -> None:
    table, rows, _, values, origins = triangle
    pivots, exchanges, hermitian = diagonal
    scratch, counting = room
    x, y, gathered, n = at(vector, 0), at(scratch, 0), at(scratch, WIDEST + SPARE), len(origins)
    V, zero, starts = lanes(x), at(counting, 0), at(counting, WIDEST)
    for t in range(len(panels) - 1, -1, -1):
        panel = at(table, at(panels, t)[0] * FIELDS)
        column, width, height = panel[COLUMN], panel[FIELDS + COLUMN] - panel[COLUMN], panel[HEIGHT]
        own, row, L = at(x, column), at(rows, panel[ROWS]), at(values, panel[VALUES])
        for line in range(8, 256, 8):
            prefetch(L, -line)
        for j in range(width):
            value = own[j] * at(pivots, INVERSE * n + column)[j]
            partner = at(exchanges, PARTNER * n + column)[j]
            if partner != j:
                value += own[partner] * at(pivots, INVERSE_BESIDE * n + column)[j]
            y[j] = value.conjugate() if hermitian else value
        for top in range(width, height, _GATHERED):
            count = min(_GATHERED, height - top)
            for i in range(count):
                gathered[i] = x[row[top + i]]
            for j in range(0, width, TILE_VECTORS * V):
                subtract_row_product(
                    at(y, j), 0, zero, starts, gathered, 0, 1, at(L, top * width + j), width, 1,
                    count, min((width - j + V - 1) // V, TILE_VECTORS),
                )  # fmt: skip
        for i in range(width - 1, -1, -1):
            value = own[at(origins, column)[i]] = y[i]
            for j in range(i):
                y[j] -= value * L[i * width + j]


@bare_kernel
def forward_block(
    panels: Array, sources: Sources, triangle: Triangle, block: Array, room: Scratch
) -> None:
    stages, earliest, latest, finish = sources
    table, rows, updates, values, origins = triangle
    scratch, counting = room
    X, Y, step = at(block, 0), at(scratch, 0), block.shape[1]
    vectors, zero, starts = step // lanes(X), at(counting, 0), at(counting, WIDEST)
    for t in range(len(panels)):
        panel = at(table, at(panels, t)[0] * FIELDS)
        for u in range(panel[UPDATES], panel[FIELDS + UPDATES]):
            update = at(updates, 3 * u)
            if earliest <= at(stages, update[0])[0] <= latest:
                source = at(table, update[0] * FIELDS)
                depth = source[FIELDS + COLUMN] - source[COLUMN]
                subtract_product(
                    X, step, at(rows, source[ROWS] + update[1]), starts,
                    at(values, source[VALUES] + update[1] * depth), depth, 1,
                    at(X, source[COLUMN] * step), step, update[2], depth, vectors,
                )  # fmt: skip
        if finish:
            own, origin = at(X, panel[COLUMN] * step), at(origins, panel[COLUMN])
            width, L = panel[FIELDS + COLUMN] - panel[COLUMN], at(values, panel[VALUES])
            for i in range(width):
                row, out = at(own, origin[i] * step), at(Y, i * step)
                for c in range(step):
                    out[c] = row[c]
                subtract_row_product(
                    out, 0, zero, starts, at(L, i * width), 0, 1, Y, step, 1, i, vectors
                )
            for e in range(width * step):
                own[e] = Y[e]


@bare_kernel
def backward_block(
    panels: Array, triangle: Triangle, diagonal: Diagonal, block: Array, room: Scratch
) -> None:
    table, rows, _, values, origins = triangle
    pivots, exchanges, hermitian = diagonal
    scratch, counting = room
    X, Y, step, n = at(block, 0), at(scratch, 0), block.shape[1], len(origins)
    vectors, natural, starts = step // lanes(X), at(counting, 0), at(counting, WIDEST)
    gathered = at(Y, WIDEST * step)
    for t in range(len(panels) - 1, -1, -1):
        panel = at(table, at(panels, t)[0] * FIELDS)
        column, width, height = panel[COLUMN], panel[FIELDS + COLUMN] - panel[COLUMN], panel[HEIGHT]
        own, row, L = at(X, column * step), at(rows, panel[ROWS]), at(values, panel[VALUES])
        for j in range(width):
            inverse = at(pivots, INVERSE * n + column)[j]
            beside = at(pivots, INVERSE_BESIDE * n + column)[j]
            other = at(own, at(exchanges, PARTNER * n + column)[j] * step)
            for c in range(step):
                value = own[j * step + c] * inverse + other[c] * beside
                Y[j * step + c] = value.conjugate() if hermitian else value
        for top in range(width, height, _GATHERED):
            count = min(_GATHERED, height - top)
            for i in range(count):
                source, out = at(X, row[top + i] * step), at(gathered, i * step)
                for c in range(step):
                    out[c] = source[c]
            subtract_product(
                Y, step, natural, starts, at(L, top * width), 1, width, gathered, step, width,
                count, vectors,
            )  # fmt: skip
        for i in range(width - 1, -1, -1):
            solved, out = at(Y, i * step), at(own, at(origins, column)[i] * step)
            subtract_row_product(
                solved, 0, natural, starts, at(L, (i + 1) * width + i), 0, width, at(solved, step),
                step, 1, width - 1 - i, vectors,
            )  # fmt: skip
            for c in range(step):
                out[c] = solved[c]


@bare_kernel
def copy_rows(
    start: int, stop: int, given: Columns, order: Array, scales: Array, conjugate: bool, to: Columns
) -> None:
    """to[i] = scales[i] · given[order[i]], for as many columns as both have."""
    (source, first), (target, first_out) = given, to
    count = min(source.shape[1] - first, target.shape[1] - first_out)
    for i in range(start, stop):
        row = at(source, at(order, i)[0] * source.shape[1] + first)
        coming = at(source, at(order, min(i + 8, stop - 1))[0] * source.shape[1] + first)
        for line in range(0, count, 8):
            prefetch(coming, line)
        out, scale = at(target, i * target.shape[1] + first_out), at(scales, i)[0]
        for c in range(count):
            out[c] = scale * (row[c].conjugate() if conjugate else row[c])
