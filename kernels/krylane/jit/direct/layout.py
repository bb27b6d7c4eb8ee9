"""How a factor lies in memory.

A panel is a supernode, or up to `WIDEST` consecutive columns of one. It is stored row by row, its
diagonal block first. A factor has one side of panels, L, if A is symmetric, and else also Uᵀ; both
have a unit diagonal. Static pivoting exchanges pivots only within a panel, so both sides have the
same rows. With delayed pivots each side lists its own.
"""

from typing import NamedTuple

from krylane.jit.compiler import Array

#: The most columns in a panel. With more, the packed operand of a product leaves the first cache.
WIDEST = 128
#: Entries to spare after each panel and each row of scratch, which a vector may overrun.
SPARE = 16

#: The fields of a row of the table of panels: its first column, its number of rows, and where its
#: row indices, its values and the list of its updates begin. A last row ends the table.
COLUMN, HEIGHT, ROWS, VALUES, UPDATES = range(5)
FIELDS = 5

#: The rows of `pivots`: D's diagonal, each row's other entry if it is in a 2 × 2 block, the same of
#: D⁻¹, and what was added to a pivot that was too small.
DIAGONAL, BESIDE, INVERSE, INVERSE_BESIDE, PERTURBATION, PIVOT_ROWS = range(6)
#: The rows of `exchanges`, counted within the panel: where each pivot's row and column came from,
#: and the other half of its 2 × 2 block, or itself.
ROW_ORIGIN, COLUMN_ORIGIN, PARTNER, EXCHANGE_ROWS = range(4)


class Lines(NamedTuple):
    """The rows of A, or of Aᵀ, in compressed form, with their own scales and those across them."""

    indptr: Array
    indices: Array
    data: Array
    own_scales: Array
    other_scales: Array
    conjugate: bool = False


class Pattern(NamedTuple):
    """The symbolic factor, with the unknowns in the order of elimination, and their places."""

    table: Array
    rows: Array
    updates: Array
    parents: Array
    order: Array
    position: Array


class Triangle(NamedTuple):
    """One side of a factor. `origins` is its row of `exchanges`."""

    table: Array
    rows: Array
    updates: Array
    values: Array
    origins: Array


class Diagonal(NamedTuple):
    """D, and whether the other side is the conjugate of L."""

    pivots: Array
    exchanges: Array
    hermitian: bool


class Scratch(NamedTuple):
    """One thread's room."""

    numbers: Array
    indices: Array
