"""The server's limits, each declared once, for its flag, its check and GetServerInfo."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from krylane.runtime import memory

_SIZES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("", 1000), ("b", 1000), ("i", 1024), ("ib", 1024))
}
_TIMES = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def _quantity(text: str, units: dict[str, int]) -> float:
    parts = re.fullmatch(r"([0-9.]+(?:e[0-9]+)?) ?([a-z]*)", text.lower())
    if not parts or parts[2] not in units or not float(parts[1]) * units[parts[2]] < 2**63:
        raise ValueError(text)
    return float(parts[1]) * units[parts[2]]


def size(text: str) -> int:
    return int(_quantity(text, _SIZES))


def duration(text: str) -> float:
    return _quantity(text, _TIMES)


def count(text: str) -> int:
    if (value := _quantity(text, {"": 1})) < 1 or not value.is_integer():
        raise ValueError(text)
    return int(value)


def show_size(nbytes: float) -> str:
    power = min(4, int(math.log(max(nbytes, 1), 1024) + 1e-9))
    return f"{nbytes / 1024**power:.4g} {('bytes', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"


def _limit(default: str, parse: Callable[[str], float], help: str) -> Any:
    def value() -> float:
        if default == "none":
            return math.inf
        share = default.removesuffix("%")
        return parse(default) if share == default else memory.total() * int(share) // 100

    return field(default_factory=value, metadata={"parse": parse, "help": help, "default": default})


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Sizes are bytes and times are seconds. A percentage is of the usable memory."""

    max_upload: int = _limit("16GiB", size, "the arrays of one problem, or of one reply")
    max_dimension: int = _limit("200000000", count, "rows or columns of a matrix or operator")
    max_nesting: int = _limit("16", count, "operators within operators")
    max_memory: int = _limit("60%", size, "memory of the running solves together")
    max_queue: int = _limit("1000", count, "one owner's waiting jobs, and likewise calls")
    max_owner_workers: float = _limit("none", count, "workers that one owner has at a time")
    max_ranks: int = _limit("16", count, "MPI ranks of one job")
    max_slurm_jobs: int = _limit("32", count, "jobs that are with Slurm at a time")
    max_paused_calls: int = _limit("8", count, "extra workers, for calls that wait on a client")
    max_disk: int = _limit("100GiB", size, "uploads, jobs and results in the data folder")
    max_owner_disk: float = _limit("none", size, "one owner's part of --max-disk")
    max_run_time: float = _limit("1d", duration, "one solve, which then returns its best point")
    max_crashes: int = _limit("5", count, "crashes after which a job fails")
    max_kept_memory: int = _limit("20%", size, "memory of the set-ups of cached matrices")
    max_kept_matrices: int = _limit("1000", count, "cached matrices; the least used one makes room")
    client_timeout: float = _limit("5m", duration, "silence of a client that is waited for")
    idle_timeout: float = _limit("5m", duration, "before a connection with no call is closed")
    result_lifetime: float = _limit("7d", duration, "from a job's end to its deletion")
    matrix_lifetime: float = _limit(
        "1h", duration, "from a cached matrix's last use to its release"
    )
    checkpoint_interval: float = _limit("30s", duration, "between saves of a job's iterate")
    stop_timeout: float = _limit("10s", duration, "for a solve to stop before its worker is killed")
    drain_timeout: float = _limit("15s", duration, "for running solves to finish at SIGTERM")
