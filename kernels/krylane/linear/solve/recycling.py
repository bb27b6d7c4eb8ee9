"""When the Krylov vectors of an operator are kept, and how many of them."""

import numpy as np

from krylane.krylov.subspace import Subspace
from krylane.runtime import memory

#: The entries of the kept directions, each of which every step reads: a few milliseconds of work.
_ENTRIES = 2**22
#: Longer vectors are kept in this number still, and in this many for each column of a block.
_FEWEST, _A_COLUMN = 64, 8
#: Vectors are short if so many of them are within those entries.
_MANY = 200
#: The share of the free memory that they may take with their images.
_MEMORY_SHARE = 0.25
#: The blocks that a subspace must hold to be of any use.
_LEAST_BLOCKS = 4


class Recycling:
    """Holds one subspace, which stays good for the operator whatever preconditions it."""

    def __init__(self, length: int) -> None:
        self._length = length
        self.is_short = _MANY * length <= _ENTRIES
        self.held: Subspace | None = None

    @property
    def nbytes(self) -> int:
        return self.held.nbytes if self.held else 0

    @property
    def has_room(self) -> bool:
        return self.held is not None and not self.held.is_full

    def subspace(self, dtype: np.dtype, columns: int = 1, *, energy: bool) -> Subspace | None:
        """Return the subspace of this kind, or None if there is no memory for one."""
        held, least = self.held, _LEAST_BLOCKS * columns
        if held and (held.dtype, held.energy) == (dtype, energy) and held.capacity >= least:
            return held
        self.held, pair = None, 2 * self._length * dtype.itemsize
        wanted = max(min(_ENTRIES // self._length, self._length + 1), _FEWEST, _A_COLUMN * columns)
        capacity = int(min(wanted, _MEMORY_SHARE * memory.available() / pair))
        if capacity >= least and memory.fits(capacity * pair):
            self.held = Subspace(self._length, dtype, capacity, energy=energy)
        return self.held
