"""What applications assemble, with no options, beside the best peer for each problem."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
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
    precision_of,
    system_in,
    table,
    verified,
)

#: PARDISO is stopped after this many seconds. PETSc is stopped when it has taken as long as
#: PARDISO, or this many times our time if that is longer.
_PARDISO_LIMIT, _PETSC_PATIENCE = 30, 2


def _petsc(folder: Path, A: Any, rtol: float, limit: float) -> tuple[float, str]:
    """Give PETSc the method and the preconditioners that suit the matrix."""
    found, iterative = krylane.inspect(A), ("hypre-aggressive", "jacobi", "hypre", "gamg")
    if A.dtype.kind == "c":  # which needs another build
        return math.inf, ""
    if found.zero_diagonal or found.negative_diagonal:
        method, names = "gmres", ("fieldsplit", "mumps-ldl" if found.symmetric else "mumps-lu")
    elif found.symmetric:
        iterative = ("ams",) if (folder / "G.npz").exists() else iterative
        method, names = "cg", (*iterative, "cholmod", "mumps-ldl")
    else:
        method, names = "bcgs", ("jacobi", "hypre-aggressive", "hypre", "gamg", "mumps-lu")
    best = petsc_time(folder, method, *names, rtol=rtol, limit=limit)
    if best[0] == math.inf and method == "cg":  # a positive diagonal, and yet perhaps indefinite
        return petsc_time(folder, "gmres", "mumps-ldl", rtol=rtol, limit=limit)
    return best


def _rows() -> Iterator[list[Any]]:
    ratios = []
    for name in PROBLEMS:
        A, b, rtol = system_in(folder := field_folder(name))
        precision = precision_of(A, b, rtol=rtol)  # which also compiles
        seconds, result = best_time(partial(krylane.solve, A, b, rtol=rtol))
        assert result.converged and verified(A, b, result.x, rtol)
        report = pardiso(folder, rtol, timeout=_PARDISO_LIMIT)
        by_pardiso = report["seconds"] if report else math.inf
        limit = max(min(by_pardiso, _PARDISO_LIMIT), _PETSC_PATIENCE * seconds)
        by_petsc, configuration = _petsc(folder, A, rtol, limit)
        ratios.append((by_petsc if by_petsc < by_pardiso else by_pardiso) / seconds)
        peers = (
            by_pardiso if report else f"over {_PARDISO_LIMIT}",
            f"{by_petsc:.3g} {configuration}" if by_petsc < math.inf else "",
        )
        yield [name, f"{len(b):,}", plans_of(result), precision, seconds, *peers, ratios[-1]]
    yield ["geometric mean", *[""] * 6, geometric_mean(ratios)]


def run(scale: float) -> None:
    ours = ["Problem", "Unknowns", "Plans × iterations", "Stored in", "Krylane, s"]
    table([*ours, "PARDISO, s", "PETSc's best, s", "Faster than the best by"], _rows())
