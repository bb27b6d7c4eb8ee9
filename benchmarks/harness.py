"""What the benchmarks share: workloads kept on disk, timing, and tables."""

import json
import math
import os
import platform
import shutil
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
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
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


def beside_triad(function: Callable[[], Any]) -> tuple[float, float]:
    """Return a call's least seconds, and the bytes a second of a = b + s c over 1.5 GB.

    They take turns, since a shared machine's bandwidth drifts from one second to the next.
    """
    from krylane.space import LOCAL

    a, b, c = np.ones((3, 64_000_000))
    rounds = [
        (best_time(function, 5)[0], best_time(lambda: LOCAL.combine(1.0, b, 3.0, c, a), 1)[0])
        for _ in range(15)
    ]
    seconds, triad = np.min(rounds, axis=0)
    return float(seconds), 3 * a.nbytes / float(triad)


def petsc_time(name: str, scale: float, method: str, *configurations: str) -> tuple[float, str]:
    """Return the seconds and name of PETSc's best configuration on two ranks; NaN without PETSc."""
    homes = sorted(Path("/usr/lib/petscdir").glob("petsc3.*/*-real"))
    if not homes or not shutil.which("mpirun.openmpi"):
        return math.nan, "not installed"
    command = ["mpirun.openmpi", "--allow-run-as-root", "-n", "2", "/usr/bin/python3"]
    command += [str(HERE / "petsc_solve.py"), str(workload_folder(name, scale)), method]
    environment = os.environ | {"PETSC_DIR": str(homes[-1]), "OMP_NUM_THREADS": "1"}

    def runs(*names: str) -> list[dict[str, Any]]:
        text = subprocess.check_output([*command, *names], env=environment, text=True)
        return [run for run in map(json.loads, text.splitlines()) if run["residual"] < 1.5e-8]

    best = min(runs(*configurations), key=lambda run: run["seconds"])
    again = runs(*[best["configuration"]] * 2)  # the best of three, as for Krylane
    return min(run["seconds"] for run in (best, *again)), best["configuration"]


def verified(A: Any, b: np.ndarray, x: np.ndarray) -> bool:
    return bool(np.linalg.norm(b - A @ x) <= 1.001e-8 * np.linalg.norm(b))


def geometric_mean(ratios: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(ratios)))))


def peak_above(function: Callable[[], Any]) -> int:
    """Return by how many bytes a call raises this process's resident memory, at most (Linux)."""

    def status(field: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().partition(field)[2].split()[0])

    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = status("VmRSS:")
    function()
    return status("VmHWM:") - before
