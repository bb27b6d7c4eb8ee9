"""Sharing the panels of a factor out among threads, by subtrees."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from krylane.jit.direct import layout, symbolic
from krylane.runtime import threads

#: What an update, and an entry of the factor, cost in multiplications of a large product.
_UPDATE_COST, _ENTRY_COST = 5000, 100
#: The least multiplications that are worth a task of their own.
_TASK = 5e6
#: What a panel or an update costs a substitution, in entries.
_VISIT_COST = 100


class Stage(NamedTuple):
    """Panels that depend only on earlier stages and on their own subtrees: a list a thread."""

    #: Shared out by their updates, to take those from earlier stages.
    gathering: list[np.ndarray]
    #: Shared out by whole subtrees.
    solving: list[np.ndarray]


class Schedule:
    def __init__(
        self, table: np.ndarray, updates: np.ndarray, parents: np.ndarray, count: int
    ) -> None:
        self._parents, self._count = parents, count
        widths, heights = np.diff(table[:, layout.COLUMN]), table[:-1, layout.HEIGHT]
        self._entries = (widths * heights + 4 * _VISIT_COST).astype(float)
        self._work = self._read = self._entries
        if count > 1 and len(updates):
            sources, firsts, counts = updates.T
            read = counts * widths[sources].astype(float)
            work = read * (heights[sources] - firsts) + _UPDATE_COST
            self._read = _by_target(read + _VISIT_COST, table)
            self._work = _by_target(work, table) + self._entries * (_ENTRY_COST + widths / 2)

    @cached_property
    def tasks(self) -> list[np.ndarray]:
        """Panels to factorise, in an order in which a task waits only for earlier ones.

        Whole subtrees come first. The top of the tree is a pipeline, in which a panel takes the
        updates that are ready while its last sources are still being worked on.
        """
        total = self._work.sum()
        if self._count == 1 or total < 8 * _TASK:
            return [np.arange(len(self._parents))]
        share = max(total / (16 * self._count), _TASK)
        is_top = self._subtree_sums(self._work) > share
        lower, top = np.flatnonzero(~is_top[:-1]), np.flatnonzero(is_top[:-1])
        subtrees = _cut(lower, self._work, is_top[self._parents[lower]], total / share)
        return [*subtrees, *_cut(top, self._work, np.ones(len(top), bool), total / _TASK)]

    @cached_property
    def stages(self) -> tuple[np.ndarray, list[Stage]]:
        """Each panel's stage of a substitution, and the stages, whose subtrees grow fourfold."""
        total, panels = self._entries.sum(), np.arange(len(self._parents))
        count = min(self._count, int(total / (4 * threads.GRAIN)))
        if count <= 1:
            return np.zeros(len(panels), np.int8), [Stage([], [panels])]
        shares = self._subtree_sums(self._entries) * (6 * count / total)
        numbers = np.ceil(np.log2(shares.clip(1, 6 * count)) / 2).astype(np.int8)
        numbers[-1], stages = -1, []
        for number in range(numbers.max() + 1):
            own = np.flatnonzero(numbers == number)
            gathering = _cut(own, self._read, np.ones(len(own), bool), count) if number else []
            is_root = numbers[self._parents[own]] != number
            stages.append(Stage(gathering, _cut(own, self._entries, is_root, count)))
        return numbers, stages

    def _subtree_sums(self, weights: np.ndarray) -> np.ndarray:
        symbolic.sum_subtrees(self._parents, sums := np.append(weights, 0.0))
        return sums


def _by_target(weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.diff(np.append(0.0, np.cumsum(weights))[table[:, layout.UPDATES]])


def _cut(
    panels: np.ndarray, weights: np.ndarray, may_end: np.ndarray, count: float
) -> list[np.ndarray]:
    """Cut panels into about `count` lists of equal weight, each ending where it may."""
    if not len(panels):
        return []
    ends = np.flatnonzero(may_end)
    sums = np.cumsum(weights[panels])[ends]
    marks = np.linspace(0, sums[-1], int(min(max(count, 1), 4 * len(ends))) + 1)[1:-1]
    nearest = ((sums[1:] + sums[:-1]) / 2).searchsorted(marks)
    return [part for part in np.split(panels, np.unique(ends[nearest]) + 1) if len(part)]
