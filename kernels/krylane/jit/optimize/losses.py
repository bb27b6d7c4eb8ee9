"""A linear model's loss and its derivatives, each in one pass over the rows of X.

The last entry of w is the intercept. Empty `weights` stand for ones. `loss` is a place in
`krylane.problems.LOSSES`, and the labels of a classifier are ±1. A dense X has None for its
`indptr` and `indices`, and its rows one after another in `data`.
"""

import math

from krylane.jit.compiler import Array, kernel, reduction, span, unsigned

_LOGISTIC, _SQUARED, _HUBER, _POISSON = range(4)
# Rows are summed a piece at a time, which keeps the rounding of a long sum small.
_PIECE = 256


@kernel
def _derivatives(loss: int, delta: float, z: float, y: float) -> tuple[float, float, float]:
    """Return the loss at the margin z, its slope, and the curvature for Newton's method."""
    if loss == _LOGISTIC:
        agreement = y * z
        small = math.exp(-abs(agreement))
        share = 1.0 / (1.0 + small)
        wrong = small * share if agreement > 0 else share
        return math.log1p(small) + max(-agreement, 0.0), -y * wrong, small * share * share
    if loss == _POISSON:
        mean = math.exp(z)
        return mean - y * z, mean - y, mean
    error = z - y
    if loss == _SQUARED or (loss == _HUBER and abs(error) <= delta):
        return error * error / 2, error, 1.0
    if loss == _HUBER:
        # The true curvature, zero, leaves no Newton step where few residuals are small.
        slope = math.copysign(delta, error)
        return delta * (abs(error) - delta / 2), slope, 0.01 * slope / error
    if y * z >= 1:
        return 0.0, 0.0, 0.0
    return error * error, 2 * error, 2.0


@reduction
def _dense_dot(data: Array, i: int, w: Array) -> float:
    total, n = 0.0, len(w) - 1
    for j in span(0, n):
        total += data[unsigned(i * n) + j] * w[j]
    return total


@kernel
def _dense_add(data: Array, i: int, n: int, slope: float, bend: float, out: Array) -> None:
    first = unsigned(i * n)
    if len(out) == n + 1:
        for j in span(0, n):
            out[j] += slope * data[first + j]
    else:
        for j in span(0, n):
            entry = data[first + j]
            out[j + j] += slope * entry
            out[j + j + unsigned(1)] += bend * entry * entry


@kernel
def evaluate(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    loss: int,
    delta: float,
    y: Array,
    weights: Array,
    w: Array,
    margins: Array,
    curvatures: Array,
    out: Array,
) -> float:
    """Fill the margins, the curvatures and the gradient `out`; return the loss.

    If `out` is twice as long as w, each gradient entry is followed by the Hessian's diagonal
    entry, in the same cache line. Each thread needs an `out` of its own.
    """
    for j in span(0, len(out)):
        out[j] = 0.0
    total = slopes = bends = 0.0
    for first in range(start, stop, _PIECE):
        piece = 0.0
        for i in span(first, min(first + _PIECE, stop)):
            z = w[-1]
            if indices is None:
                z += _dense_dot(data, i, w)
            else:
                for k in span(indptr[i], indptr[i + 1]):
                    z += data[k] * w[indices[k]]
            weight = weights[i] if len(weights) else 1.0
            value, slope, bend = _derivatives(loss, delta, z if weight else 0.0, y[i])
            slope, bend = weight * slope, weight * bend
            margins[i], curvatures[i] = z, bend
            piece += weight * value
            slopes += slope
            bends += bend
            if indices is None:
                _dense_add(data, i, len(w) - 1, slope, bend, out)
            elif len(out) == len(w):
                for k in span(indptr[i], indptr[i + 1]):
                    out[indices[k]] += slope * data[k]
            else:
                for k in span(indptr[i], indptr[i + 1]):
                    entry, place = data[k], 2 * indices[k]
                    out[unsigned(place)] += slope * entry
                    out[unsigned(place + 1)] += bend * entry * entry
        total += piece
    if len(out) == len(w):
        out[-1] = slopes
    else:
        out[-2], out[-1] = slopes, bends
    return total


@kernel
def along(
    start: int,
    stop: int,
    loss: int,
    delta: float,
    y: Array,
    weights: Array,
    margins: Array,
    change: Array,
    t: float,
) -> tuple[float, float]:
    """Return the loss at margins + t change, and its derivative by t."""
    total = rate = 0.0
    for first in range(start, stop, _PIECE):
        piece = 0.0
        for i in span(first, min(first + _PIECE, stop)):
            weight = weights[i] if len(weights) else 1.0
            z = margins[i] + t * change[i] if weight else 0.0
            value, slope, _ = _derivatives(loss, delta, z, y[i])
            piece += weight * value
            rate += weight * slope * change[i]
        total += piece
    return total, rate


@kernel
def hessian_product(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    curvatures: Array,
    v: Array,
    out: Array,
) -> None:
    """out = Xᵀ(curvatures ∘ X v). Each thread needs an `out` of its own."""
    for j in span(0, len(out)):
        out[j] = 0.0
    intercept, total = v[-1], 0.0
    for i in span(start, stop):
        if curvatures[i] == 0:
            continue
        z = intercept
        if indices is None:
            z = (z + _dense_dot(data, i, v)) * curvatures[i]
            _dense_add(data, i, len(v) - 1, z, 0.0, out)
        else:
            for k in span(indptr[i], indptr[i + 1]):
                z += data[k] * v[indices[k]]
            z *= curvatures[i]
            for k in span(indptr[i], indptr[i + 1]):
                out[indices[k]] += z * data[k]
        total += z
    out[-1] = total
