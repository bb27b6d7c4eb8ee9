"""Factors by threshold pivoting with delayed pivots, for what static pivoting cannot serve."""

import numpy as np

from krylane.analysis.graph import inverse_of
from krylane.analysis.properties import MatrixProperties
from krylane.direct.analysis import Analysis
from krylane.direct.base import claim
from krylane.direct.factors import bytes_needed
from krylane.direct.scaling import (
    Equilibrated,
    Symmetry,
    is_symmetric_to_rounding,
    scale_by_matching,
)
from krylane.direct.schedule import Schedule
from krylane.direct.structure import list_updates
from krylane.direct.supernodal import SLICE, Supernodal, negligible
from krylane.jit.direct import layout, multifrontal
from krylane.jit.direct.layout import Triangle
from krylane.jit.direct.multifrontal import Output, Stack
from krylane.jit.direct.pivoting import Limits
from krylane.operators.csr import Csr
from krylane.runtime import slices, threads

#: An array that is too short is made this many times as long as is needed.
_GROWTH = 1.25


class PivotedFactors(Supernodal):
    """The analysis gives only the order in which pivots are tried. It runs on one thread.

    A column that elimination leaves with no entry above `least` depends on the others. Its pivot
    becomes one, which pins an unknown, and counts as perturbed. A matrix that is symmetric only
    roughly is factorised as a general one, unless `hermitian_scales` are given for it.
    """

    def __init__(
        self,
        analysis: Analysis,
        A: MatrixProperties,
        least: float = 0.0,
        *,
        hermitian_scales: np.ndarray | None = None,
    ) -> None:
        self._structure, symmetry, dtype = analysis.structure, analysis.symmetry, A.A.dtype
        claim(analysis.entries, bytes_needed(analysis, dtype))
        if hermitian_scales is not None:
            scaled = Equilibrated(A.A, None, hermitian_scales, hermitian_scales)
        elif (scaled := _scaled(analysis, A)).transpose is None and not is_symmetric_to_rounding(A):
            scaled, symmetry = scaled._replace(transpose=A.A.transposed()), Symmetry.GENERAL
        super().__init__(A.size, symmetry, dtype)
        out = self._eliminate(
            scaled, Limits(max(least, negligible(dtype)), 1.0, negligible(dtype), SLICE)
        )
        self.parents, self._schedules = self._tree(out.nodes), dict[int, Schedule]()
        lower, rows = self._triangle(out.table, out.lower_rows, out.lower)
        upper, columns = (
            (lower, rows)
            if out.symmetric
            else self._triangle(out.table.copy(), out.upper_rows, out.upper)
        )
        self.triangles = (lower, upper)
        self._place(scaled, analysis.matching, rows, columns)
        pinned = self.orders[0][self.pivots[layout.PERTURBATION] != 0]
        self.perturbed, self.pinned_row = len(pinned), int(pinned[0]) if len(pinned) else None
        held = (*lower, *(() if out.symmetric else upper), self.pivots, *self.orders, *self.scales)
        self.nbytes = sum(array.nbytes for array in held) + self._structure.nbytes
        widths, heights = np.diff(out.table[:, layout.COLUMN]), out.table[:-1, layout.HEIGHT]
        below = int((widths * (2 * heights - widths - 1)).sum()) // 2
        self.entries = A.size + below * (1 if out.symmetric else 2)

    def schedule(self) -> Schedule:
        if (count := threads.current()) not in self._schedules:
            lower = self.triangles[0]
            self._schedules[count] = Schedule(lower.table, lower.updates, self.parents, count)
        return self._schedules[count]

    def describe(self) -> str:
        return (
            f"{self.kind} with threshold pivoting, ordered by {self._structure.ordering}: "
            f"{self.entries:,} entries, {self.delays:,} delays, {self.perturbed:,} zero pivots"
        )

    def _eliminate(self, scaled: Equilibrated, limits: Limits) -> Output:
        structure, n, lines = self._structure, len(scaled.rows), self._lines(scaled)
        nodes, state = len(structure.widths), np.zeros(multifrontal.STATE_FIELDS, np.int64)
        stack = Stack(
            state,
            fronts=np.empty((nodes, multifrontal.FRONT_FIELDS), np.int64),
            numbers=np.empty(0, self.dtype),
            labels=np.empty(0, np.int32),
            places=np.empty(n, np.int32),
            counting=np.arange(n, dtype=np.int32),
        )
        values = [np.empty(structure.stored, self.dtype) for _ in lines]
        rows = [np.empty(structure.heights.sum(), np.int32) for _ in lines]
        table, found_in = np.zeros((n + 1, layout.FIELDS), np.int64), np.empty(n, np.int32)
        out = Output(table, found_in, values[0], values[-1], rows[0], rows[-1], len(lines) == 1)
        growing = [
            (stack.numbers, multifrontal.NUMBERS_NEEDED),
            (stack.labels, multifrontal.LABELS_NEEDED),
            *((each, multifrontal.VALUES_NEEDED) for each in values),
            *((each, multifrontal.ROWS_NEEDED) for each in rows),
        ]
        while state[multifrontal.DONE] < nodes:
            slices.pause("factorisation", table[state[multifrontal.PANELS], layout.COLUMN] / n)
            _make_room(
                [(array, int(state[field])) for array, field in growing], sum(map(len, values))
            )
            multifrontal.eliminate(
                lines[0], lines[-1], structure.pattern, stack, out, self.diagonal, limits
            )
        #: How many times a pivot was passed on to a parent.
        self.delays, count = int(state[multifrontal.DELAYED]), state[multifrontal.PANELS]
        for arrays, field in ((values, layout.VALUES), (rows, layout.ROWS)):
            for array in arrays:
                array.resize(table[count, field] + layout.SPARE, refcheck=False)
        return out._replace(table=table[: count + 1].copy(), nodes=found_in[:count])

    def _triangle(
        self, table: np.ndarray, rows: np.ndarray, values: np.ndarray
    ) -> tuple[Triangle, np.ndarray]:
        """Renumber a side's rows as they were eliminated; also return the scaled matrix's."""
        columns = table[:, layout.COLUMN]
        heads = np.repeat(table[:-1, layout.ROWS] - columns[:-1], np.diff(columns))
        order = rows[heads + np.arange(len(heads))]
        rows = inverse_of(order)[rows[: table[-1, layout.ROWS]]]
        origins = self.exchanges[layout.ROW_ORIGIN]
        return Triangle(
            table, rows, list_updates(table, rows), values, origins
        ), self._structure.order[order]

    def _tree(self, nodes: np.ndarray) -> np.ndarray:
        """Return each panel's parent, given the symbolic panel that it was found in."""
        count, above = len(self._structure.parents), self._structure.parents
        # A symbolic panel whose pivots were all delayed is passed over.
        has_panels = np.append(np.bincount(nodes, minlength=count) > 0, True)
        nearest = np.where(has_panels, np.arange(count + 1), np.append(above, count))
        while not has_panels[nearest].all():
            nearest = nearest[nearest]
        is_last = np.diff(nodes, append=count) > 0
        following = np.arange(1, len(nodes) + 1)
        return np.where(is_last, nodes.searchsorted(nearest[above[nodes]]), following).astype(
            np.int32
        )


def _scaled(analysis: Analysis, A: MatrixProperties) -> Equilibrated:
    """Scale by a matching, which spares most delays, with the rows as the analysis has them."""
    if analysis.matching is not None and analysis.was_made_for(A):
        return analysis.scaled(A)
    is_general = analysis.symmetry is Symmetry.GENERAL
    rows, columns = scale_by_matching(A, symmetric=not is_general)
    if analysis.matching is None:
        return Equilibrated(A.A, A.A.transposed() if is_general else None, rows, columns)
    matched = Csr(A.A.matrix[analysis.matching])
    return Equilibrated(matched, matched.transposed(), rows[analysis.matching], columns)


def _make_room(wanted: list[tuple[np.ndarray, int]], entries: int) -> None:
    """Lengthen, in place, the arrays that are shorter than is wanted of them."""
    short = [(array, int(_GROWTH * length)) for array, length in wanted if length > len(array)]
    if short:
        held = sum(array.nbytes for array, _ in wanted)
        more = sum(length * array.itemsize - array.nbytes for array, length in short)
        claim(entries, held + more)
        for array, length in short:
            array.resize(length, refcheck=False)
