"""How kernels are compiled, and the few primitives that they share."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.extending import intrinsic

from krylane.jit.cache import KernelCache

Array = np.ndarray

_log = logging.getLogger("krylane")


def _refuse(*arguments: Any) -> None:
    raise ImportError(
        "NUMBA_DISABLE_JIT is set, but Krylane's kernels work only when they are compiled; unset it"
    )


def _compiler(*fastmath: str, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    # Never the "nnan" or "ninf" flags: they would remove the tests for NaN.
    jit = numba.njit(
        nogil=True, error_model="numpy", fastmath=set(fastmath), no_cfunc_wrapper=True, **options
    )

    def compile_on_first_call(function: Callable[..., Any]) -> Any:
        if numba.config.DISABLE_JIT:
            return _refuse
        dispatcher, is_kept = jit(function), False
        with suppress(RuntimeError, OSError):
            dispatcher._cache = KernelCache(function)  # as `enable_caching` sets Numba's own
            is_kept = dispatcher._cache.is_writable
        if not is_kept:
            _Notice.text = (
                "krylane: compiling kernels. No cache folder is writable, so every process will; "
                "set NUMBA_CACHE_DIR to keep them."
            )
        return dispatcher

    return compile_on_first_call


#: Compiles a kernel that does its arithmetic in the order written.
kernel = _compiler("contract")
#: Compiles a kernel whose sums may be regrouped, so that long ones use vector instructions. A
#: loop that sums must not also fill an array that it does not read: LLVM would choose between its
#: vector and scalar forms, which round differently, by the distance between the arrays in memory.
reduction = _compiler("contract", "reassoc", "nsz")
#: Compiles a helper into each kernel that calls it.
inline = numba.njit(inline="always", error_model="numpy")


@intrinsic
def unsigned(context: Any, value: Any) -> Any:
    """Return an integer that is known not to be negative as one that indexes without a test."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.cast(builder, arguments[0], value, types.uint64)

    return types.uint64(value), generate


@inline
def span(start: int, stop: int) -> range:
    """Return `range(start, stop)` with an unsigned index."""
    return range(unsigned(start), unsigned(stop))


@intrinsic
def pointer(context: Any, array: Any) -> Any:
    """Return the address of a contiguous argument's first entry, to index without any test."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def prefetch(context: Any, address: Any, at: Any) -> Any:
    """Start loading `address[at]` into the cache. It does no harm beyond the array's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = builder.gep(arguments[0], [context.cast(builder, arguments[1], at, types.intp)])
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(place, kind.args[0]), word(0), word(3), word(1)])

    return types.none(address, at), generate


@intrinsic
def opaque(context: Any, value: Any) -> Any:
    """Return a loop's counter in a way that stops the compiler from unrolling the loop.

    On rows of a few entries, choosing among the unrolled variants costs more than the row.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        return builder.asm(ir.FunctionType(kind, [kind]), "", "=r,0", arguments, False)

    return value(value), generate


#: Several loops over a piece of this length find their vectors in the fastest cache.
PIECE = 1024
#: How many entries ahead a matrix is prefetched. One core cannot fill the memory bus without it.
AHEAD = 256


@inline
def row(indptr: Array, indices: Array, data: Array, i: int) -> range:
    """Return the positions of a scalar matrix's row i, and prefetch the rows that follow."""
    first, end = pointer(indptr)[i], pointer(indptr)[i + 1]
    ahead = first + AHEAD
    while ahead < end + AHEAD:
        prefetch(pointer(data), ahead)
        prefetch(pointer(indices), ahead)
        ahead = opaque(ahead + 8)
    return span(first, end)


@inline
def row_product(total: Any, columns: Any, values: Any, k: int, end: int, x: Any) -> Any:
    """Return total + Σ values[k] x[columns[k]] up to `end`, all given as pointers."""
    prefetch(values, k + AHEAD)
    prefetch(columns, k + AHEAD)
    while k + 4 <= end:
        prefetch(values, k + AHEAD + 4)
        prefetch(columns, k + AHEAD + 4)
        pair = values[k] * x[columns[k]] + values[k + 1] * x[columns[k + 1]]
        total += pair + values[k + 2] * x[columns[k + 2]] + values[k + 3] * x[columns[k + 3]]
        k = opaque(k + 4)
    while k < end:
        total += values[k] * x[columns[k]]
        k = opaque(k + 1)
    return total


class _Notice(event.Listener):
    """Says once why the first call is slow. Loading from the cache raises no event."""

    text = "krylane: compiling kernels, once for this machine; later runs start at once."
    given = False

    def on_start(self, happening: Any) -> None:
        module = happening.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("krylane."):
            self.given = True
            _log.warning(self.text)

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())
