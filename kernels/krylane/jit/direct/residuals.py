"""Residuals in twice the working precision (Ogita, Rump and Oishi, 2005), with backward errors.

The backward error is that of Oettli and Prager (1964), max |rᵢ| / (|A| |x| + |b|)ᵢ. A row whose
denominator is next to nothing is held against the size of the whole of x instead (Arioli, Demmel
and Duff, 1989), since a component that should be zero has no relative accuracy.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.core import types
from numba.extending import intrinsic

from krylane.jit.compiler import Array, _compiler, row
from krylane.jit.direct.layout import Lines
from krylane.jit.direct.pivoting import magnitude
from krylane.jit.pointers import at, bare_kernel, subroutine

#: The rows of `measures`: the backward error, the same with no exception for tiny rows, ‖r‖², and
#: with the rows scaled, the largest of what rounding leaves of b, and of b itself.
ERROR, STRICT, SQUARES, LEFT, GIVEN, MEASURES = range(6)
_EPSILON = float(np.finfo(float).eps)
#: A denominator under this share of the largest that it could be counts as next to nothing.
_TINY_ROW = 1e4 * _EPSILON

#: Compiles a kernel that fuses no operations of its own accord, which would spoil the exact ones.
_strict_kernel = _compiler(_nrt=False)


class Equations(NamedTuple):
    """A vector each, or a contiguous matrix. A matrix R with one row is mere scratch."""

    B: Array
    X: Array
    R: Array
    #: The largest entry of each column of X, in the units of the scaled matrix.
    peaks: Array


@intrinsic
def _subtract(context: Any, total: Any, carry: Any, a: Any, x: Any) -> Any:
    """Return total − a x, and the carry with the rounding errors of that added."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def step(total: Any, carry: Any, a: Any, x: Any) -> tuple[Any, Any]:
            term = builder.fmul(a := builder.fneg(a), x)
            new = builder.fadd(total, term)
            taken = builder.fsub(new, total)
            lost = builder.fadd(
                builder.fsub(total, builder.fsub(new, taken)), builder.fsub(term, taken)
            )
            lost = builder.fadd(lost, builder.fma(a, x, builder.fneg(term)))
            return new, builder.fadd(carry, lost)

        if not isinstance(total, types.Complex):
            return context.make_tuple(builder, signature.return_type, step(*arguments))
        t, c, p, q = (context.make_complex(builder, total, each) for each in arguments)
        t.real, c.real = step(*step(t.real, c.real, p.real, q.real), builder.fneg(p.imag), q.imag)
        t.imag, c.imag = step(*step(t.imag, c.imag, p.real, q.imag), p.imag, q.real)
        return context.make_tuple(builder, signature.return_type, [t._getvalue(), c._getvalue()])

    return types.UniTuple(total, 2)(total, total, total, total), generate


@subroutine
def _worse(error: float, left: float, bound: float, peak: float) -> float:
    """Return the larger of `error` and a scaled row's own. NaN is left to the sum of squares."""
    bound = bound if bound > _TINY_ROW * peak else bound + peak
    return left / bound if left > error * bound else error


@bare_kernel
def peaks(start: int, stop: int, X: Array, scales: Array, out: Array) -> None:
    """Raise each entry of `out` to the largest |X[i]| / scales[i] in its column."""
    count, peak = X.shape[1], at(out, 0)
    if count == 1:  # keeps the running maximum in a register
        largest = 0.0
        for i in range(start, stop):
            if magnitude(at(X, i)[0]) > largest * at(scales, i)[0]:
                largest = magnitude(at(X, i)[0]) / at(scales, i)[0]
        peak[0] = max(peak[0], largest)
        return
    for i in range(start, stop):
        x, unit = at(X, i * count), 1 / at(scales, i)[0]
        for c in range(count):
            peak[c] = max(peak[c], magnitude(x[c]) * unit)


@_strict_kernel
def residual(start: int, stop: int, A: Lines, equations: Equations, measures: Array) -> None:
    columns, values, x = at(A.indices, 0), at(A.data, 0), at(equations.X, 0)
    peak = at(equations.peaks, 0)[0]
    error = strict = squares = left = given = 0.0
    for i in range(start, stop):
        total, scale = at(equations.B, i)[0], at(A.own_scales, i)[0]
        carry, bound = total - total, magnitude(total)
        given = max(given, scale * bound)
        for k in row(A.indptr, A.indices, A.data, i):
            value, unknown = values[k], x[columns[k]]
            bound += magnitude(value * unknown)
            total, carry = _subtract(total, carry, value, unknown)
        r = at(equations.R, i)[0] = total + carry
        squares += (r * r.conjugate()).real
        error = _worse(error, scale * magnitude(r), scale * bound, peak)
        strict = _worse(strict, magnitude(r), bound, 0.0)
        left = max(left, scale * (magnitude(r) + _EPSILON * bound))
    out = at(measures, 0)
    out[STRICT] = strict
    out[ERROR], out[SQUARES], out[LEFT], out[GIVEN] = error, squares, left, given


@_strict_kernel
def block_residual(
    start: int, stop: int, A: Lines, equations: Equations, measures: Array, carries: Array
) -> None:
    """`measures` start as zeros, and have one more row for scratch."""
    (B, X, R, _), first, count = equations, at(A.indptr, 0), equations.B.shape[1]
    error, squares = at(measures, ERROR * count), at(measures, SQUARES * count)
    strict = at(measures, STRICT * count)
    left, given = at(measures, LEFT * count), at(measures, GIVEN * count)
    bound, carry, peak = at(measures, MEASURES * count), at(carries, 0), at(equations.peaks, 0)
    for i in range(start, stop):
        b, r, scale = (
            at(B, i * count),
            at(R, i * count if len(R) > 1 else 0),
            at(A.own_scales, i)[0],
        )
        for c in range(count):
            r[c], carry[c], bound[c] = b[c], 0, magnitude(b[c])
        for c in range(count):
            given[c] = max(given[c], scale * bound[c])
        for k in range(first[i] + 0, first[i + 1] + 0):
            value, x = at(A.data, k)[0], at(X, at(A.indices, k)[0] * count)
            for c in range(count):
                bound[c] += magnitude(value * x[c])
                r[c], carry[c] = _subtract(r[c], carry[c], value, x[c])
        for c in range(count):
            r[c] += carry[c]
            squares[c] += (r[c] * r[c].conjugate()).real
        for c in range(count):
            strict[c] = _worse(strict[c], magnitude(r[c]), bound[c], 0.0)
        for c in range(count):
            error[c] = _worse(error[c], scale * magnitude(r[c]), scale * bound[c], peak[c])
            left[c] = max(left[c], scale * (magnitude(r[c]) + _EPSILON * bound[c]))
