"""Multifrontal L D Lᵀ and L D U with threshold pivoting (Duff and Reid, 1983).

Each panel of the symbolic factor has a dense frontal matrix, stored by columns; a symmetric one
uses only the entries on and below its diagonal. Its first rows and columns are fully summed, and
pivots are sought among those. What cannot be eliminated stably is delayed: it stays in the
contribution block, and is fully summed in the parent's front. Fronts lie on a stack.

Pivots are found a block at a time, and each block becomes a panel of the factor. Nothing is
exchanged within a front: after a block, the rows and columns that are left close up.
"""

from typing import NamedTuple

from krylane.jit.compiler import Array
from krylane.jit.direct.dense import TILE_VECTORS, lanes, subtract_product
from krylane.jit.direct.layout import (
    COLUMN,
    FIELDS,
    HEIGHT,
    INVERSE,
    ROWS,
    SPARE,
    VALUES,
    Diagonal,
    Lines,
    Pattern,
)
from krylane.jit.direct.pivoting import Limits, Pivots, magnitude
from krylane.jit.direct.threshold import BLOCK, Front, find_pivots
from krylane.jit.pointers import Pointer, at, bare_kernel, subroutine

#: The fields of a front on the stack: the symbolic panel that it belongs to, its order, its fully
#: summed rows, where its numbers and its labels begin, where they will begin once the children's
#: room is taken over, and the column to try next.
_NODE, _SIZE, _SUMMED, _NUMBERS, _LABELS, _NUMBERS_BASE, _LABELS_BASE, _CURSOR = range(8)
FRONT_FIELDS = 8
#: The fields of the state: the symbolic panels done, the fronts on the stack, whether the top one
#: is being worked on, the panels made, the delays, and the lengths that the arrays must have.
DONE, _DEPTH, _IS_OPEN, PANELS, DELAYED, NUMBERS_NEEDED, LABELS_NEEDED = range(7)
VALUES_NEEDED, ROWS_NEEDED, STATE_FIELDS = range(7, 10)
#: The numbers that a packed operand of a product takes at most.
_PACKED = BLOCK * TILE_VECTORS * SPARE
#: The columns of a front that stay in the cache while all groups of its rows pass.
_COLUMNS_AT_ONCE = 384


class Stack(NamedTuple):
    state: Array
    fronts: Array
    numbers: Array
    #: For each front, the symbolic positions of its first row and first column, its second, ...
    labels: Array
    #: Where each symbolic position lies in the front that is being assembled.
    places: Array
    #: 0, 1, 2, ...
    counting: Array


class Output(NamedTuple):
    """The factor so far. If it is symmetric, U's arrays are those of L."""

    table: Array
    #: The symbolic panel that each panel was found in.
    nodes: Array
    lower: Array
    upper: Array
    lower_rows: Array
    upper_rows: Array
    symmetric: bool


@subroutine
def _add_entries(
    F: Pointer, down: int, across: int, lines: Lines, pattern: Pattern, stack: Stack
) -> None:
    """Add the matrix's entries in the open panel's columns, or in its rows beside the diagonal."""
    panel, place = at(pattern.table, at(stack.state, DONE)[0] * FIELDS), at(stack.places, 0)
    first, columns, entries = at(lines.indptr, 0), at(lines.indices, 0), at(lines.data, 0)
    position, scale = at(pattern.position, 0), at(lines.other_scales, 0)
    for j in range(panel[COLUMN], panel[FIELDS + COLUMN]):
        source = at(pattern.order, j)[0]
        factor, out = at(lines.own_scales, source)[0], at(F, place[j] * across)
        for k in range(first[source] + 0, first[source + 1] + 0):
            i = position[columns[k]]
            if i >= j + (down > 1):
                value = entries[k] * factor * scale[columns[k]]
                out[place[i] * down] += value.conjugate() if lines.conjugate else value


