"""Telling a saddle point's constraints from its primal unknowns."""

import numpy as np

from krylane.analysis.properties import MatrixProperties

#: A diagonal entry below this share of its row is a regularisation, not a stiffness.
REGULARISATION = 1e-6
#: A positive diagonal that misses dominance by less, on average, leaves no room for constraints.
_DOMINANT = 1e-3
#: In a definite matrix no coupling exceeds the root of its two diagonal entries. In so many sampled
#: rows one must do so by this factor, which a nonsymmetric part would not explain.
_SAMPLED_ROWS, _EXCESS = 100, 10


def is_primal(A: MatrixProperties) -> np.ndarray:
    """Mark the rows whose diagonal entry is of some size and has the sign of most."""
    marks = np.abs(A.diagonal) > REGULARISATION * A.row_sizes
    if A.positive or A.negative:
        marks &= A.diagonal.real * primal_sign(A) > 0
    return marks


def primal_sign(A: MatrixProperties) -> int:
    return 1 if A.positive >= A.negative else -1


def is_saddle_point(A: MatrixProperties) -> bool:
    """Say whether there are constraints, and no more than could be independent."""
    if A.has_positive_diagonal and A.dominance_deficit < _DOMINANT:
        return False
    constraints = np.flatnonzero(~is_primal(A) & (A.row_sizes > 0))
    if not 0 < A.space.total(len(constraints)) <= A.global_size / 2:
        return False
    if not A.has_positive_diagonal:
        return True
    # A definite matrix in mixed units has tiny diagonal entries too, but no coupling exceeds them.
    sample = constraints[:: len(constraints) // _SAMPLED_ROWS + 1]
    roots, rows = A.A.halo.extended(np.sqrt(np.abs(A.diagonal))), A.A.matrix[sample].tocoo()
    return (
        A.space.count(np.abs(rows.data) > _EXCESS * roots[sample][rows.row] * roots[rows.col]) > 0
    )
