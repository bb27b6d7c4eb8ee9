"""How a factor lies in memory.

A panel is a supernode, or up to `WIDEST` consecutive columns of one. It is stored row by row, its
diagonal block first. A factor has one side of panels, L, if A is symmetric, and else also Uᵀ; both
have a unit diagonal. Pivots are exchanged only within a panel, so the structure never changes.
"""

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
DIAGONAL, BESIDE, INVERSE, INVERSE_BESIDE, PERTURBATION = range(5)
#: The rows of `exchanges`, counted within the panel: where each pivot's row and column came from,
#: and the other half of its 2 × 2 block, or itself.
ROW_ORIGIN, COLUMN_ORIGIN, PARTNER = range(3)