@subroutine
def _open(columns: Lines, rows: Lines, symmetric: bool, pattern: Pattern, stack: Stack) -> bool:
    """Assemble the next front in place of its children, or ask for room and return False."""
    state, place = at(stack.state, 0), at(stack.places, 0)
    node, depth = state[DONE], state[_DEPTH]
    panel, eldest, delayed = at(pattern.table, node * FIELDS), depth, 0
    while eldest:
        child = at(stack.fronts, (eldest - 1) * FRONT_FIELDS)
        if at(pattern.parents, child[_NODE])[0] != node:
            break
        eldest, delayed = eldest - 1, delayed + child[_SUMMED]
    size, numbers, labels = delayed + panel[HEIGHT], 0, 0
    if depth:
        top = at(stack.fronts, (depth - 1) * FRONT_FIELDS)
        numbers, labels = top[_NUMBERS] + top[_SIZE] ** 2, top[_LABELS] + 2 * top[_SIZE]
    state[NUMBERS_NEEDED] = numbers + size * (size + 3 * min(BLOCK, size) + 2) + 2 * _PACKED
    state[LABELS_NEEDED] = labels + 6 * size + TILE_VECTORS
    if state[NUMBERS_NEEDED] > len(stack.numbers) or state[LABELS_NEEDED] > len(stack.labels):
        return False

    F, label, own = (
        at(stack.numbers, numbers),
        at(stack.labels, labels),
        at(pattern.rows, panel[ROWS]),
    )
    for e in range(size * size):
        F[e] = 0
    for i in range(panel[HEIGHT]):
        place[own[i]] = delayed + i
        label[2 * (delayed + i)] = label[2 * (delayed + i) + 1] = own[i]
    for side in range(1 if symmetric else 2):
        down, across = (size, 1) if side else (1, size)
        _add_entries(F, down, across, rows if side else columns, pattern, stack)
    to, slot = at(label, 2 * size), 0
    for number in range(eldest, depth):
        child = at(stack.fronts, number * FRONT_FIELDS)
        theirs, count = at(stack.labels, child[_LABELS]), child[_SIZE]
        for i in range(child[_SUMMED]):
            to[i], label[2 * slot], label[2 * slot + 1] = slot, theirs[2 * i], theirs[2 * i + 1]
            slot += 1
        for i in range(child[_SUMMED], count):
            to[i] = place[theirs[2 * i]]
        for j in range(count):
            source, out = at(stack.numbers, child[_NUMBERS] + j * count), at(F, to[j] * size)
            for i in range(j if symmetric else 0, count):
                out[to[i]] += source[i]

    front = at(stack.fronts, eldest * FRONT_FIELDS)
    front[_NUMBERS_BASE] = front[_NUMBERS] if eldest < depth else numbers
    front[_LABELS_BASE] = front[_LABELS] if eldest < depth else labels
    front[_NODE], front[_SIZE], front[_NUMBERS], front[_LABELS] = node, size, numbers, labels
    front[_SUMMED], front[_CURSOR] = delayed + panel[FIELDS + COLUMN] - panel[COLUMN], delayed
    state[_DEPTH], state[_IS_OPEN] = eldest + 1, 1
    return True


@subroutine
def _store(
    front: Front,
    width: int,
    label: Pointer,
    D: Pivots,
    negligible: float,
    out: Output,
    panel: Pointer,
) -> None:
    """Append the block to the factor, in the front's `orders`."""
    size = front.size
    for side in range(1 if out.symmetric else 2):
        values = at(out.upper if side else out.lower, panel[VALUES])
        rows = at(out.upper_rows if side else out.lower_rows, panel[ROWS])
        order = at(front.orders, side * size)
        for i in range(size):
            rows[i], source = label[2 * order[i] + side], at(front.W if side else front.L, order[i])
            for k in range(width):
                value = source[k * size] * D.values[INVERSE * D.n + k] if side else source[k * size]
                values[i * width + k] = value - value if magnitude(value) < negligible else value
        for e in range(SPARE):
            values[size * width + e] = 0
    panel[HEIGHT], panel[FIELDS + COLUMN] = size, panel[COLUMN] + width
    panel[FIELDS + ROWS], panel[FIELDS + VALUES] = (
        panel[ROWS] + size,
        panel[VALUES] + size * width + SPARE,
    )


