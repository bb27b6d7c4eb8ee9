"""What the benchmarks share: workloads kept on disk, timing, and tables."""

import ctypes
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


def field_folder(name: str, fineness: int = 1) -> Path:
    """Return the folder with a field problem's A.npz and b.npy, made if need be."""
    folder = CACHE / f"{name}-{fineness}"
    if not (folder / "b.npy").exists():
        command = [sys.executable, HERE / "field.py", name, folder, str(fineness)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return folder


def system_in(folder: Path) -> tuple[sp.csr_array, np.ndarray, float]:
    """Return A, b and the tolerance. On the thin sheet rounding stops every solver near 2e-7."""
    rtol = 1e-6 if folder.name.startswith("ng_thin_sheet") else 1e-8
    return sp.csr_array(sp.load_npz(folder / "A.npz")), np.load(folder / "b.npy"), rtol


def pardiso(
    folder: Path, rtol: float, repeats: int = 2, timeout: float = 90
) -> dict[str, Any] | None:
    """Return the report of PARDISO's fastest run, or None if it takes too long."""
    command = [sys.executable, "-m", "benchmarks.pardiso_solve", str(folder), str(rtol)]
    try:
        runs = [
            json.loads(subprocess.check_output(command, timeout=timeout)) for _ in range(repeats)
        ]
    except subprocess.TimeoutExpired:
        return None
    fastest = min(runs, key=lambda run: run["seconds"])
    return fastest | {"factor_again": min(run["factor_again"] for run in runs)}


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
    from krylane.core.space import LOCAL

    a, b, c = np.ones((3, 64_000_000))
    rounds = [
        (best_time(function, 5)[0], best_time(lambda: LOCAL.combine(1.0, b, 3.0, c, a), 1)[0])
        for _ in range(15)
    ]
    seconds, triad = np.min(rounds, axis=0)
    return float(seconds), 3 * a.nbytes / float(triad)


def petsc_time(
    folder: Path, method: str, *configurations: str, timeout: float | None = None
) -> tuple[float, str]:
    """Return the seconds and name of PETSc's best configuration on two ranks; NaN without PETSc."""
    homes = sorted(Path("/usr/lib/petscdir").glob("petsc3.*/*-real"))
    if not homes or not shutil.which("mpirun.openmpi"):
        return math.nan, "not installed"
    command = ["mpirun.openmpi", "--allow-run-as-root", "-n", "2", "/usr/bin/python3"]
    command += [str(HERE / "petsc_solve.py"), str(folder), method]
    environment = os.environ | {"PETSC_DIR": str(homes[-1]), "OMP_NUM_THREADS": "1"}

    def runs(*names: str) -> list[dict[str, Any]]:
        limit = [] if timeout is None else ["--timeout", str(math.ceil(timeout * len(names)))]
        whole = [command[0], *limit, *command[1:], *names]
        text = subprocess.run(whole, env=environment, text=True, capture_output=True).stdout
        lines = (line for line in text.splitlines() if line.startswith("{"))
        return [run for run in map(json.loads, lines) if run["residual"] < 1.5e-8]

    if not (solved := [run for name in configurations for run in runs(name)]):
        return math.inf, "none in time"
    best = min(solved, key=lambda run: run["seconds"])
    again = runs(*[best["configuration"]] * 2)  # the best of three, as for Krylane
    return min(run["seconds"] for run in (best, *again)), best["configuration"]


def verified(A: Any, b: np.ndarray, x: np.ndarray, rtol: float = 1e-8) -> bool:
    return bool(np.linalg.norm(b - A @ x) <= 1.001 * rtol * np.linalg.norm(b))


def plans_of(result: Any) -> str:
    """Name each plan that was tried by its preconditioner, with its iterations."""
    return ", ".join(
        each.method
        if each.preconditioner == "none"
        else f"{each.preconditioner} ×{each.iterations}"
        for each in result.attempts
    )


def geometric_mean(ratios: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(ratios)))))


def peak_above(function: Callable[[], Any]) -> int:
    """Return by how many bytes a call raises this process's resident memory, at most (Linux)."""

    def status(field: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().partition(field)[2].split()[0])

    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed memory unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = status("VmRSS:")
    function()
    return status("VmHWM:") - before
