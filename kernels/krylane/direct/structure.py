"""The symbolic factor: supernodes, cut into panels, and the updates that pass between them."""

from functools import cached_property

import numpy as np

from krylane.analysis.graph import inverse_of, members_of
from krylane.direct.schedule import Schedule
from krylane.direct.tree import EliminationTree, multiplications
from krylane.jit.direct import layout, symbolic
from krylane.runtime import threads

#: The zeros that merging two supernodes may store, however small they are.
_ZEROS_ALLOWED = 24


class Structure:
    """Counts are for one side of the factor. Nothing as large as the factor is made until needed.

    `krylane.jit.direct.layout` describes the table.
    """

    def __init__(self, tree: EliminationTree, labels: np.ndarray, apart: int | None = None) -> None:
        """`labels` are the nodes of the unknowns. The node `apart` is merged with no child."""
        graph, n, self.ordering = tree.graph, len(tree.graph), tree.ordering
        widths, tops = tree.widths.copy(), np.arange(n, dtype=np.int32)
        mergeable = tree.parents
        if apart is not None:
            mergeable = np.where(
                mergeable == np.argmax(tree.order == apart), np.int32(n), mergeable
            )
        symbolic.find_supernodes(mergeable, widths, tree.belows, _ZEROS_ALLOWED, tops)
        is_top = tops == np.arange(n)
        numbers = (np.cumsum(is_top, dtype=np.int32) - np.int32(1))[tops]
        count = int(numbers[-1]) + 1
        parents = np.append(numbers, np.int32(count))[tree.parents[is_top]]
        supernodes, order = np.empty((2, n), np.int32)
        supernodes[tree.order] = numbers
        cursors, placed = starts(np.bincount(numbers)), np.zeros(n, np.uint8)
        symbolic.order_within_supernodes(
            *graph.arrays, tree.order, supernodes, cursors, placed, order
        )
        #: The unknowns in the order of elimination, and each one's place in it.
        self.order = members_of(inverse_of(order)[labels], n)[1]
        self.position = inverse_of(self.order)
        widths = widths[is_top]
        heights = widths + tree.belows[is_top]
        self._row_starts = starts(heights)
        self._tree: tuple[np.ndarray, ...] = (
            *graph.arrays,
            graph.sizes,
            order,
            supernodes,
            parents,
        )
        self._schedules: dict[int, Schedule] = {}
        self._cut(widths, heights, parents, starts(graph.sizes[order]))

    def _cut(
        self, widths: np.ndarray, heights: np.ndarray, parents: np.ndarray, node_starts: np.ndarray
    ) -> None:
        """Cut wide supernodes into panels, between nodes where that is possible."""
        firsts, cuts = starts(widths), []
        for s in np.flatnonzero(widths > layout.WIDEST):
            column = firsts[s]
            while (limit := column + layout.WIDEST) < firsts[s + 1]:
                between = node_starts[node_starts.searchsorted(limit, "right") - 1]
                cuts.append(column := between if between > column else limit)
        columns = np.sort(np.concatenate([firsts, np.array(cuts, np.int64)]), kind="stable")
        supernodes = firsts.searchsorted(columns[:-1], "right") - 1
        skipped = columns[:-1] - firsts[supernodes]
        self.widths, self.heights = np.diff(columns), heights[supernodes] - skipped
        first_panels = columns.searchsorted(firsts)
        #: Each panel's parent, or for a root the number of panels. A supernode's children all hang
        #: from its first panel, which keeps the panels of every subtree consecutive.
        self.parents = np.arange(1, len(columns), dtype=np.int32)
        self.parents[first_panels[1:] - 1] = first_panels[parents]
        self.table = np.zeros((len(columns), layout.FIELDS), np.int64)
        self.table[:, layout.COLUMN], self.table[:-1, layout.HEIGHT] = columns, self.heights
        self.table[:-1, layout.ROWS] = self._row_starts[supernodes] + skipped
        self.table[:, layout.VALUES] = starts(self.widths * self.heights + layout.SPARE)
        #: The entries on and below the diagonal, and the numbers that it takes to store them.
        self.entries = int((self.widths * (2 * self.heights - self.widths + 1)).sum()) // 2
        self.stored = int(self.table[-1, layout.VALUES])
        self.multiplications = float(multiplications(self.widths, self.heights - self.widths).sum())

    @property
    def nbytes(self) -> int:
        held = (self.rows, self.updates, self.table, self.widths, self.heights, self.parents)
        return sum(array.nbytes for array in (*held, self.order, self.position))

    def schedule(self) -> Schedule:
        """Return the shares of the running call's threads."""
        count = threads.current()
        if count not in self._schedules:
            self._schedules[count] = Schedule(self.table, self.updates, self.parents, count)
        return self._schedules[count]

    @cached_property
    def rows(self) -> np.ndarray:
        rows, marks = (
            np.empty(self._row_starts[-1], np.int32),
            np.full(len(self._row_starts), -1, np.int32),
        )
        symbolic.list_rows(*self._tree, self._row_starts.copy(), marks, rows)
        self._tree = ()
        return rows

    @cached_property
    def updates(self) -> np.ndarray:
        return list_updates(self.table, self.rows)

    @property
    def pattern(self) -> layout.Pattern:
        return layout.Pattern(
            self.table, self.rows, self.updates, self.parents, self.order, self.position
        )


def list_updates(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """List the updates that each panel takes, and note in the table where its list begins."""
    widths = np.diff(table[:, layout.COLUMN])
    panels = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
    cursors = np.zeros(len(widths), np.int64)
    symbolic.list_updates(table, rows, panels, cursors, np.empty((0, 3), np.int32))
    table[:, layout.UPDATES] = cursors = starts(cursors)
    updates = np.empty((cursors[-1], 3), np.int32)
    if len(updates):
        symbolic.list_updates(table, rows, panels, cursors, updates)
    return updates


def starts(lengths: np.ndarray) -> np.ndarray:
    """Return where each of these lengths begins when they are laid end to end, and the total."""
    out = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=out[1:])
    return out
