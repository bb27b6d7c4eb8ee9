"""How much memory this process can still take."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from krylane.runtime.threads import cgroups

_allowance: ContextVar[tuple[float, Callable[[int], bool] | None]] = ContextVar(
    "krylane_memory", default=(math.inf, None)
)


def available() -> float:
    """Return the bytes left by the machine, our cgroups, `ulimit` and `limited_to`."""
    import psutil

    room = min(psutil.virtual_memory().available, _allowance.get()[0], cgroup_room())
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room = min(room, limit - taken)
    return max(room, 0)


def cgroup_room(root: Path = Path("/")) -> float:
    """Return the least that any of our cgroups has left, counting its file cache as free."""
    room, base = math.inf, root / "sys/fs/cgroup"
    for group in cgroups("memory", root):
        for folder, limit, usage in (
            (base / group, "memory.max", "memory.current"),
            (base / "memory" / group, "memory.limit_in_bytes", "memory.usage_in_bytes"),
        ):
            with suppress(OSError, ValueError):  # absent, or "max"
                free = int((folder / limit).read_text()) - int((folder / usage).read_text())
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                cache = sum(int(counts.get(f"{kind}_file", 0)) for kind in ("active", "inactive"))
                room = min(room, free + cache)
    return room


@contextmanager
def limited_to(nbytes: float, reserve: Callable[[int], bool] | None = None) -> Iterator[None]:
    """Let the factors of the calls inside take no more than this, once `reserve` has agreed."""
    token = _allowance.set((nbytes, reserve))
    try:
        yield
    finally:
        _allowance.reset(token)


def reserve(nbytes: int) -> bool:
    """Say whether this much may be taken now. If not, others hold it, and will let go."""
    ask = _allowance.get()[1]
    return ask is None or ask(nbytes)


def show(nbytes: float) -> str:
    return f"{nbytes / 1e9:.3g} GB" if nbytes >= 1e9 else f"{nbytes / 1e6:.3g} MB"