@subroutine
def _subtract_block(F: Pointer, front: Front, width: int, L: Pointer, counting: Pointer) -> None:
    """Update what is left of the front, now at F, by the block's rows L below its pivots."""
    size, left, V = front.size, front.size - width, lanes(F)
    kept, starts = at(front.orders, size + width), at(front.orders, 2 * size)
    W, packed, group = front.L, at(front.L, size * width), TILE_VECTORS * V
    for j in range(left):
        for k in range(width):
            W[j * width + k] = front.W[k * size + kept[j]]
    for v in range(TILE_VECTORS):
        starts[v] = v * V
    for first in range(0, left, _COLUMNS_AT_ONCE):
        for top in range(first if front.symmetric else 0, left, group):
            count = min(group, left - top)
            vectors = (count + V - 1) // V
            for k in range(width):
                for i in range(count):
                    packed[k * group + i] = L[(top + i) * width + k]
                for i in range(count, vectors * V):
                    packed[k * group + i] = 0
            end = min(first + _COLUMNS_AT_ONCE, top + count if front.symmetric else left)
            subtract_product(
                at(F, top), left, at(counting, first), starts, at(W, first * width), width, 1,
                packed, group, end - first, width, vectors,
            )  # fmt: skip


@bare_kernel
def eliminate(
    columns: Lines,
    rows: Lines,
    pattern: Pattern,
    stack: Stack,
    out: Output,
    diagonal: Diagonal,
    limits: Limits,
) -> None:
    """Go on until all is done, the budget is spent, or the state asks for longer arrays."""
    state, symmetric, work, nodes = at(stack.state, 0), out.symmetric, 0, len(pattern.parents)
    while state[DONE] < nodes and work < limits.budget:
        if not (state[_IS_OPEN] or _open(columns, rows, symmetric, pattern, stack)):
            return
        fields = at(stack.fronts, (state[_DEPTH] - 1) * FRONT_FIELDS)
        size, summed, panel = fields[_SIZE], fields[_SUMMED], at(out.table, state[PANELS] * FIELDS)
        most = min(BLOCK, summed)
        state[VALUES_NEEDED] = panel[VALUES] + size * most + 2 * SPARE
        state[ROWS_NEEDED] = panel[ROWS] + size
        if state[VALUES_NEEDED] > len(out.lower) or state[ROWS_NEEDED] > len(out.lower_rows):
            return
        F, label = at(stack.numbers, fields[_NUMBERS]), at(stack.labels, fields[_LABELS])
        W, marks = at(F, size * size + SPARE), at(label, 2 * size)
        front = Front(
            F, size, summed, symmetric, at(W, (most + 1) * size), W, marks, at(marks, 2 * size)
        )
        first, n = panel[COLUMN], diagonal.pivots.shape[1]
        D = Pivots(at(diagonal.pivots, first), at(diagonal.exchanges, first), n, diagonal.hermitian)
        is_root = at(pattern.parents, state[DONE])[0] == nodes
        width, cursor, is_stuck = find_pivots(front, fields[_CURSOR], is_root, limits.least, D)
        if width:
            _store(front, width, label, D, limits.negligible, out, panel)
            at(out.nodes, state[PANELS])[0] = state[DONE]
            state[PANELS] += 1

        # Closing up only moves entries towards the start, so it can be done in place.
        left, kept_rows, kept = (
            size - width,
            at(front.orders, width),
            at(front.orders, size + width),
        )
        rest, their_labels = (
            at(stack.numbers, fields[_NUMBERS_BASE]),
            at(stack.labels, fields[_LABELS_BASE]),
        )
        for j in range(left):
            source, target = at(F, kept[j] * size), at(rest, j * left)
            for i in range(j if symmetric else 0, summed - width):
                target[i] = source[kept_rows[i]]
            for i in range(max(j if symmetric else 0, summed - width), left):
                target[i] = source[i + width]
            their_labels[2 * j], their_labels[2 * j + 1] = (
                label[2 * kept_rows[j]],
                label[2 * kept[j] + 1],
            )
        if width:
            below = at(out.lower, panel[VALUES] + width * width)
            _subtract_block(rest, front, width, below, at(stack.counting, 0))
        fields[_NUMBERS], fields[_LABELS] = fields[_NUMBERS_BASE], fields[_LABELS_BASE]
        fields[_SIZE], fields[_SUMMED], fields[_CURSOR] = left, summed - width, cursor
        work += size * size * BLOCK
        if is_stuck or width == summed:
            state[DONE], state[_IS_OPEN] = state[DONE] + 1, 0
            state[DELAYED] += summed - width
            state[_DEPTH] -= is_root
