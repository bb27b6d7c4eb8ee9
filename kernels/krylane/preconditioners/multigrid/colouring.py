"""An order for Gauss–Seidel in which rows that are swept at the same time hardly touch.

Where they do, the sweep must be damped, and with high-order elements that is a thick layer.
"""

import numpy as np

from krylane.operators.csr import Csr
from krylane.preconditioners.multigrid.blocks import by_levels

#: The most colours for the rows on the ranks' borders. Each costs a sweep one exchange.
_MOST_BORDER_COLOURS = 5


def in_colours(A: Csr) -> tuple[np.ndarray, list[list[int]], np.ndarray]:
    """Return the order, each colour's bounds of ranges, and the colour at each place.

    A breadth-first order is cut into two slabs a thread, which take the first two colours in turn.
    Rows that wait for another rank's follow.
    """
    order, count, space = by_levels(A, 1), len(A.bounds) - 1, A.halo.space
    waits = _waits(A)[order]
    first = order[waits == 0]
    groups = [[first]]
    if space.largest(count) > 1:
        entries = np.cumsum(np.diff(A.indptr)[first])
        marks = np.linspace(0, entries.max(initial=0), 2 * count + 1)[1:-1]
        slabs = np.split(first, entries.searchsorted(marks))
        groups = [slabs[::2], slabs[1::2]]
    for wait in range(1, int(space.largest(waits.max(initial=0))) + 1):
        groups.append([order[waits == wait]])
    bounds, end = [], 0
    for slabs in groups:
        bounds.append(np.cumsum([end, *map(len, slabs)]).tolist())
        end = bounds[-1][-1]
    colour = np.arange(len(bounds)).repeat([each[-1] - each[0] for each in bounds])
    return np.concatenate([slab for slabs in groups for slab in slabs]), bounds, colour


def _waits(A: Csr) -> np.ndarray:
    """Number each row by one more than its neighbours on lower ranks, after Adams (2001)."""
    halo, waits = A.halo, np.zeros(A.shape[0], np.int8)
    if halo.is_split:
        lower = halo.own + halo.ghosts.searchsorted(halo.first)
        at = np.flatnonzero((A.indices >= halo.own) & (A.indices < lower))
        rows, columns = A.indptr.searchsorted(at, "right") - 1, A.indices[at]
        for _ in range(_MOST_BORDER_COLOURS):
            np.maximum.at(waits, rows, halo.extended(waits)[columns] + 1)
    return waits
