"""How much memory this process can still take."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from krylane.runtime.threads import cgroups


class _Files(NamedTuple):
    """Where one version of cgroups keeps its figures."""

    mount: str
    limit: str
    usage: str
    #: The entries of memory.stat that count the file cache of a group with its descendants.
    cache: tuple[str, str]


_VERSIONS = (
    _Files("sys/fs/cgroup", "memory.max", "memory.current", ("active_file", "inactive_file")),
    _Files(
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)
#: Less memory is not asked for, which takes a millisecond.
_TRIFLING_BYTES = 2e7


class _Allowance(NamedTuple):
    nbytes: float = math.inf
    reserve: Callable[[int], bool] | None = None
    elsewhere: bool = False


_UNLIMITED = _Allowance()
_allowance: ContextVar[_Allowance] = ContextVar("krylane_memory", default=_UNLIMITED)


def available() -> float:
    """Return the bytes left by the machine, our cgroups, `ulimit` and `limited_to`."""
    import psutil

    if (allowance := _allowance.get()).elsewhere:
        return max(allowance.nbytes, 0)
    room = min(psutil.virtual_memory().available, allowance.nbytes, cgroup_room())
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room = min(room, limit - taken)
    return max(room, 0)


def total(root: Path = Path("/")) -> int:
    """Return the machine's memory, or less under the limit of our cgroup or an ancestor."""
    import psutil

    return min([psutil.virtual_memory().total, *(limit for limit, _, _ in _limits(root))])


def cgroup_room(root: Path = Path("/")) -> float:
    """Return the least that any of our cgroups has left, counting its file cache as free."""
    room = math.inf
    for limit, folder, files in _limits(root):
        with suppress(OSError, ValueError):
            used = int((folder / files.usage).read_text())
            counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            room = min(room, limit - used + sum(int(counts.get(name, 0)) for name in files.cache))
    return room


def _limits(root: Path) -> Iterator[tuple[int, Path, _Files]]:
    """Yield the limit of each of our cgroups that has one, with its folder."""
    for group in cgroups("memory", root):
        for files in _VERSIONS:
            folder = root / files.mount / group
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((folder / files.limit).read_text()), folder, files


@contextmanager
def limited_to(
    nbytes: float, reserve: Callable[[int], bool] | None = None, *, elsewhere: bool = False
) -> Iterator[None]:
    """Let the factors of the calls inside take no more than this, once `reserve` has agreed.

    With `elsewhere`, this much counts as available even if this process cannot have it, since
    `reserve` can end the call and have it started again in a larger allocation.
    """
    token = _allowance.set(_Allowance(nbytes, reserve, elsewhere))
    try:
        yield
    finally:
        _allowance.reset(token)


def reserve(nbytes: int) -> bool:
    """Say whether this much may be taken now. If not, others hold it, and will let go."""
    ask = _allowance.get().reserve
    return ask is None or ask(nbytes)


def fits(nbytes: float) -> bool:
    """Say whether work that can be done without may take this much now, and reserve it if so."""
    if nbytes < min(_TRIFLING_BYTES, _allowance.get().nbytes):
        return True
    return nbytes < available() and reserve(int(nbytes))


def show(nbytes: float) -> str:
    return f"{nbytes / 1e9:.3g} GB" if nbytes >= 1e9 else f"{nbytes / 1e6:.3g} MB"
