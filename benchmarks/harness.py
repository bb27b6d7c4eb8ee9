"""What the benchmarks share: workloads kept on disk, timing, and tables."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

HERE = Path(__file__).parent
CACHE = HERE / ".cache"
CORPUS = Path(os.environ.get("KRYLANE_CORPUS", HERE.parents[1] / "shared" / "corpus"))


def workload_folder(name: str, scale: float) -> Path:
    """Return the folder with the workload's A.npz, b.npy and perhaps B.npy, made if need be."""
    folder = CACHE / f"{name}-{scale:g}"
    if not (folder / "b.npy").exists():
        command = [sys.executable, HERE / "workloads.py", name, folder, str(scale)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)  # type: ignore[arg-type]
    return folder


def workload(name: str, scale: float) -> tuple[sp.csr_matrix, np.ndarray, np.ndarray | None]:
    """Return A, b, and the rigid-body modes or None."""
    folder = workload_folder(name, scale)
    modes = np.load(folder / "B.npy") if (folder / "B.npy").exists() else None
    return sp.load_npz(folder / "A.npz"), np.load(folder / "b.npy"), modes


def best_time(function: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """Return the least seconds of several calls, and what the last one returned."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        outcome = function()
        seconds.append(time.perf_counter() - start)
    return min(seconds), outcome


def peer_time(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Time a Python peer with one BLAS thread and with all, and return the better."""
    with threadpool_limits(1):
        alone = best_time(function, repeats)
    together = best_time(function, repeats)
    time.sleep(0.3)  # BLAS threads spin for a while after their last task
    return min(alone, together, key=lambda timed: timed[0])


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def hardware() -> str:
    processor = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(": ")[2] if names else processor
    versions = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "scipy", "pyamg"))
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"
