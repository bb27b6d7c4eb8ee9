"""What the benchmarks share: workloads kept on disk, timing, and tables."""

import ctypes
import json
import math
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

from benchmarks.workloads import _grid_laplacian

HERE = Path(__file__).parent
CACHE = HERE / ".cache"
CORPUS = Path(os.environ.get("KRYLANE_CORPUS", HERE.parents[1] / "shared" / "corpus"))
#: A peer's run goes on to this many times the best so far, since a first run may be unlucky.
_MARGIN = 1.2
_FACTORISED = (
    "ng_bracket", "ng_thin_sheet", "ng_navier_stokes", "ng_helmholtz_2d", "ng_room_acoustics",
    "ng_magnetostatics", "skfem_morley", "skfem_control_kkt", "igl_biharmonic",
)  # fmt: skip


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


def _laplacian_folder(side: int, dimensions: int) -> Path:
    folder = CACHE / f"laplacian_{side}^{dimensions}-1"
    if not (folder / "b.npy").exists():
        folder.mkdir(parents=True, exist_ok=True)
        A = sp.csr_array(_grid_laplacian(side, dimensions))
        sp.save_npz(folder / "A.npz", A, compressed=False)
        np.save(folder / "b.npy", np.random.default_rng(0).standard_normal(A.shape[0]))
    return folder


def direct_folders() -> list[Path]:
    """Return the systems on which factorisations are compared."""
    return [*map(field_folder, _FACTORISED), _laplacian_folder(700, 2), _laplacian_folder(60, 3)]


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
    folder: Path, method: str, *configurations: str, rtol: float = 1e-8, limit: float = 60
) -> tuple[float, str]:
    """Return the seconds and name of PETSc's best configuration; NaN without PETSc.

    KRYLANE_PETSC_PYTHON names the interpreter that has petsc4py. A run is stopped at the `limit`,
    or when it can no longer be the best.
    """
    if not (python := os.environ.get("KRYLANE_PETSC_PYTHON")):
        return math.nan, "not installed"
    on_ranks = [Path(python).with_name("mpiexec"), "--allow-run-as-root", "-n", "2"]

    def run(name: str, threads: int, limit: float) -> float:
        script = [python, HERE / "petsc_solve.py", folder, method, name, rtol, limit]
        command = list(map(str, script if name == "cholmod" else on_ranks + script))
        environment = os.environ | {"OMP_NUM_THREADS": str(threads), "PYTHONPATH": ""}
        text = subprocess.run(command, env=environment, text=True, capture_output=True).stdout
        reports = (json.loads(line) for line in text.splitlines() if line.startswith("{"))
        solved = (each["seconds"] for each in reports if each["residual"] < 1.5 * rtol)
        return next(solved, math.inf)

    best = (math.inf, "none in time", 0)
    for name in configurations:
        for threads in (2, 1) if name == "cholmod" else (1,):
            if (seconds := run(name, threads, min(limit, _MARGIN * best[0]))) < best[0]:
                best = seconds, name, threads
    seconds, name, threads = best
    again = (run(name, threads, seconds) for _ in range(2 if threads else 0))  # as for Krylane
    return min([seconds, *again]), name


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


def precision_of(A: Any, b: np.ndarray, **options: Any) -> str:
    """Say in which precision the preconditioner or the factors of one solve are stored."""
    from krylane.core.driver import Hooks
    from krylane.linear.solve.system import PreparedSystem
    from krylane.options import Options

    (system := PreparedSystem(A, Options(**options))).solve_once(b, Hooks())
    return "single" if "single precision" in system.describe() else "double"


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
