"""What applications assemble, with no options, beside MKL PARDISO and PETSc."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import krylane
from benchmarks.field import PROBLEMS
from benchmarks.harness import (
    best_time,
    field_folder,
    geometric_mean,
    pardiso,
    petsc_time,
    plans_of,
    system_in,
    table,
    verified,
)

#: PETSc is stopped after this many times our time, and some seconds to start and load the matrix.
_PETSC_PATIENCE, _PETSC_START = 3, 1.5


def _rows() -> Iterator[list[Any]]:
    ratios = []
    for name in PROBLEMS:
        A, b, rtol = system_in(folder := field_folder(name))
        solve = partial(krylane.solve, A, b, rtol=rtol)
        solve()  # compiles
        seconds, result = best_time(solve, 2)
        assert verified(A, b, result.x, rtol)
        cells: list[Any] = ["over 30", ""]
        if report := pardiso(folder, rtol, timeout=30):
            ratios.append(report["seconds"] / seconds)
            cells = [report["seconds"], ratios[-1]]
        petsc, configuration = math.inf, ""
        if A.dtype.kind != "c":
            method = "cg" if krylane.inspect(A).symmetric else "bcgs"
            petsc, configuration = petsc_time(
                folder, method, "jacobi", "hypre", "hypre-aggressive", "gamg",
                timeout=_PETSC_START + _PETSC_PATIENCE * seconds,
            )  # fmt: skip
        cells += [f"{petsc:.3g} {configuration}", petsc / seconds] if petsc < math.inf else ["", ""]
        yield [name, f"{len(b):,}", plans_of(result), seconds, *cells]
    yield [f"geometric mean of {len(ratios)}", "", "", "", "", geometric_mean(ratios), "", ""]


def run(scale: float) -> None:
    ours = ["Problem", "Unknowns", "Plans × iterations", "Krylane, s"]
    table([*ours, "PARDISO, s", "Faster by", "PETSc, s", "Faster by"], _rows())
