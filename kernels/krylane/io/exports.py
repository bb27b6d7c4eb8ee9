"""The text that simulation codes export: Abaqus's and hypre's is read, other programs' refused."""

import re
from itertools import islice
from typing import Any

import numpy as np

from krylane.io import contents
from krylane.io.cells import Table
from krylane.io.entries import Entries
from krylane.io.source import Source
from krylane.io.text import leading_lines

_HYPRE_MATRIX = re.compile(r"\s*(\d{1,10})\s+(\d{1,10})\s+(\d{1,10})\s+(\d{1,10})\s*")
_HYPRE_ENTRY = re.compile(r"\s*\d+\s+\d+\s+\S+\s*")
_ONE_RANK = "one rank's part of a hypre IJ {}; print it from a run on one rank"

#: How files begin that would be misread as tables, and what to do with each.
_REFUSED = {
    rb"(?im)^\*CLOAD": (
        "this is an Abaqus load vector, which lists the loaded unknowns only; write a value a "
        "line for every row of the matrix, whose rows are sorted by node and degree of freedom"
    ),
    rb"(?im)^#\s*(HashMatrix|Sparse Matrix \(Morse\))": (
        "this is FreeFEM's matrix format; delete the line of sizes under the comments, which "
        "leaves triplets"
    ),
    rb"\A\d+( \d+)?\t\r?\n\t": (
        "this is FreeFEM's array format; write it without the line of sizes, a value a line for "
        "a vector or a row a line for a matrix"
    ),
    # The plain view of a vector on one rank, and of a dense matrix, is a table under a title.
    rb"(?is)(Mat|Vec)(rix|tor)? Object:.*\n(\s*row \d+:|[^\n]*= \[|Process \[)|\nzzz = \[": (
        "this is PETSc's text output; save it with a binary viewer, as by -ksp_view_mat "
        "binary:A.petsc and -ksp_view_rhs binary:b.petsc"
    ),
}


def refuse_unsupported(source: Source) -> None:
    for beginning, cause in _REFUSED.items():
        if re.search(beginning, source.data[:1000]):
            raise source.error(cause)


def hypre_matrix(source: Source) -> Any:
    """Return hypre's IJ matrix, triplets under the ranges of their indices, or else None."""
    lines = list(islice((line for line in leading_lines(source) if line[1].strip()), 2))
    ranges = _HYPRE_MATRIX.fullmatch(lines[0][1]) if len(lines) == 2 else None
    if not (ranges and _HYPRE_ENTRY.fullmatch(lines[1][1])):
        return None
    base, last_row, first_column, last_column = map(int, ranges.groups())
    number, _, end = lines[0]
    if base != first_column or base > min(last_row, last_column):
        return None
    body = Entries(source, end, number, 2, 1)
    (rows, columns), values = body.read()
    if base > 1 or columns.max() > last_column:
        raise source.error(f"this looks like {_ONE_RANK.format('matrix')}", number)
    shape = (last_row + 1 - base, last_column + 1 - base)
    return contents.assemble(
        source, shape, rows, columns, values[:, 0], base=base, locate=body.line_of
    )


def hypre_vector(source: Source, table: Table) -> np.ndarray | None:
    """Return hypre's IJ vector, indices and values under the indices' range, or else None."""
    if table.values.shape[1] != 2 or len(table.values) < 3 or not table.starts_whole:
        return None
    (first, last), (indices, values) = table.values[0].real, table.values[1:].T
    if indices[0] != first or (np.diff(indices) != 1).any() or last < indices[-1].real:
        return None
    if last != indices[-1]:
        source.warn("it is read as two columns; if it is a hypre IJ vector, it is cut short")
        return None
    if first > 1:
        raise source.error(f"this looks like {_ONE_RANK.format('vector')}", table.lines[0])
    if contents.are_few_integers(values):
        source.warn("it is read as a hypre IJ vector; if it is two columns, give them a header")
    return values


def abaqus_matrix(source: Source, table: Table, *, certain: bool) -> Any:
    """Assemble lines of node, degree of freedom, node, degree of freedom and value, or give None.

    Unless the user is `certain`, they must look the part: no position twice, and a diagonal.
    """
    if table.values.shape[1] != 5:
        return None
    labels = table.values[:, :4].real.reshape(-1, 2)
    # Abaqus gives the nodes that it adds itself negative numbers.
    if not (contents.are_indices(abs(labels)).all() and labels[:, 1].min() > 0):
        return None
    nodes, freedoms = labels.astype(np.int64).T
    unknowns, places = np.unique((nodes << 31) + freedoms, return_inverse=True)
    (rows, columns), size = places.reshape(-1, 2).T, len(unknowns)
    positions, on_diagonal = rows * size + columns, rows == columns
    if not certain:
        if size == 1 or 2 * on_diagonal.sum() < size or len(np.unique(positions)) < len(rows):
            return None
        if table.names or on_diagonal.sum() < size:
            source.warn(
                "it is read as Abaqus's node, dof, node, dof, value. Give the layout, 'triplets' "
                "for that or 'dense' (layout=; --layout)"
            )
    # Of a symmetric matrix, Abaqus writes one triangle.
    is_whole = np.isin((columns * size + rows)[~on_diagonal], positions).any()
    symmetry = "general" if is_whole else "symmetric"
    return contents.assemble(
        source, (size, size), rows, columns, table.values[:, 4], symmetry=symmetry
    )
