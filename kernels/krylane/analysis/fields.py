"""Fields on a smaller scale than the rest, which the norm of the whole residual does not see.

A field is a set of equations of like size that are linked by couplings of some strength. So a
concentration beside a pressure is one, as are the cells behind a tight layer, while the tail of a
solution that dies away belongs to the field that it comes from.
"""

import math
from typing import NamedTuple

import numpy as np

from krylane.analysis.components import connected_components
from krylane.analysis.properties import MatrixProperties
from krylane.core.halo import Rows
from krylane.core.space import Vector
from krylane.jit.analysis import fields
from krylane.operators.csr import Csr
from krylane.runtime import threads

EPSILON = float(np.finfo(float).eps)
#: A residual up to this share of its equation's terms is the rounding of x and of the sum.
ROUNDING = 10 * EPSILON
#: Unknowns under this share of the typical ones are taken for zero, or a tail that falls
#: in steep steps would be followed until it underflows.
_NEGLIGIBLE = EPSILON**2
#: A row sum above this share of the row bounds a constant error by a million times the residual.
_FLOATING = 1e-6
#: The label of the field that the norm does see, and the place of a row with negligible terms.
_MAIN, _IGNORED = 0, -2


class Unsolved(NamedTuple):
    """The fields whose residuals are too large beside their own right-hand sides."""

    #: Their rows, but for those that are already met to rounding.
    rows: np.ndarray
    #: The largest of their relative residuals.
    residual: float


def residual_and_terms(A: Csr, x: Vector, b: Vector, r: Vector) -> Vector:
    """r = b − A x; returns |A| |x| + |b|."""
    terms = np.empty(len(b))
    threads.run(fields.residual, A.bounds, *A.arrays, A.halo.extended(x), b, r, terms)
    return terms


def floating_rows(A: MatrixProperties) -> np.ndarray:
    """Mark the rows that hardly resist a constant, of which a weakly linked region consists."""
    A.A.apply(np.ones(A.size, A.A.dtype), sums := np.empty(A.size, A.A.dtype))
    return np.abs(sums) <= _FLOATING * A.row_sizes


def unsolved_fields(
    A: MatrixProperties,
    x: Vector,
    b: Vector,
    r: Vector,
    terms: Vector,
    rtol: float,
    floating: np.ndarray | None,
) -> Unsolved | None:
    """Test each small field's residual against its right-hand side, with the rows equilibrated.

    That right-hand side is its part of b and the terms that other fields contribute. Among the
    `floating` rows a field may be large, and yet have a small right-hand side.
    """
    space, halo = A.space, A.A.halo
    unit = space.norm(terms) / math.sqrt(max(A.global_size, 1))
    is_small = terms < fields.SCALE_GAP * unit
    small = np.flatnonzero(is_small if floating is None else is_small | floating)
    sizes = A.row_sizes[small]
    is_counted = (sizes > 0) & (terms[small] * A.magnitude > _NEGLIGIBLE * unit * sizes)
    rows, ignored = small[is_counted], small[~is_counted]
    if not space.count(is_open := np.abs(r[rows]) > ROUNDING * terms[rows]):
        return None
    weights = 1 / np.where(A.row_sizes > 0, A.row_sizes, math.inf)
    magnitudes = terms * weights
    weights /= (unit := space.norm(magnitudes))  # which keeps the squares in range
    vectors = (halo.extended(each) for each in (x, A.row_sizes, magnitudes))
    equations = fields.Equations(*A.A.arrays, *vectors)
    count, labels = _label_fields(A.A, equations, rows, ignored)

    def norms(values: np.ndarray) -> np.ndarray:
        return np.sqrt(space.total(np.bincount(labels, (values * weights[rows]) ** 2, count)))

    sizes, residuals, sources = norms(terms[rows]), norms(np.abs(r[rows])), np.abs(b[rows])
    references = norms(sources)
    references[_MAIN] = space.norm(b * weights)
    if not (fails := residuals > rtol * references + ROUNDING * sizes).any():
        return None
    # The rows that the norm sees are outside every field, the rest of their own included.
    everywhere = np.full(A.size, count)
    everywhere[rows] = labels
    typical = unit * sizes / np.sqrt(space.total(np.bincount(labels, minlength=count)).clip(1))
    typical = np.append(typical, unit / math.sqrt(A.global_size))
    typical[_MAIN] = typical[count]
    outside = np.zeros(len(doubted := np.flatnonzero(fails[labels])))
    fields.add_outside_terms(equations, rows[doubted], halo.extended(everywhere), typical, outside)
    sources[doubted] += outside
    references = np.maximum(references, norms(sources))
    # With no right-hand side a field is zero, which has no relative error.
    fails = (residuals > rtol * references + ROUNDING * sizes) & (references > 0)
    if not fails.any():
        return None
    return Unsolved(rows[fails[labels] & is_open], float((residuals / references)[fails].max()))


def _label_fields(
    A: Csr, equations: fields.Equations, rows: np.ndarray, ignored: np.ndarray
) -> tuple[int, np.ndarray]:
    """Return the number of labels, and that of each of these rows."""
    numbers = np.full(A.shape[0], -1, np.int32)
    numbers[rows] = np.arange(len(rows))
    halo, places = A.halo.mapped(numbers, len(rows))
    is_ignored = np.zeros(A.shape[0], bool)
    is_ignored[ignored] = True
    places[A.halo.extended(is_ignored)] = _IGNORED
    indptr, is_main = np.zeros(len(rows) + 1, np.int32), np.zeros(len(rows), bool)
    ties = np.empty(len(A.data) + 1, np.int32)  # memory is taken only as it is written
    fields.list_ties(equations, rows, places, indptr[1:], ties, is_main)
    count, labels = connected_components(
        Csr.of(Rows(indptr, ties[: indptr[-1]], np.ones(indptr[-1], bool), halo))
    )
    joins_main = A.halo.space.total(np.bincount(labels[is_main], minlength=count)) > 0
    return count + 1, np.where(joins_main[labels], _MAIN, labels + 1)
