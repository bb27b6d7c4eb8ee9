"""Three field problems on meshes twice as fine, with no options."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import krylane
from benchmarks.harness import (
    best_time,
    field_folder,
    peak_above,
    plans_of,
    system_in,
    table,
    verified,
)


def _rows() -> Iterator[list[Any]]:
    for name in ("ng_bracket", "ng_stokes_3d", "ng_poisson_p3"):
        A, b, _ = system_in(field_folder(name, 2))
        solve = partial(krylane.solve, A, b)
        solve()  # compiles
        seconds, result = best_time(solve, 1)
        assert verified(A, b, result.x)
        product = best_time(partial(A.dot, b), 5)[0]
        share = peak_above(solve) / (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes)
        yield [name, f"{len(b):,}", plans_of(result), seconds, round(seconds / product), share]


def run(scale: float) -> None:
    ours = ["Problem", "Unknowns", "Plans × iterations", "Seconds"]
    table([*ours, "In SciPy products", "Peak memory, in A's bytes"], _rows())
