"""Left-looking supernodal L D Lᵀ and L D U, a panel at a time.

A panel takes its updates in a fixed order, so the bits do not depend on which thread does what.
"""

from typing import NamedTuple

from krylane.jit.compiler import Array, prefetch
from krylane.jit.direct.dense import TILE_VECTORS, lanes, subtract_multiple, subtract_product
from krylane.jit.direct.layout import (
    BESIDE,
    COLUMN,
    COLUMN_ORIGIN,
    DIAGONAL,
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
    Lines,
    Pattern,
    Scratch,
)
from krylane.jit.direct.pivoting import Limits, Pivots, factor_block, magnitude
from krylane.jit.pointers import Pointer, acquire, at, bare_kernel, release, subroutine

#: The rows of a source that stay in the cache while all its column groups pass.
_ROWS_AT_ONCE = 192
#: The rows that are solved with the diagonal block together.
_ROWS_SOLVED = 48
#: The numbers, and the indices beyond two for each unknown, that a thread needs as scratch.
SCRATCH, INDEX_SCRATCH = 2 * WIDEST * WIDEST, 4 * WIDEST + 8


class Progress(NamedTuple):
    #: The panels of a list that are done, and the updates that the next one has had.
    done: int = 0
    applied: int = 0
    #: The multiplications of the last call, and the pivots that it replaced.
    work: int = 0
    perturbed: int = 0


class _Panel(NamedTuple):
    """Some rows of a panel on one side, and the same rows on the other."""

    own: Pointer
    other: Pointer
    width: int
    height: int


