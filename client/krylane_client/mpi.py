"""A problem in files, solved across the ranks of an MPI job."""

from dataclasses import replace
from typing import Any

import numpy as np

from krylane import InputError, Result
from krylane.distributed.calls import execute
from krylane.distributed.ranks import Ranks, mpi
from krylane.interface.calls import Callback
from krylane.io.reading import Reader
from krylane.io.rows import holds_rhs, read_matrix_share, read_vector_share, share
from krylane_client import from_files

#: The options of `solve` that have a row for each unknown.
_BY_ROW = ("x0", "nullspace", "near_nullspace", "approximation")


def is_root() -> bool:
    return mpi().COMM_WORLD.rank == 0


def run(
    kind: str,
    matrix: str,
    rhs: str | None,
    arguments: dict[str, Any],
    options: dict[str, Any],
    callback: Callback,
    reader: Reader | None = None,
) -> Result | None:
    """Read each rank's rows and solve. Rank 0 gets the Result, with all of x, and the others None.

    If one rank meets bad input, all raise the same InputError.
    """
    ranks, arguments, options = Ranks(), dict(arguments), dict(options)
    with ranks.together():
        A, b, count = _read(kind, matrix, rhs, reader or Reader(), ranks)
        rows = share(count, ranks.rank, ranks.size)
        if (points := options.get("coordinates")) is not None:
            if len(points) == 0 or count % len(points):
                raise InputError(f"coordinates has {len(points)} rows, for {count} unknowns")
            size = count // len(points)
            options["coordinates"] = points[rows.start // size : rows.stop // size]
        for values, names in ((arguments, ("weights", "sample_weights")), (options, _BY_ROW)):
            for name in values.keys() & (names if values is arguments or kind == "solve" else ()):
                if values[name].shape[0] != count:
                    raise InputError(f"{name} has {values[name].shape[0]} rows, not {count}")
                values[name] = values[name][rows]
        result = execute(from_files.build(kind, A, b, arguments), options, ranks, callback)
        if kind == "solve":
            del A, b
            result = _gathered(result, ranks)
    return result if ranks.rank == 0 else None


def _read(
    kind: str, matrix: str, rhs: str | None, reader: Reader, ranks: Ranks
) -> tuple[Any, Any, int]:
    """Return this rank's rows of A and b, and the count of all rows."""
    embedded, in_part = None, rhs is not None or not (kind == "fit" or holds_rhs(matrix))
    if in_part and (found := read_matrix_share(matrix, ranks.rank, ranks.size)):
        A, count = found
        rows = share(count, ranks.rank, ranks.size)
    else:
        A, embedded = from_files.read_matrix(kind, matrix, rhs is not None, reader)
        rows = share(count := A.shape[0], ranks.rank, ranks.size)
        A, embedded = A[rows], None if embedded is None else embedded[rows]
    if rhs is None:
        return A, from_files.right_hand_side(A, embedded, None, reader), count
    if (b := read_vector_share(rhs, count, rows)) is None:
        whole = reader.vector(rhs)
        if len(whole) != count:
            raise InputError(f"{rhs}: it has {len(whole)} rows, but the matrix has {count}")
        b = whole[rows].copy()
    return A, b, count


def _gathered(result: Result, ranks: Ranks) -> Result:
    counts = ranks.counts(result.x.size)
    x = np.empty(counts.sum() if ranks.rank == 0 else 0, result.x.dtype)
    ranks.comm.Gatherv(np.ascontiguousarray(result.x), (x, counts) if ranks.rank == 0 else None)
    x = x.reshape(-1, *result.x.shape[1:])
    columns = tuple(replace(each, x=x[:, k]) for k, each in enumerate(result.columns))
    return replace(result, x=x, columns=columns)
