"""Steps on a quadratic with an l1 term and bounds: by coordinates, and exactly on a face."""

import math

import numpy as np

from krylane.jit.compiler import Array, kernel, reduction, span


@kernel
def _coordinate(x: float, g: float, h: float, l1: float, lower: float, upper: float) -> float:
    """Return the minimum along one coordinate with slope g and curvature h."""
    smooth = x - g / h
    shrunk = abs(smooth) - l1 / h
    return min(max(math.copysign(shrunk, smooth) if shrunk > 0 else 0.0, lower), upper)


@kernel
def sweep_gram(H: Array, l1: Array, lower: Array, upper: Array, x: Array, g: Array) -> None:
    """Minimise along each coordinate in turn, and keep the gradient g up to date."""
    for j in span(0, len(x)):
        new = _coordinate(x[j], g[j], H[j, j], l1[j], lower[j], upper[j])
        change, x[j] = new - x[j], new
        if change:
            for k in span(0, len(x)):
                g[k] += change * H[j, k]


@reduction
def sweep_columns(
    order: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    ridge: Array,
    diagonal: Array,
    l1: Array,
    lower: Array,
    upper: Array,
    x: Array,
    g: Array,
    image: Array,
) -> None:
    """The same for H = ZᵀZ + diag(ridge), given Z's columns. The gradient is g + Zᵀ image."""
    for j in order:
        slope = 0.0
        for k in span(indptr[j], indptr[j + 1]):
            slope += data[k] * image[indices[k]]
        new = _coordinate(x[j], g[j] + slope, diagonal[j], l1[j], lower[j], upper[j])
        change, x[j] = new - x[j], new
        if change:
            g[j] += change * ridge[j]
            for k in span(indptr[j], indptr[j + 1]):
                image[indices[k]] += change * data[k]


@kernel
def add_gram(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, weights: Array, out: Array
) -> None:
    """Fill the flat square `out` with a T for which T + Tᵀ = Xᵀ diag(weights) X."""
    n = np.uint64(math.sqrt(len(out)) + 0.5)
    for j in span(0, len(out)):
        out[j] = 0.0
    for i in span(start, stop):
        for k in span(indptr[i], indptr[i + 1]):
            entry, first = weights[i] * data[k], n * indices[k]
            out[first + indices[k]] += entry * data[k] / 2
            for other in span(indptr[i], k):
                out[first + indices[other]] += entry * data[other]


@reduction
def _substitute(R: Array, d: Array) -> None:
    """d = (RᵀR)⁻¹ d"""
    n = len(d)
    for j in range(n):
        d[j] = entry = d[j] / R[j, j]
        for k in span(j + 1, n):
            d[k] -= entry * R[j, k]
    for j in range(n - 1, -1, -1):
        total = 0.0
        for k in span(j + 1, n):
            total += R[j, k] * d[k]
        d[j] = (d[j] - total) / R[j, j]


@kernel
def _decouple(R: Array, gone: int) -> None:
    """Take an unknown out of a Cholesky factor, by rotating its row into those below."""
    n = len(R)
    for j in range(gone + 1, n):
        length = math.hypot(R[j, j], R[gone, j])
        c, s = R[j, j] / length, R[gone, j] / length
        for k in span(j, n):
            R[j, k], R[gone, k] = c * R[j, k] + s * R[gone, k], c * R[gone, k] - s * R[j, k]
    for j in range(n):
        R[j, gone] = R[gone, j] = 0.0
    R[gone, gone] = 1.0


@kernel
def descend_face(
    R: Array, v: Array, lower: Array, upper: Array, x: Array, d: Array, most: int
) -> None:
    """Follow Newton's step for the gradient v and the Hessian RᵀR, which are both used up.

    An unknown that meets an edge is held there and the others go on, up to `most` times.
    """
    n = len(x)
    for _ in range(most):
        for j in range(n):
            d[j] = -v[j]
        _substitute(R, d)
        t, blocking = 1.0, -1
        for j in range(n):
            room = (upper[j] if d[j] > 0 else lower[j]) - x[j]
            if d[j] != 0 and room / d[j] < t:
                t, blocking = room / d[j], j
        for j in range(n):
            x[j] = min(max(x[j] + t * d[j], lower[j]), upper[j])
            v[j] *= 1 - t
        if blocking < 0:
            return
        x[blocking], v[blocking] = upper[blocking] if d[blocking] > 0 else lower[blocking], 0.0
        _decouple(R, blocking)
