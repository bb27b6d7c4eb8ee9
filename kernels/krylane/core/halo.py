"""The entries of a vector that a rank needs from the others. In one process there are none."""

from typing import NamedTuple

import numpy as np

from krylane.core.space import LOCAL, Space

_NO_GHOSTS = np.empty(0, np.int64)


class Rows(NamedTuple):
    """Compressed rows whose columns are numbered as in `halo`. `data` has a row for each entry."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    halo: "Halo"


class Halo:
    """Numbers a rank's `own` entries first, and behind them the `ghosts`, in their global order."""

    def __init__(self, space: Space, starts: np.ndarray, ghosts: np.ndarray = _NO_GHOSTS) -> None:
        """Each rank owns the indices from its entry of `starts` to the next."""
        self.space, self.starts, self.ghosts = space, starts, ghosts
        self.first, self.total = int(starts[space.rank]), int(starts[-1])
        self.own = int(starts[space.rank + 1]) - self.first
        self.length, self.is_split = self.own + len(ghosts), space.size > 1
        #: For each neighbour, the own entries that it needs, and where the ghosts from it stand.
        self._shared: dict[int, np.ndarray] = {}
        self._places: dict[int, slice] = {}
        if self.is_split:
            cuts = np.searchsorted(ghosts, starts)
            wanted, counts = space.alltoallv(ghosts, np.diff(cuts))
            lists = np.split(wanted - self.first, np.cumsum(counts)[:-1])
            self._shared = {rank: rows for rank, rows in enumerate(lists) if len(rows)}
            for rank in np.diff(cuts).nonzero()[0].tolist():
                self._places[rank] = slice(self.own + cuts[rank], self.own + cuts[rank + 1])

    @classmethod
    def whole(cls, n: int) -> "Halo":
        return cls(LOCAL, np.array([0, n]))

    @classmethod
    def around(
        cls, space: Space, starts: np.ndarray, indices: np.ndarray
    ) -> tuple["Halo", np.ndarray]:
        """Return the halo that holds these global indices, and their places in it."""
        first, end = starts[space.rank : space.rank + 2].tolist()
        places = np.subtract(indices, first, dtype=np.int32, casting="unsafe")
        is_foreign = places.view(np.uint32) >= end - first
        if 4 * np.count_nonzero(is_foreign) < starts[-1]:
            ghosts, numbers = np.unique(indices[is_foreign], return_inverse=True)
            places[is_foreign] = end - first + numbers
            return cls(space, starts, ghosts.astype(np.int64)), places
        # With so many, a table of all indices is quicker and smaller than a sort.
        table = np.zeros(starts[-1], np.int32)
        table[indices], table[first:end] = 1, 0
        ghosts = np.flatnonzero(table)
        table[np.r_[first:end, ghosts]] = np.arange(end - first + len(ghosts))
        del places
        return cls(space, starts, ghosts), table[indices]

    def widened(self, indices: np.ndarray) -> tuple["Halo", np.ndarray]:
        """Return the halo that holds these global indices too, and their places in it."""
        halo, places = Halo.around(self.space, self.starts, np.concatenate([self.ghosts, indices]))
        return halo, places[len(self.ghosts) :]

    def embedded(self, narrower: "Halo", places: np.ndarray) -> np.ndarray:
        """Return a copy of places in a halo with fewer ghosts, as places in this one."""
        places = places.copy()
        at = np.flatnonzero(places >= self.own)
        places[at] = self.own + self.ghosts.searchsorted(narrower.ghosts)[places[at] - self.own]
        return places

    def mapped(self, numbers: np.ndarray, count: int) -> tuple["Halo", np.ndarray]:
        """Map the own entries to `count` new ones of this rank, or with −1 to none.

        Returns the halo of the new entries, and the place in it for each old entry, ghosts too.
        """
        starts = self.space.starts(count)
        if not self.is_split:
            return Halo(self.space, starts), numbers
        first = int(starts[self.space.rank])
        theirs = self._received(np.where(numbers < 0, -1, numbers + first).astype(np.int32))
        halo, theirs[theirs >= 0] = Halo.around(self.space, starts, theirs[theirs >= 0])
        return halo, np.concatenate([numbers, theirs.astype(numbers.dtype)])

    def subset(self, kept: np.ndarray) -> tuple["Halo", np.ndarray]:
        """Keep some own entries, in rising order; return their halo, and its old places."""
        numbers = np.full(self.own, -1, np.int32)
        numbers[kept] = np.arange(len(kept))
        halo, places = self.mapped(numbers, len(kept))
        return halo, np.flatnonzero(places >= 0)

    def to_global(self, places: np.ndarray) -> np.ndarray:
        indices = np.add(places, self.first, dtype=np.int32, casting="unsafe")
        at = np.flatnonzero(places >= self.own)
        indices[at] = self.ghosts[places[at] - self.own]
        return indices

    def padded(self, indptr: np.ndarray) -> np.ndarray:
        """Return the `indptr` of the own rows followed by an empty one for each ghost."""
        return np.pad(indptr, (0, len(self.ghosts)), "edge") if len(self.ghosts) else indptr

    def fetch(self, x: np.ndarray) -> np.ndarray:
        """Fill in the ghosts' part of x, which has equally many numbers for each entry."""
        if self.is_split:
            rows = self._by_entry(x)
            self._exchange(rows, rows[self.own :])
        return x

    def extended(self, x: np.ndarray) -> np.ndarray:
        """Return the own entries, or rows, with the ghosts' behind them. It may be x itself."""
        return np.concatenate([x, self._received(x)]) if self.is_split else x

    def gathered_rows(self, rows: Rows) -> Rows:
        """Return all ranks' own rows on every rank, with global columns."""
        parts = (np.diff(rows.indptr[: self.own + 1]), self.to_global(rows.indices), rows.data)
        lengths, indices, data = map(self.space.allgatherv, parts)
        indptr = np.concatenate([[0], np.cumsum(lengths)]).astype(np.uint32)
        return Rows(indptr, indices.view(np.uint32), data, Halo.whole(self.total))

    def add_back(self, x: np.ndarray) -> np.ndarray:
        """Add the ghosts' part of x to their owners', and return the own part."""
        if not self.is_split:
            return x
        rows = self._by_entry(x)
        received = {
            rank: np.empty((len(shared), rows.shape[1]), x.dtype)
            for rank, shared in self._shared.items()
        }
        self.space.exchange({rank: rows[place] for rank, place in self._places.items()}, received)
        for rank, shared in self._shared.items():
            rows[shared] += received[rank]
        return rows[: self.own].ravel()

    def gathered(self, x: np.ndarray) -> np.ndarray:
        """Return all ranks' own entries, given this one's."""
        return self.space.allgatherv(x, np.diff(self.starts))

    def ghost_rows(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Given a row for each own entry, return the ghosts' lengths, global columns and data."""
        lengths = np.diff(rows.indptr).astype(np.int64)
        theirs = self._received(lengths)
        ends = np.concatenate([[0], np.cumsum(theirs)])
        columns = np.empty(ends[-1], np.int32)
        data = np.empty((ends[-1], *rows.data.shape[1:]), rows.data.dtype)
        sent = {rank: entries_of(rows.indptr, shared) for rank, shared in self._shared.items()}
        coming = {
            rank: slice(ends[place.start - self.own], ends[place.stop - self.own])
            for rank, place in self._places.items()
        }
        self.space.exchange(
            {rank: rows.halo.to_global(rows.indices[at]) for rank, at in sent.items()},
            {rank: columns[place] for rank, place in coming.items()},
        )
        self.space.exchange(
            {rank: rows.data[at] for rank, at in sent.items()},
            {rank: data[place] for rank, place in coming.items()},
        )
        return theirs, columns, data

    def with_ghost_rows(self, rows: Rows) -> Rows:
        """Given a row for each own entry, append those of the ghosts. They reach further."""
        if not self.is_split:
            return rows
        lengths, columns, data = self.ghost_rows(rows)
        halo, places = rows.halo.widened(columns)
        return Rows(
            np.concatenate([rows.indptr, rows.indptr[-1] + np.cumsum(lengths)]).astype(np.uint32),
            np.concatenate([halo.embedded(rows.halo, rows.indices), places.view(np.uint32)]),
            np.concatenate([rows.data, data]),
            halo,
        )

    def _by_entry(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(self.length, x.size // max(self.length, 1))

    def _received(self, x: np.ndarray) -> np.ndarray:
        self._exchange(x, theirs := np.empty((len(self.ghosts), *x.shape[1:]), x.dtype))
        return theirs

    def _exchange(self, ours: np.ndarray, theirs: np.ndarray) -> None:
        self.space.exchange(
            {rank: ours.take(shared, axis=0) for rank, shared in self._shared.items()},
            {
                rank: theirs[place.start - self.own : place.stop - self.own]
                for rank, place in self._places.items()
            },
        )


def entries_of(indptr: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the positions of these compressed rows' entries."""
    ends = indptr[rows + 1].astype(np.int64)
    lengths = ends - indptr[rows]
    return np.arange(lengths.sum()) + np.repeat(ends - np.cumsum(lengths), lengths)
