"""The passes of a multigrid cycle, over the parts that `splitting.split` made for one range."""

from typing import Any

import numpy as np

from krylane.jit.compiler import (
    AHEAD,
    PIECE,
    Array,
    inline,
    kernel,
    opaque,
    pointer,
    prefetch,
    reduction,
    row_product,
    span,
)
from krylane.jit.multigrid.blocks import Size, add_scaled, entries, registers

Part = tuple[Array, Array, Array]


@inline
def _subtract_row(total: Any, part: Any, row: int, x: Any, size: Size) -> None:
    """total −= (a row of L or U) x"""
    R, k, end = len(size), part[0][row] + 0, part[0][row + 1] + 0
    if R == 1:
        total[0] = -row_product(-total[0], part[1], part[2], k, end, x)
    while R > 1 and k < end:
        _fetch(part, k, R * R, 2 * AHEAD)
        for b in range(R):
            add_scaled(total, 0, -x[part[1][k] * R + b], part[2], (k * R + b) * R, size)
        k = opaque(k + 1)


@inline
def _fetch(part: Any, k: int, area: int, distance: int) -> None:
    """Prefetch what lies `distance` numbers from block k."""
    prefetch(part[1], k + distance // area)
    for line in range(0, area, 16):
        prefetch(part[2], k * area + line + distance)


@inline
def _subtract_row_backward(total: Any, part: Any, row: int, x: Any, size: Size) -> None:
    """The same from last to first, so that the unknown just computed is needed last."""
    R, first, k = len(size), part[0][row] + 0, part[0][row + 1] - 1
    _, columns, values = part
    _fetch(part, k, R * R, -2 * AHEAD)
    while R == 1 and k - 3 >= first:
        _fetch(part, k - 4, 1, -2 * AHEAD)
        pair = values[k] * x[columns[k]] + values[k - 1] * x[columns[k - 1]]
        total[0] -= pair + values[k - 2] * x[columns[k - 2]] + values[k - 3] * x[columns[k - 3]]
        k = opaque(k - 4)
    while k >= first:
        if R > 1:
            _fetch(part, k, R * R, -2 * AHEAD)
        for b in range(R):
            add_scaled(total, 0, -x[columns[k] * R + b], values, (k * R + b) * R, size)
        k = opaque(k - 1)


@inline
def _solve_block(out: Any, i: int, blocks: Any, k: int, total: Any, room: Any, size: Size) -> None:
    """(node i of out) = (block k) total"""
    R = len(size)
    for a in range(R):
        room[a] = blocks[k * R * R + a] * total[0]
    for b in range(1, R):
        add_scaled(room, 0, total[b], blocks, (k * R + b) * R, size)
    for a in range(R):
        out[i * R + a] = room[a]


@inline
def _pointers(part: Part) -> Any:
    return pointer(part[0]), pointer(part[1]), pointer(part[2])


@kernel
def sweep_forward(
    start: int, stop: int, lower: Part, inverses: Array, size: Size, rhs: Array, out: Array
) -> None:
    """Solve (D̃ + L) x = b: a sweep from zero, which need not read U."""
    R, L, b, x = len(size), _pointers(lower), pointer(rhs), pointer(out)
    total, room = registers(out, size, (0,)), registers(out, size, (0,))
    for i in range(start, stop):
        for a in range(R):
            total[a] = b[i * R + a]
        _subtract_row(total, L, i - start, x, size)
        _solve_block(x, i, pointer(inverses), i - start, total, room, size)


@kernel
def restrict_residual(
    start: int,
    stop: int,
    upper: Part,
    outside: Part,
    size: Size,
    iterate: Array,
    transfer: Part,
    width: Size,
    coarse_size: Size,
    first: int,
    share: Array,
) -> None:
    """share = Qᵀ(b − A x), from coarse node `first` on, for the x of `sweep_forward`.

    That residual is −(U + X) x, and is never stored.
    """
    R, C, U, Q = len(size), len(coarse_size), _pointers(upper), _pointers(transfer)
    x, coarse, total = pointer(iterate), pointer(share), registers(iterate, size, (0,))
    for e in span(0, len(share)):
        share[e] = 0.0
    across = 0
    for i in range(start, stop):
        for a in range(R):
            total[a] = 0.0
        while across < len(outside[0]) and pointer(outside[0])[across] == i:
            j = pointer(outside[1])[across]
            for b in range(R):
                add_scaled(total, 0, -x[j * R + b], pointer(outside[2]), (across * R + b) * R, size)
            across += 1
        _subtract_row(total, U, i - start, x, size)
        for k in entries(Q[0], width, i):
            if len(width) == 0 or k == i * len(width):
                _fetch(Q, k, R * C, 2 * AHEAD)
            at = (Q[1][k] - first) * C
            for a in range(R):
                add_scaled(coarse, at, total[a], Q[2], (k * R + a) * C, coarse_size)


@kernel
def prolong(
    start: int,
    stop: int,
    transfer: Part,
    width: Size,
    size: Size,
    coarse_size: Size,
    correction: Array,
    iterate: Array,
) -> None:
    """x += P e"""
    R, C, P = len(size), len(coarse_size), _pointers(transfer)
    e, x, total = pointer(correction), pointer(iterate), registers(iterate, size, (0,))
    for i in range(start, stop):
        for a in range(R):
            total[a] = x[i * R + a]
        for k in entries(P[0], width, i):
            if len(width) == 0 or k == i * len(width):
                _fetch(P, k, R * C, 2 * AHEAD)
            for a in range(R):
                for b in range(C):
                    total[a] += P[2][(k * R + a) * C + b] * e[P[1][k] * C + b]
        for a in range(R):
            x[i * R + a] = total[a]


@inline
def _subtract_outside(target: Any, outside: Part, x: Any, size: Size) -> None:
    R, X = len(size), _pointers(outside)
    for k in range(len(outside[0])):
        for b in range(R):
            add_scaled(target, X[0][k] * R, -x[X[1][k] * R + b], X[2], (k * R + b) * R, size)


@kernel
def sweep_backward(
    start: int,
    stop: int,
    lower: Part,
    upper: Part,
    outside: Part,
    inverses: Array,
    size: Size,
    iterate: Array,
    rhs: Array,
) -> None:
    """Sweep backward from x, writing the new iterate over b.

    x is only read, so what other threads see of this range does not depend on timing.
    """
    R, L, U, x, b = len(size), _pointers(lower), _pointers(upper), pointer(iterate), pointer(rhs)
    total, room = registers(rhs, size, (0,)), registers(rhs, size, (0,))
    _subtract_outside(b, outside, x, size)
    for i in range(stop - 1, start - 1, -1):
        for a in range(R):
            total[a] = b[i * R + a]
        _subtract_row_backward(total, L, i - start, x, size)
        _subtract_row_backward(total, U, i - start, b, size)
        _solve_block(b, i, pointer(inverses), i - start, total, room, size)


@kernel
def product_after_sweep(
    start: int,
    stop: int,
    lower: Part,
    outside: Part,
    size: Size,
    change: Array,
    residual: Array,
) -> None:
    """Turn `residual`, which holds b, into A y, where `change` is y − x of the backward sweep.

    Since (D̃ + U) y = b − (L + X) x, A y is b + (L + X)(y − x).
    """
    R, L, d, r = len(size), _pointers(lower), pointer(change), pointer(residual)
    total = registers(change, size, (0,))
    for i in range(start, stop):
        for a in range(R):
            total[a] = -r[i * R + a]
        _subtract_row(total, L, i - start, d, size)
        for a in range(R):
            r[i * R + a] = total[a]
    _subtract_outside(r, outside, d, size)
    for e in range(start * R, stop * R):
        r[e] = -r[e]


@reduction
def enter(start: int, stop: int, order: Array, scale: float, r: Array, b: Array) -> float:
    """b = scale · r in the hierarchy's precision and `order` (if not empty); returns ‖b‖².

    A tiny offset keeps zeros from filling with subnormal numbers, on which arithmetic crawls.
    """
    square = 0.0
    for first in range(start, stop, PIECE):
        piece = span(first, min(first + PIECE, stop))
        for i in piece:
            b[i] = scale * (r[order[i]] if len(order) else r[i]) + 1e-24
        for i in piece:
            square += np.float64(b[i].real) ** 2 + np.float64(b[i].imag) ** 2
    return square


@reduction
def leave(
    start: int, stop: int, position: Array, scale: float, y: Array, r: Array, z: Array
) -> Any:
    """z = scale · y, undoing the order; returns r · z."""
    inner = 0.0
    for first in range(start, stop, PIECE):
        piece = span(first, min(first + PIECE, stop))
        for i in piece:
            z[i] = scale * (y[position[i]] if len(position) else y[i])
        for i in piece:
            inner += r[i].conjugate() * z[i]
    return inner
