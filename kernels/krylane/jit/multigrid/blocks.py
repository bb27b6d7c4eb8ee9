"""Primitives that let one kernel serve scalar matrices and matrices of small dense blocks.

A block matrix is three flat arrays, as in CSR. A square block is stored column by column, and a
block of a prolongator row by row, so that the innermost loop is always one `add_scaled`.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from krylane.jit.compiler import Array, inline

#: A tuple of zeros whose length is a size. The length is part of the type, so loops over it are
#: unrolled, and vanish where it is one.
Size = tuple[int, ...]
#: A block matrix's `indptr`, `indices` and `data`.
Matrix = tuple[Array, Array, Array]

_FUSED = ("contract",)


@intrinsic
def registers(context: Any, like: Any, rows: Any, columns: Any) -> Any:
    """Return uninitialised room on the stack for a block of `like`'s element type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = context.get_data_type(like.dtype)
        room = cgutils.alloca_once(builder, ir.ArrayType(element, len(rows) * len(columns)))
        return builder.bitcast(room, element.as_pointer())

    return types.CPointer(like.dtype)(like, rows, columns), generate


@intrinsic
def add_scaled(
    context: Any, target: Any, at: Any, factor: Any, source: Any, start: Any, size: Any
) -> Any:
    """target[at:][:size] += factor * source[start:][:size], in one vector instruction if real."""
    kind, count = target.dtype, len(size)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        to = builder.gep(arguments[0], [context.cast(builder, arguments[1], at, types.intp)])
        of = builder.gep(arguments[3], [context.cast(builder, arguments[4], start, types.intp)])
        scalar = context.cast(builder, arguments[2], factor, kind)
        if count == 1 or isinstance(kind, types.Complex):
            for k in range(count):
                here, there = (cgutils.gep(builder, each, k) for each in (to, of))
                value = context.cast(builder, builder.load(there), source.dtype, kind)
                builder.store(_add_product(context, builder, kind, here, scalar, value), here)
            return
        wide, narrow = (
            ir.VectorType(context.get_data_type(each), count) for each in (kind, source.dtype)
        )
        to = builder.bitcast(to, wide.as_pointer())
        values = builder.load(builder.bitcast(of, narrow.as_pointer()), align=4)
        if wide != narrow:
            values = builder.fpext(values, wide)
        factors = wide(ir.Undefined)
        for k in range(count):
            factors = builder.insert_element(factors, scalar, ir.IntType(32)(k))
        product = builder.fmul(factors, values, flags=_FUSED)
        builder.store(builder.fadd(builder.load(to, align=4), product, flags=_FUSED), to, align=4)

    return types.none(target, at, factor, source, start, size), generate


def _add_product(context: Any, builder: Any, kind: Any, address: Any, a: Any, b: Any) -> Any:
    if not isinstance(kind, types.Complex):
        return builder.fadd(builder.load(address), builder.fmul(a, b, flags=_FUSED), flags=_FUSED)
    arguments = (builder.load(address), a, b)
    signature = kind(kind, kind, kind)
    return context.compile_internal(builder, lambda c, a, b: c + a * b, signature, arguments)


@inline
def entries(indptr: Array, width: Size, i: int) -> range:
    """Return the positions of row i: all rows have `width` entries, unless that is empty."""
    first = i * len(width) if len(width) else indptr[i] + 0
    return range(first, first + len(width) if len(width) else indptr[i + 1] + 0)
