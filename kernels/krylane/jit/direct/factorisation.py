"""Left-looking supernodal L D Lᵀ and L D U, a panel at a time.

A panel takes its updates in a fixed order, so the bits do not depend on which thread does what.
"""

from krylane.jit.compiler import Array, prefetch
from krylane.jit.direct.dense import TILE_VECTORS, lanes, subtract_multiple, subtract_product
from krylane.jit.direct.layout import (
    BESIDE,
    COLUMN,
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
)
from krylane.jit.direct.pivoting import factor_block, magnitude
from krylane.jit.pointers import Pointer, acquire, at, bare_kernel, release, subroutine

#: The rows of a source that stay in the cache while all its column groups pass.
_ROWS_AT_ONCE = 192
#: The rows that are solved with the diagonal block together.
_ROWS_SOLVED = 48
#: The numbers, and the indices beyond two for each unknown, that a thread needs as scratch.
SCRATCH, INDEX_SCRATCH = 2 * WIDEST * WIDEST, 4 * WIDEST + 8


@subroutine
def _update(
    target: Pointer,
    width: int,
    left: Pointer,
    right: Pointer,
    height: int,
    count: int,
    depth: int,
    places: Pointer,
    pivots: Pointer,
    partner: Pointer,
    n: int,
    conjugate: bool,
    packed: Pointer,
    lane: Pointer,
) -> None:
    """Subtract left · D · right[:count]ᵀ from the target's rows and columns `places`.

    The columns are packed as vectors of consecutive columns of the target, with zeros in the gaps.
    """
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
                target, width, at(places, first), at(starts, v), at(left, first * depth), depth, 1,
                at(packed, v * V * depth), step, min(top + _ROWS_AT_ONCE, height) - first, depth,
                min(vectors - v, TILE_VECTORS),
            )  # fmt: skip


@subroutine
def _solve_below(
    panel: Pointer,
    other_side: Pointer,
    width: int,
    height: int,
    origin: Pointer,
    pivots: Pointer,
    partner: Pointer,
    n: int,
    conjugate: bool,
    negligible: float,
    T: Pointer,
    counting: Pointer,
) -> None:
    """Divide the rows below the diagonal block by D times the other side's block, transposed.

    Negligible entries become zero, since arithmetic on subnormal numbers crawls.
    """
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
def assemble(
    panels: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    conjugate: bool,
    own: Array,
    positions: Array,
    own_scales: Array,
    other_scales: Array,
    table: Array,
    rows: Array,
    places: Array,
    values: Array,
) -> None:
    """Fill panels from the matrix's rows `own`, which become their columns."""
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
    table: Array,
    rows: Array,
    updates: Array,
    values: Array,
    pivot_rows: Array,
    exchange_rows: Array,
    hermitian: bool,
    least: float,
    replacement: float,
    negligible: float,
    finished: Array,
    scratch: Array,
    indices: Array,
    done: int,
    applied: int,
    budget: int,
) -> tuple[int, int, int, int]:
    """Factorise `panels[done:]`, of which the first has had `applied` updates.

    It pauses after `budget` multiplications, or at a source that is not `finished`. Returns the new
    `done` and `applied`, the multiplications, and the pivots perturbed.
    """
    n, sides, side_step = pivot_rows.shape[1], len(values), values.shape[1]
    T, counting, lane = at(scratch, 0), at(indices, 0), at(indices, WIDEST)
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
            if work > budget or not acquire(at(finished, update[0])):
                return done, u - panel[UPDATES], work, perturbed
            prefetch(at(table, 0), at(updates, 3 * min(u + 3, end - 1))[0] * FIELDS)
            source = at(table, coming[0] * FIELDS)
            depth = source[FIELDS + COLUMN] - source[COLUMN]
            prefetch(at(rows, source[ROWS]), coming[1])
            for line in range(0, 8 * SPARE, SPARE // 2):
                prefetch(at(values, source[VALUES]), coming[1] * depth + line)
            source = at(table, update[0] * FIELDS)
            depth, reach = source[FIELDS + COLUMN] - source[COLUMN], source[HEIGHT] - update[1]
            row = at(rows, source[ROWS] + update[1])
            for i in range(reach):
                places[i] = place[row[i]]
            part = at(values, source[VALUES] + update[1] * depth)
            for side in range(sides):
                _update(
                    at(L, side * side_step), width, at(part, side * side_step),
                    at(part, (sides - 1 - side) * side_step), reach, update[2] + 0, depth, places,
                    at(pivot_rows, source[COLUMN]), at(exchange_rows, PARTNER * n + source[COLUMN]),
                    n, hermitian, T, lane,
                )  # fmt: skip
            work += reach * update[2] * depth

        pivots, exchanges = at(pivot_rows, column), at(exchange_rows, column)
        for i in range(width):
            for j in range(width, (width + SPARE - 1) // SPARE * SPARE):
                T[i * WIDEST + j] = 0
            for j in range(i + 1):
                value = U[i * width + j]
                T[j * WIDEST + i] = value.conjugate() if hermitian else value
                T[i * WIDEST + j] = L[i * width + j]
        perturbed += factor_block(
            T, width, sides == 1, hermitian, least, replacement, pivots, exchanges, n
        )
        for i in range(width):
            for j in range(i):
                U[i * width + j] = T[j * WIDEST + i] * pivots[INVERSE * n + j]
                L[i * width + j] = T[i * WIDEST + j]
        for side in range(sides if height > width else 0):
            _solve_below(
                at(L, side * side_step), at(U, -side * side_step), width, height,
                at(exchanges, (1 - side) * n), pivots, at(exchanges, PARTNER * n), n, hermitian,
                negligible, T, counting,
            )  # fmt: skip
        release(at(finished, p))
        work += height * width * width // 2 + 1
        done, applied = done + 1, 0
    return done, applied, work, perturbed
