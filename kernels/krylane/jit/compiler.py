"""How kernels are compiled and cached, and the few primitives that they share."""

import logging
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event, types
from numba.extending import intrinsic

Array = np.ndarray

_log = logging.getLogger("krylane")


def _compiler(*fastmath: str, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    # Never the "nnan" or "ninf" flags: they would remove the tests for NaN.
    jit = numba.njit(
        nogil=True, error_model="numpy", fastmath=set(fastmath), no_cfunc_wrapper=True, **options
    )

    def compile_on_first_call(function: Callable[..., Any]) -> Any:
        dispatcher = jit(function)
        try:
            dispatcher.enable_caching()
        except RuntimeError:
            _Notice.text = (
                "krylane: compiling kernels. No cache folder is writable, so every process will; "
                "set NUMBA_CACHE_DIR to keep them."
            )
        return dispatcher

    return compile_on_first_call


#: Compiles a kernel that does its arithmetic in the order written.
kernel = _compiler("contract")
#: Compiles a kernel whose sums may be regrouped, so that long ones use vector instructions.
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
