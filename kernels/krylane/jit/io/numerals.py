"""Lines of decimal numbers to arrays, correctly rounded. Anything unusual is declined."""

from fractions import Fraction
from typing import Any

import numpy as np
from numba.core import types
from numba.extending import intrinsic

from krylane.jit.compiler import Array, kernel

_TAB, _NEWLINE, _RETURN, _SPACE, _PLUS, _MINUS, _POINT, _ZERO = b"\t\n\r +-.0"
_D, _E, _LOWER_CASE = ord("d"), ord("e"), 32
#: Within this range of decimal exponents, no term of a product overflows or underflows.
_REACH = 270


def _two_doubles(number: Fraction) -> tuple[float, float]:
    return float(number), float(number - Fraction(float(number)))


#: Each power of ten as the sum of two doubles.
POWERS = np.array([_two_doubles(Fraction(10) ** power) for power in range(-_REACH, _REACH + 1)])


@intrinsic
def _fused(context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded once."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@kernel
def count_lines(text: Array) -> int:
    count = 0
    for at in range(text.size):
        count += text[np.uint64(at)] == _NEWLINE
    return count


@kernel
def _scaled(digits: int, high: float, low: float, cut: bool) -> float:
    """Return digits (high + low) if its rounding is beyond doubt, and NaN otherwise.

    The leading product is exact inside the fused operation, so only the small terms carry error,
    or one unit of `digits` if further digits were `cut` off.
    """
    leading = float(digits)
    of_power, of_digits = leading * low, float(digits - int(leading)) * high
    rest = of_power + of_digits
    doubt = high if cut else 1e-15 * (abs(of_power) + abs(of_digits))
    below, above = _fused(leading, high, rest - doubt), _fused(leading, high, rest + doubt)
    return below if below == above else np.nan


@kernel
def parse_lines(text: Array, powers: Array, row: int, indices: Array, values: Array) -> int:
    """Fill rows from `row` on and return the next, or -1. The text must end with a newline.

    It is one function because Numba counts references to an array at every call that passes it.
    """
    u = np.uint64
    at, index_count = 0, indices.shape[0]
    while at < text.size:
        for field in range(index_count + values.shape[1]):
            while text[u(at)] == _SPACE or text[u(at)] == _TAB:
                at += 1
            negative = text[u(at)] == _MINUS
            at += negative | (text[u(at)] == _PLUS)
            start, digits, exponent, cut = at, 0, 0, False
            while u(text[u(at)] - _ZERO) < u(10):
                digits = 10 * digits + (text[u(at)] - _ZERO)
                at += 1
            if at - start > (9 if field < index_count else 18):
                return -1
            if field < index_count:
                if negative or at == start:
                    return -1
                indices[u(field), u(row)] = digits
            else:
                if text[u(at)] == _POINT:
                    at, start = at + 1, start + 1
                    while u(text[u(at)] - _ZERO) < u(10):
                        if digits < 10**17:
                            digits = 10 * digits + (text[u(at)] - _ZERO)
                            exponent -= 1
                        else:
                            cut = True
                        at += 1
                if at == start:
                    return -1
                if _D <= text[u(at)] | _LOWER_CASE <= _E:
                    sign = text[u(at + 1)]
                    at += 1 + ((sign == _MINUS) | (sign == _PLUS))
                    start, written = at, 0
                    while u(text[u(at)] - _ZERO) < u(10):
                        written = 10 * written + (text[u(at)] - _ZERO)
                        at += 1
                    if not 0 < at - start < 5:
                        return -1
                    exponent += -written if sign == _MINUS else written
                if abs(exponent) > _REACH:
                    return -1
                power = u(exponent + _REACH)
                value = _scaled(digits, powers[power, 0], powers[power, 1], cut)
                if np.isnan(value):
                    return -1
                values[u(row), u(field - index_count)] = -value if negative else value
            if text[u(at)] > _SPACE:
                return -1
        while text[u(at)] == _SPACE or text[u(at)] == _TAB or text[u(at)] == _RETURN:
            at += 1
        if text[u(at)] != _NEWLINE:
            return -1
        at, row = at + 1, row + 1
    return row
