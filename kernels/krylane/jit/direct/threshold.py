"""Finding a block of stable pivots among the fully summed rows and columns of a front.

The front itself is not changed. A candidate's column is brought up to date from the block's pivots
so far, as in LAPACK's `lasyf`, so that one that fails costs little.
"""

from typing import NamedTuple

from krylane.jit.direct.layout import (
    COLUMN_ORIGIN,
    DIAGONAL,
    INVERSE,
    INVERSE_BESIDE,
    PARTNER,
    PERTURBATION,
)
from krylane.jit.direct.pivoting import Pivots, magnitude, store_pair
from krylane.jit.pointers import Pointer, at, subroutine

#: The most pivots in a block: enough for a product to outweigh the copying of the front.
BLOCK = 64
#: No multiplier exceeds the reciprocal of this. It is the usual choice for LU, and leaves less
#: growth to refinement than the 0.01 that is usual for L D Lᵀ.
_THRESHOLD = 0.1


class Front(NamedTuple):
    F: Pointer
    size: int
    summed: int
    symmetric: bool
    #: The block's columns of L and its rows of D U, each as long as the front, and one to spare.
    L: Pointer
    W: Pointer
    #: Whether each row, and then each column, has been eliminated.
    marks: Pointer
    #: The rows, and then the columns: the block's pivots first, and the others in their order.
    orders: Pointer


@subroutine
def _line(front: Front, c: int, is_row: bool, width: int, hermitian: bool, v: Pointer) -> None:
    """Write column or row c as the first `width` pivots leave it, with zeros where they were."""
    F, size = front.F, front.size
    across = size if is_row else c if front.symmetric else 0
    for i in range(across):
        v[i] = F[i * size + c].conjugate() if hermitian else F[i * size + c]
    for i in range(across, size):
        v[i] = F[c * size + i]
    lines, factors = (front.W, front.L) if is_row else (front.L, front.W)
    for k in range(width):
        factor, line = factors[k * size + c], at(lines, k * size)
        if factor != 0:
            for i in range(size):
                v[i] -= factor * line[i]
    for k in range(width):
        v[front.orders[is_row * size + k]] = 0
    if hermitian:
        v[c] = v[c].real


@subroutine
def _largest(v: Pointer, start: int, stop: int, but: int, nor: int) -> tuple[int, float]:
    place, largest = -1, 0.0
    for i in range(start, stop):
        entry = magnitude(v[i])
        if entry > largest and i != but and i != nor:
            place, largest = i, entry
    return place, largest


@subroutine
def _mark(front: Front, k: int, r: int, c: int, D: Pivots) -> None:
    front.orders[k], front.orders[front.size + k] = r, c
    front.marks[r] = front.marks[front.size + c] = 1
    D.exchanges[k] = D.exchanges[COLUMN_ORIGIN * D.n + k] = D.exchanges[PARTNER * D.n + k] = k


@subroutine
def _take(front: Front, k: int, r: int, c: int, D: Pivots) -> None:
    """Make entry r of column c, which lies in line k of L, the block's pivot k."""
    size = front.size
    v, w = at(front.L, k * size), at(front.W, k * size)
    if front.symmetric:
        for i in range(size):
            w[i] = v[i].conjugate() if D.hermitian else v[i]
    else:
        _line(front, r, True, k, D.hermitian, w)
    inverse = 1 / v[r]
    D.values[DIAGONAL * D.n + k], D.values[INVERSE * D.n + k] = v[r], inverse
    for i in range(size):
        v[i] *= inverse
    _mark(front, k, r, c, D)


