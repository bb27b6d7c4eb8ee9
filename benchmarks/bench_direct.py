"""The method "direct" beside MKL PARDISO: time, fill, memory, new values and many columns."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.sparse as sp

import krylane
from benchmarks.harness import (
    best_time,
    direct_folders,
    geometric_mean,
    pardiso,
    peak_above,
    precision_of,
    system_in,
    table,
    verified,
)
from benchmarks.workloads import _grid_laplacian
from krylane.direct.factors import Factors


def _in_new_process(task: str, folder: Path, **environment: str) -> Any:
    command = [sys.executable, "-m", __name__, task, str(folder)]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def _row(folder: Path, ratios: list[list[float]]) -> list[Any]:
    A, b, rtol = system_in(folder)
    theirs = pardiso(folder, rtol)
    assert theirs is not None
    solve = partial(krylane.solve, A, b, method="direct", rtol=rtol)
    precision = precision_of(A, b, method="direct", rtol=rtol)  # which also compiles
    seconds, result = best_time(solve, 2)
    assert verified(A, b, result.x, rtol)
    solver, B = krylane.Solver(A, method="direct", rtol=rtol), np.outer(b, np.arange(1.0, 65))
    again = best_time(partial(solver.update, A), 2)[0]
    one, (many, block) = best_time(partial(solver.solve, b))[0], best_time(partial(solver.solve, B))
    assert verified(A, B, block.x, rtol)
    entries = solver._system.state.direct.analysis.entries
    del solver, B, block
    peak = _in_new_process("peak", folder)
    ratios.append(
        [
            theirs["seconds"] / seconds,
            entries / theirs["factor_entries"],
            peak / theirs["peak"],
            theirs["factor_again"] / again,
            many / one,
        ]
    )
    return [folder.name[:-2], precision, seconds, theirs["seconds"], *ratios[-1]]


def _open_factors(scale: float) -> Iterator[list[Any]]:
    """Time them beside the numeric factorisation of the same matrix, and check them by solves."""
    for side, dimensions in ((200, 2), (32, 3)):
        side = max(int(side * scale ** (1 / dimensions)), 8)
        A = sp.csr_array(_grid_laplacian(side, dimensions))
        solver, face = krylane.Solver(A, method="direct"), np.arange(side ** (dimensions - 1))
        direct = solver._system.state.direct
        factorising = best_time(partial(Factors, direct.analysis, direct.A, A.dtype))[0]
        column = solver.solve(np.eye(A.shape[0], 1)[:, 0]).x
        seconds, Z = best_time(solver.selected_inverse)
        assert np.allclose(Z[[0]].data, column[Z[[0]].indices])
        yield [f"selected inverse, {side}^{dimensions}", seconds, seconds / factorising]
        seconds, S = best_time(partial(solver.schur_complement, face))
        assert np.allclose(S @ column[face], np.eye(len(face))[0])
        yield [f"Schur complement onto a face, {side}^{dimensions}", seconds, seconds / factorising]


def run(scale: float) -> None:
    folders = direct_folders()

    def rows() -> Iterator[list[Any]]:
        ratios: list[list[float]] = []
        yield from (_row(folder, ratios) for folder in folders)
        yield ["geometric mean", "", "", "", *map(geometric_mean, zip(*ratios, strict=True))]

    times = ["Problem", "Factors in", "Krylane, s", "PARDISO, s", "Faster by"]
    table([*times, "Entries", "Peak memory", "New values, faster by", "64 columns"], rows())
    table(["Part of the inverse", "Seconds", "In factorisations"], _open_factors(scale))
    with TemporaryDirectory() as cache:
        seconds = _in_new_process("first", folders[0], NUMBA_CACHE_DIR=cache)
    print(
        f"\nThe first factorisation, of the first problem with no kernel compiled: {seconds:.1f} s"
    )


def _measure(task: str, folder: Path) -> float:
    A, b, rtol = system_in(folder)
    solve, start = partial(krylane.solve, A, b, method="direct", rtol=rtol), time.perf_counter()
    if task == "first":
        solve()
        return time.perf_counter() - start
    # A small problem of the same type loads Numba and the kernels, as PARDISO's library is loaded.
    small = sp.csr_array(_grid_laplacian(34, 3)).astype(A.dtype)
    krylane.solve(small, np.ones(34**3), method="direct")
    del small
    return peak_above(solve)


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1], Path(sys.argv[2]))))
