"""Factorising a panel's diagonal block, by partial pivoting or by Bunch and Kaufman's (1977)."""

from typing import Any, NamedTuple

from krylane.jit.direct.dense import lanes, subtract_multiple
from krylane.jit.direct.layout import (
    BESIDE,
    COLUMN_ORIGIN,
    DIAGONAL,
    INVERSE,
    INVERSE_BESIDE,
    PARTNER,
    PERTURBATION,
    WIDEST,
)
from krylane.jit.pointers import Pointer, at, subroutine

#: A diagonal entry is taken as it is from this share of its column's largest: (1 + √17) / 8.
_ALPHA = 0.64


class Limits(NamedTuple):
    #: A pivot no larger than `least` is lost, and `replacement` stands in for it.
    least: float
    replacement: float
    #: Smaller multipliers become zero.
    negligible: float
    #: The multiplications after which a kernel returns, so that it can be interrupted.
    budget: int
    #: The columns from the first up to the second take their updates, but are not eliminated.
    spared: tuple[int, int] = (0, 0)


class Pivots(NamedTuple):
    """A `Diagonal` of n unknowns, from some panel's first column on."""

    values: Pointer
    exchanges: Pointer
    n: int
    hermitian: bool


@subroutine
def magnitude(value: Any) -> float:
    return abs(value.real) + abs(value.imag)


@subroutine
def _exchange(first: Pointer, second: Pointer, step: int, count: int) -> None:
    k = 0
    while k < count * step:
        first[k], second[k] = second[k], first[k]
        k += step


@subroutine
def store_pair(D: Pivots, k: int, a: Any, above: Any, below: Any, c: Any) -> None:
    """Make [a above; below c] the block of D in rows k and k + 1."""
    pivots, n, scale = at(D.values, k), D.n, 1 / (a * c - below * above)
    pivots[DIAGONAL * n], pivots[DIAGONAL * n + 1] = a, c
    pivots[BESIDE * n], pivots[BESIDE * n + 1] = above, below
    pivots[INVERSE * n], pivots[INVERSE * n + 1] = c * scale, a * scale
    pivots[INVERSE_BESIDE * n], pivots[INVERSE_BESIDE * n + 1] = -above * scale, -below * scale


@subroutine
def factor_block(T: Pointer, width: int, symmetric: bool, limits: Limits, D: Pivots) -> int:
    """Turn a full block, with rows WIDEST apart, into L below the diagonal and D U above it.

    Returns the number of pivots that were replaced. T has two more rows of scratch.
    """
    pivots, exchanges, n, hermitian = D
    least, replacement = limits.least, limits.replacement
    V, LD, perturbed = lanes(T), WIDEST, 0
    row_origin, column_origin = exchanges, at(exchanges, COLUMN_ORIGIN * n)
    partner, upper = at(exchanges, PARTNER * n), at(T, WIDEST * WIDEST)
    for k in range(width):
        row_origin[k] = column_origin[k] = partner[k] = k
    k = 0
    while k < width:
        r, largest, size, other = k, 0.0, 1, k
        for i in range(k + 1, width):
            entry = magnitude(T[i * LD + k])
            if entry > largest:
                r, largest = i, entry
        own = magnitude(T[k * LD + k])
        if own < _ALPHA * largest and largest > least:
            other = r
            if symmetric:
                beside = 0.0
                for i in range(k, width):
                    beside = max(beside, magnitude(T[i * LD + r]) if i != r else 0.0)
                if own * beside >= _ALPHA * largest * largest:
                    other = k
                elif magnitude(T[r * LD + r]) < _ALPHA * beside:
                    size = 2
        last = k + size - 1
        if other != last:
            _exchange(at(T, last * LD), at(T, other * LD), 1, width)
            row_origin[last], row_origin[other] = row_origin[other], row_origin[last]
            if symmetric:
                _exchange(at(T, last), at(T, other), LD, width)
                column_origin[last], column_origin[other] = row_origin[last], row_origin[other]

        a, c = T[k * LD + k], T[last * LD + last]
        if hermitian:
            a, c = (a + a.conjugate()) * 0.5, (c + c.conjugate()) * 0.5
        if size == 1:
            if not magnitude(a) > least:
                new = -replacement if a.real < -least / 2 else replacement
                pivots[PERTURBATION * n + k], a = new - a, new
                perturbed += 1
            pivots[DIAGONAL * n + k], pivots[INVERSE * n + k] = a, 1 / a
        else:
            below = T[last * LD + k]
            above = below.conjugate() if hermitian else below
            store_pair(D, k, a, above, below, c)
            partner[k], partner[last], T[last * LD + k] = last, k, 0

        # The pivot rows, zero up to the pivots so that whole vectors can be subtracted.
        begin = (last + 1) // V * V
        for p in range(size):
            for j in range(begin, (width + V - 1) // V * V):
                upper[p * LD + j] = 0
            for j in range(last + 1, width):
                value = T[j * LD + k + p] if symmetric else T[k * LD + j]
                upper[p * LD + j] = value.conjugate() if hermitian else value
        for i in range(last + 1, width):
            row = at(T, i * LD)
            first, second = row[k], row[last]
            for p in range(size):
                multiplier = first * pivots[INVERSE * n + k + p]
                if size == 2:
                    multiplier += second * pivots[INVERSE_BESIDE * n + last - p]
                j = begin
                while j < width:
                    subtract_multiple(at(row, j), multiplier, at(upper, p * LD + j))
                    j += V
                row[k + p], first, second = multiplier, second, first
        k += size
    return perturbed
