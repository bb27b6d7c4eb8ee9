"""The processor for which kernels are compiled."""

from numba.core.registry import cpu_target


def describe() -> str:
    """Two processes with the same description compile the same code."""
    return repr(cpu_target.target_context.codegen().magic_tuple())