@subroutine
def _update(
    target: _Panel, source: _Panel, count: int, places: Pointer, D: Pivots, scratch: Scratch
) -> None:
    """Subtract own · D · other[:count]ᵀ of the source from the target's rows and columns `places`.

    The columns are packed as vectors of consecutive columns of the target, with zeros in the gaps.
    """
    left, right, depth, height = source
    pivots, exchanges, n, conjugate = D
    partner = at(exchanges, PARTNER * n)
    packed, lane = at(scratch.numbers, 0), at(scratch.indices, WIDEST)
    V, starts, firsts = lanes(packed), at(lane, WIDEST), at(lane, 2 * WIDEST)
    vectors = end = 0
    for c in range(count):
        if places[c] >= end:
            starts[vectors], firsts[vectors], end = places[c], c, places[c] + V
            vectors += 1
        lane[c] = vectors * V + places[c] - end
    group = TILE_VECTORS * V
    step, paired = min(vectors * V, group), False
    for e in range((vectors + TILE_VECTORS - 1) // TILE_VECTORS * depth * step):
        packed[e] = 0
    for k in range(depth):
        paired |= partner[k] != k
    for c in range(count):
        out, row = (
            at(packed, lane[c] // group * depth * group + lane[c] % group),
            at(right, c * depth),
        )
        k = 0
        while k < depth:
            value = pivots[DIAGONAL * n + k] * (row[k].conjugate() if conjugate else row[k])
            if paired:
                other = row[partner[k]]
                value += pivots[BESIDE * n + k] * (other.conjugate() if conjugate else other)
            out[k * step] = value
            k += 1
    for top in range(0, height, _ROWS_AT_ONCE):
        for v in range(0, vectors, TILE_VECTORS):
            first = max(top, firsts[v])  # the rows before lie above the diagonal
            subtract_product(
                target.own, target.width, at(places, first), at(starts, v),
                at(left, first * depth), depth, 1, at(packed, v * V * depth), step,
                min(top + _ROWS_AT_ONCE, height) - first, depth, min(vectors - v, TILE_VECTORS),
            )  # fmt: skip


@subroutine
def _solve_below(
    target: _Panel, origin: Pointer, D: Pivots, negligible: float, scratch: Scratch
) -> None:
    """Divide the rows below the diagonal block by D times the other side's block, transposed.

    Negligible entries become zero, since arithmetic on subnormal numbers crawls.
    """
    panel, other_side, width, height = target
    pivots, exchanges, n, conjugate = D
    partner, T, counting = (
        at(exchanges, PARTNER * n),
        at(scratch.numbers, 0),
        at(scratch.indices, 0),
    )
    V, S, paired = lanes(T), at(T, WIDEST * WIDEST), False
    LD = (width + V - 1) // V * V
    for e in range(width * LD):
        T[e] = 0
    for i in range(width):
        paired |= partner[i] != i
        for j in range(i):
            value = other_side[i * width + j]
            T[j * LD + i] = value.conjugate() if conjugate else value
    for top in range(width, height, _ROWS_SOLVED):
        count = min(_ROWS_SOLVED, height - top)
        for e in range(count * LD):
            S[e] = 0
        for i in range(count):
            row, out = at(panel, (top + i) * width), at(S, i * LD)
            j = 0
            while j < width:
                out[j] = row[origin[j]]
                j += 1
        for first in range(0, width, V):
            if first:
                subtract_product(
                    at(S, first),
                    LD,
                    counting,
                    counting,
                    S,
                    LD,
                    1,
                    at(T, first),
                    LD,
                    count,
                    first,
                    1,
                )
            for j in range(first, min(first + V, width) - 1):
                i = 0
                while i < count * LD:
                    subtract_multiple(at(S, i + first), S[i + j], at(T, j * LD + first))
                    i += LD
        for i in range(count):
            row, out = at(S, i * LD), at(panel, (top + i) * width)
            for j in range(width):
                value = row[j] * pivots[INVERSE * n + j]
                if paired:
                    value += row[partner[j]] * pivots[INVERSE_BESIDE * n + partner[j]]
                out[j] = value - value if magnitude(value) < negligible else value


@bare_kernel
def assemble(panels: Array, lines: Lines, pattern: Pattern, places: Array, values: Array) -> None:
    """Fill panels from the matrix's lines, which become their columns."""
    indptr, indices, data, own_scales, other_scales, conjugate = lines
    table, rows, _, _, own, positions = pattern
    first, columns, entries = at(indptr, 0), at(indices, 0), at(data, 0)
    place, position, scale = at(places, 0), at(positions, 0), at(other_scales, 0)
    for t in range(len(panels)):
        panel = at(table, at(panels, t)[0] * FIELDS)
        column, width, height = panel[COLUMN], panel[FIELDS + COLUMN] - panel[COLUMN], panel[HEIGHT]
        out, row = at(values, panel[VALUES]), at(rows, panel[ROWS])
        for e in range(panel[FIELDS + VALUES] - panel[VALUES]):
            out[e] = 0
        for i in range(height):
            place[row[i]] = i
        for j in range(width):
            source = at(own, column + j)[0]
            factor = at(own_scales, source)[0]
            for k in range(first[source] + 0, first[source + 1] + 0):
                i = position[columns[k]]
                if i >= column + j:
                    value = entries[k] * factor * scale[columns[k]]
                    out[place[i] * width + j] = value.conjugate() if conjugate else value


@bare_kernel
def factor(
    panels: Array,
    pattern: Pattern,
    values: Array,
    diagonal: Diagonal,
    limits: Limits,
    finished: Array,
    scratch: Scratch,
    progress: Progress,
) -> Progress:
    """Go on factorising `panels`, until the budget is spent or a source is not `finished`."""
    table, rows, updates, indices = pattern.table, pattern.rows, pattern.updates, scratch.indices
    pivot_rows, exchange_rows, hermitian = diagonal
    done, applied = progress.done, progress.applied
    n, sides, side_step = pivot_rows.shape[1], len(values), values.shape[1]
    T, counting = at(scratch.numbers, 0), at(indices, 0)
    place, places = at(indices, INDEX_SCRATCH), at(indices, INDEX_SCRATCH + n)
    for i in range(WIDEST):
        counting[i] = i
    work = perturbed = 0
    while done < len(panels):
        p = at(panels, done)[0]
        panel = at(table, p * FIELDS)
        column, width, height = panel[COLUMN], panel[FIELDS + COLUMN] - panel[COLUMN], panel[HEIGHT]
        L, row = at(values, panel[VALUES]), at(rows, panel[ROWS])
        U = at(L, (sides - 1) * side_step)
        for i in range(height):
            place[row[i]] = i
        end = panel[FIELDS + UPDATES]
        for u in range(panel[UPDATES] + applied, end):
            update, coming = at(updates, 3 * u), at(updates, 3 * min(u + 1, end - 1))
            if work > limits.budget or not acquire(at(finished, update[0])):
                return Progress(done, u - panel[UPDATES], work, perturbed)
            prefetch(at(table, 0), at(updates, 3 * min(u + 3, end - 1))[0] * FIELDS)
            source = at(table, coming[0] * FIELDS)
            depth = source[FIELDS + COLUMN] - source[COLUMN]
            prefetch(at(rows, source[ROWS]), coming[1])
            for line in range(0, 8 * SPARE, SPARE // 2):
                prefetch(at(values, source[VALUES]), coming[1] * depth + line)
            source = at(table, update[0] * FIELDS)
            if limits.spared[0] <= source[COLUMN] < limits.spared[1]:
                break
            depth, reach = source[FIELDS + COLUMN] - source[COLUMN], source[HEIGHT] - update[1]
            row = at(rows, source[ROWS] + update[1])
            for i in range(reach):
                places[i] = place[row[i]]
            part = at(values, source[VALUES] + update[1] * depth)
            first = source[COLUMN]
            D = Pivots(at(pivot_rows, first), at(exchange_rows, first), n, hermitian)
            for side in range(sides):
                own, other = side * side_step, (sides - 1 - side) * side_step
                target = _Panel(at(L, own), at(L, other), width, height)
                reaching = _Panel(at(part, own), at(part, other), depth, reach)
                _update(target, reaching, update[2] + 0, places, D, scratch)
            work += reach * update[2] * depth

        pivots, exchanges = at(pivot_rows, column), at(exchange_rows, column)
        if limits.spared[0] <= column < limits.spared[1]:
            for i in range(width):
                pivots[DIAGONAL * n + i] = pivots[INVERSE * n + i] = 1
                exchanges[i] = exchanges[COLUMN_ORIGIN * n + i] = exchanges[PARTNER * n + i] = i
            release(at(finished, p))
            done, applied, work = done + 1, 0, work + 1
            continue
        for i in range(width):
            for j in range(width, (width + SPARE - 1) // SPARE * SPARE):
                T[i * WIDEST + j] = 0
            for j in range(i + 1):
                value = U[i * width + j]
                T[j * WIDEST + i] = value.conjugate() if hermitian else value
                T[i * WIDEST + j] = L[i * width + j]
        D = Pivots(pivots, exchanges, n, hermitian)
        perturbed += factor_block(T, width, sides == 1, limits, D)
        for i in range(width):
            for j in range(i):
                U[i * width + j] = T[j * WIDEST + i] * pivots[INVERSE * n + j]
                L[i * width + j] = T[i * WIDEST + j]
        for side in range(sides if height > width else 0):
            target = _Panel(at(L, side * side_step), at(U, -side * side_step), width, height)
            _solve_below(target, at(exchanges, (1 - side) * n), D, limits.negligible, scratch)
        release(at(finished, p))
        work += height * width * width // 2 + 1
        done, applied = done + 1, 0
    return Progress(done, applied, work, perturbed)
