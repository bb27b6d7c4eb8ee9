"""Kernels that allocate nothing and work through raw pointers, which compile fastest.

The caller owns every array, so a pointer stays valid throughout the call.
"""

from typing import Any

import numba
from numba.core import types
from numba.extending import intrinsic

from krylane.jit.compiler import _compiler, prefetch

#: Compiles a kernel without reference counts.
bare_kernel = _compiler("contract", _nrt=False)
#: Compiles a function that only kernels call. It may take pointers.
subroutine = numba.njit(
    error_model="numpy",
    fastmath={"contract"},
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    _nrt=False,
)

#: The address of an array's entry.
Pointer = Any


@intrinsic
def at(context: Any, array: Any, index: Any) -> Any:
    """Return the address of an entry, given a pointer or a contiguous array taken as flat."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = arguments[0]
        if isinstance(array, types.Array):
            first = context.make_array(array)(context, builder, first).data
        return builder.gep(first, [context.cast(builder, arguments[1], index, types.intp)])

    return types.CPointer(array.dtype)(array, types.unliteral(index)), generate


@intrinsic
def acquire(context: Any, flag: Any) -> Any:
    """Read a flag that another thread may set, and see all that it wrote before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(arguments[0], "acquire", flag.dtype.bitwidth // 8)

    return flag.dtype(flag), generate


@intrinsic
def release(context: Any, flag: Any) -> Any:
    """Set a flag to one, for `acquire`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = context.get_constant(flag.dtype, 1)
        builder.store_atomic(one, arguments[0], "release", flag.dtype.bitwidth // 8)

    return types.none(flag), generate


@subroutine
def prefetch_rows(first: Pointer, columns: Pointer, order: Pointer, j: int, count: int) -> None:
    """Start loading the rows that a pass in this order reaches a little after its j-th."""
    prefetch(first, order[min(j + 16, count - 1)])
    coming = first[order[min(j + 8, count - 1)]]
    prefetch(columns, coming)
    prefetch(columns, coming + 16)
