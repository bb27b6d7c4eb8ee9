"""Fused kernels on real or complex vectors. Inner products conjugate their first argument."""

from typing import Any

from krylane.jit.compiler import PIECE, Array, inline, kernel, reduction, span


@inline
def _square(value: Any) -> Any:
    return (value.conjugate() * value).real


@reduction
def dot(start: int, stop: int, x: Array, y: Array) -> Any:
    total = 0.0
    for i in span(start, stop):
        total += x[i].conjugate() * y[i]
    return total


@kernel
def combine(start: int, stop: int, a: Any, x: Array, b: Any, y: Array, out: Array) -> None:
    """out = a x + b y"""
    for i in span(start, stop):
        out[i] = a * x[i] + b * y[i]


@reduction
def update(start: int, stop: int, a: Any, x: Array, b: Any, y: Array) -> float:
    """y = a x + b y; returns ‖y‖²."""
    total = 0.0
    for i in span(start, stop):
        value = a * x[i] + b * y[i]
        y[i] = value
        total += _square(value)
    return total


@kernel
def scale(start: int, stop: int, a: Any, x: Array, out: Array) -> None:
    """out = a x"""
    for i in span(start, stop):
        out[i] = a * x[i]


@reduction
def add_up(start: int, stop: int, x: Array) -> Any:
    total = 0.0
    for i in span(start, stop):
        total += x[i]
    return total


@reduction
def multiply(start: int, stop: int, d: Array, x: Array, constant: Any, out: Array) -> Any:
    """out = d ∘ x + constant; returns x · out."""
    total = 0.0
    for first in range(start, stop, PIECE):
        piece = span(first, min(first + PIECE, stop))
        for i in piece:
            out[i] = d[i] * x[i] + constant
        for i in piece:
            total += x[i].conjugate() * out[i]
    return total


@reduction
def advance(start: int, stop: int, alpha: Any, p: Array, q: Array, x: Array, r: Array) -> float:
    """x += α p and r −= α q; returns ‖r‖²."""
    total = 0.0
    for i in span(start, stop):
        x[i] += alpha * p[i]
        value = r[i] - alpha * q[i]
        r[i] = value
        total += _square(value)
    return total


@reduction
def project(start: int, stop: int, basis: Array, w: Array, zeros: Array) -> Array:
    """Return the inner product of each row of `basis` with w."""
    products = zeros.copy()
    for first in range(start, stop, PIECE):
        for j in range(len(basis)):
            row = basis[j]
            total = zeros[0]
            for i in span(first, min(first + PIECE, stop)):
                total += row[i].conjugate() * w[i]
            products[j] += total
    return products


@reduction
def accumulate(start: int, stop: int, weights: Array, basis: Array, w: Array) -> float:
    """w += weights @ basis; returns ‖w‖²."""
    total = 0.0
    for first in range(start, stop, PIECE):
        last = min(first + PIECE, stop)
        for j in range(len(basis)):
            row, weight = basis[j], weights[j]
            for i in span(first, last):
                w[i] += weight * row[i]
        for i in span(first, last):
            total += _square(w[i])
    return total
