"""Recognising a translation-invariant operator, and its grid, from a few of its columns."""

from itertools import product

import numpy as np

from krylane.analysis.probing import ROUNDING, Search, unit_columns
from krylane.operators.base import Operator
from krylane.operators.products import times
from krylane.operators.stencil import Stencil

#: Entries that agree to this share of the largest are taken to be equal.
_EQUAL = 1e-10
#: The weights are read from the columns at the grid's corners, which double with each axis.
_MOST_AXES = 4


def recovered_stencil(A: Operator) -> Search[Stencil | None]:
    """Return the stencil that a square A is, if its product with a random vector bears that out."""
    yield 2
    n, stride = A.shape[0], 1
    grid: list[int] = []
    first, shifted = unit_columns(A, [0, 1]).T
    if not 0 < (peak := np.abs(first).max()) < np.inf:
        return None
    while True:
        # A step along an axis shifts the column, but for the points where that axis begins anew.
        differs = np.flatnonzero(np.abs(shifted[stride:] - first[:-stride]) > _EQUAL * peak)
        grid.insert(0, int(np.gcd.reduce(differs // stride + 1, initial=n // stride)))
        if grid[0] == 1 or len(grid) > _MOST_AXES:
            return None
        if (stride := stride * grid[0]) == n:
            break
        yield 1
        shifted = unit_columns(A, [stride])[:, 0]
    yield 2 ** len(grid)
    corners = list(product(*((0, length - 1) for length in grid)))
    others = unit_columns(A, np.ravel_multi_index(np.transpose(corners[1:]), grid)).T
    if not np.isfinite(others).all():
        return None
    stencil = _from_corners(corners, [each.reshape(grid) for each in (first, *others)])
    v = np.random.default_rng(1).uniform(-1, 1, n).astype(A.dtype)
    image = times(A, v)
    is_right = np.linalg.norm(times(stencil, v) - image) <= _EQUAL * np.linalg.norm(image)
    return stencil if is_right else None


def _from_corners(corners: list[tuple[int, ...]], columns: list[np.ndarray]) -> Stencil:
    grid, peak = columns[0].shape, max(np.abs(column).max() for column in columns)
    wrapped = np.roll(columns[0], -1, range(len(grid)))
    is_periodic = np.abs(columns[-1] - wrapped).max() <= _EQUAL * peak
    weights = np.zeros([2 * length - 1 for length in grid], columns[0].dtype)
    for corner, column in zip(corners[:1] if is_periodic else corners, columns, strict=False):
        weights[tuple(map(slice, corner, np.add(corner, grid)))] = np.flip(column)
    centre = np.array(grid) - 1
    reach = np.abs(np.argwhere(np.abs(weights) > ROUNDING * peak) - centre).max(axis=0)
    return Stencil(
        weights[tuple(map(slice, centre - reach, centre + reach + 1))], grid, is_periodic
    )
