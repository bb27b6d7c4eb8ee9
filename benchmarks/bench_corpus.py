"""Published matrices with no options, beside `spsolve`. Set KRYLANE_CORPUS to their folder."""

import csv
import warnings
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import krylane
from benchmarks.harness import (
    CORPUS,
    best_time,
    geometric_mean,
    peer_time,
    plans_of,
    table,
    verified,
)

_KINDS = ("spd", "sym-indefinite", "nonsymmetric", "complex", "laplacian")


def _systems() -> Iterator[tuple[str, str, Any, np.ndarray]]:
    with open(CORPUS / "MANIFEST.tsv", newline="", encoding="utf-8") as manifest:
        rows = [row for row in csv.DictReader(manifest, delimiter="\t") if row["role"] == "matrix"]
    for kind in _KINDS:
        for path in (CORPUS / row["path"] for row in rows if row["kind"] == kind):
            name, A = path.name.partition(".")[0], krylane.read_matrix(path)
            A = sp.csr_array(sp.diags_array(A.sum(axis=1)) - A) if kind == "laplacian" else A
            yield name, kind, A, A @ np.random.default_rng(0).standard_normal(A.shape[0])
            for supplied in path.parent.glob(f"{name}_b.*"):
                yield f"{name}, its own b", kind, A, krylane.read_vector(supplied)


def _rows() -> Iterator[list[Any]]:
    totals: Counter[str] = Counter()
    ratios = []
    for name, kind, A, b in _systems():
        cells, times = [], {}
        for method in ("auto", "iterative"):
            seconds, result = best_time(partial(krylane.solve, A, b, method=method))
            solved = verified(A, b, result.x)
            assert solved or not result.converged, "a false success"
            times[method] = seconds
            plan = plans_of(result) if solved else result.status
            cells += [plan, f"{1e3 * seconds:.1f}"]
            totals.update({method: seconds, f"{method} solved": solved})
        seconds, x = peer_time(partial(spsolve, A, b), 2)
        totals.update({"spsolve": seconds, "systems": 1})
        ratios.append(seconds / times["auto"])
        note = "" if verified(A, b, x) else " (failed)"
        yield [name, kind, f"{len(b):,}", *cells, f"{1e3 * seconds:.1f}{note}"]
    summary = [
        cell
        for method in ("auto", "iterative")
        for cell in (f"{totals[f'{method} solved']} solved", f"{1e3 * totals[method]:.0f}")
    ]
    yield [f"all {totals['systems']}", "", "", *summary, f"{1e3 * totals['spsolve']:.0f}"]
    mean, losses = geometric_mean(ratios), sum(ratio < 1 for ratio in ratios)
    print(f"\nspsolve's time over auto's: {min(ratios):.2g} to {max(ratios):.2g}, ", end="")
    print(f"and {mean:.2g} in the geometric mean. auto is slower on {losses}.")


def run(scale: float) -> None:
    if not CORPUS.is_dir():
        print("Skipped: set KRYLANE_CORPUS to the folder of published matrices.")
        return
    header = ["Matrix", "Kind", "Unknowns", "auto", "ms", "iterative", "ms", "spsolve, ms"]
    with warnings.catch_warnings(action="ignore"):
        table(header, _rows())