@subroutine
def _take_pair(front: Front, k: int, c: int, r: int, D: Pivots) -> bool:
    """Make columns c and r, in lines k and k + 1 of L, a 2 × 2 pivot if that is stable."""
    size, n = front.size, D.n
    v, u, w = at(front.L, k * size), at(front.L, (k + 1) * size), at(front.W, k * size)
    below = v[r]
    above = below.conjugate() if D.hermitian else below
    a, b, d = magnitude(v[c]), magnitude(below), magnitude(u[r])
    determinant = magnitude(v[c] * u[r] - below * above)
    first, second = _largest(v, 0, size, c, r)[1], _largest(u, 0, size, c, r)[1]
    growth = max(d * first + b * second, b * first + a * second)
    # The first test keeps cancellation out of the determinant.
    if not (determinant > _THRESHOLD * b * b and determinant >= _THRESHOLD * growth):
        return False
    store_pair(D, k, v[c], above, below, u[r])
    inverse, beside = at(D.values, INVERSE * n + k), at(D.values, INVERSE_BESIDE * n + k)
    for i in range(size):
        p, q = v[i], u[i]
        w[i], w[size + i] = (p.conjugate(), q.conjugate()) if D.hermitian else (p, q)
        v[i], u[i] = p * inverse[0] + q * beside[1], p * beside[0] + q * inverse[1]
    v[r] = u[c] = 0
    _mark(front, k, c, c, D)
    _mark(front, k + 1, r, r, D)
    D.exchanges[PARTNER * n + k], D.exchanges[PARTNER * n + k + 1] = k + 1, k
    return True


@subroutine
def find_pivots(
    front: Front, cursor: int, is_root: bool, least: float, D: Pivots
) -> tuple[int, int, bool]:
    """Try the columns in turn from `cursor` on, until the block is full or all have failed.

    Returns the number of pivots, the next cursor among the columns left, and whether all failed.
    A column with no entry above `least` gets a pivot of one, which is noted as a perturbation.
    """
    size, summed, marks, symmetric = front.size, front.summed, front.marks, front.symmetric
    for i in range(size):
        marks[i] = marks[size + i] = 0
    width, failures, c, rounds = 0, 0, cursor - 1, 1 + is_root
    while width < min(BLOCK - 1, summed) and failures < rounds * (summed - width):
        c = (c + 1) % summed
        if marks[size + c]:
            continue
        is_last_round, before = failures >= summed - width, width
        v, own, none = at(front.L, width * size), c if symmetric else size, size
        _line(front, c, False, width, D.hermitian, v)
        r, best = _largest(v, 0, summed, own, none)
        largest = max(best, _largest(v, summed, size, own, none)[1])
        diagonal = magnitude(v[c]) if symmetric else 0.0
        is_null = not max(largest, diagonal) > least
        rounds = 2 if is_null and not symmetric else rounds
        # In LU a null column waits until the useful rows are taken. Only overflow stops a root.
        if (is_null and (symmetric or is_last_round)) or (is_root and is_last_round):
            r = c if symmetric else 0
            while marks[r]:
                r += 1
            for i in range(size):
                v[i] = 0
            v[r] = D.values[PERTURBATION * D.n + width] = 1
            _take(front, width, r, c, D)
            width, failures = width + 1, summed - width - 1 if is_last_round else 0
            continue
        if not is_null and (diagonal if symmetric else best) >= _THRESHOLD * largest:
            _take(front, width, c if symmetric else r, c, D)
            width += 1
        elif symmetric and best > least:
            u = at(v, size)
            _line(front, r, False, width, D.hermitian, u)
            if magnitude(u[r]) >= _THRESHOLD * _largest(u, 0, size, r, none)[1]:
                for i in range(size):
                    v[i] = u[i]
                _take(front, width, r, r, D)
                width += 1
            elif _take_pair(front, width, c, r, D):
                width += 2
        failures = failures + 1 if width == before else 0
    cursor = 0
    for side in range(2):
        count = width
        for i in range(size):
            if not marks[side * size + i]:
                front.orders[side * size + count] = i
                count += 1
                cursor += side == 1 and i <= c
    return width, cursor, failures >= rounds * (summed - width)
