"""A problem in files, solved across the ranks of an MPI job."""

from typing import Any

from krylane import InputError, Result
from krylane.distributed import shares
from krylane.distributed.calls import execute
from krylane.distributed.ranks import Ranks, mpi
from krylane.interface.calls import Callback
from krylane.io.reading import Reader
from krylane.io.rows import holds_rhs, read_matrix_share, read_vector_share, share
from krylane_client import from_files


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
    ranks = Ranks()
    with ranks.together():
        A, b, count = _read(kind, matrix, rhs, reader or Reader(), ranks)
        rows = share(count, ranks.rank, ranks.size)
        arguments = shares.own_arguments(arguments, rows, count)
        options = shares.own_options(options, rows, count) if kind == "solve" else options
        result = execute(from_files.build(kind, A, b, arguments), options, ranks, callback)
        if kind == "solve":
            del A, b
            result = shares.gathered(result, ranks)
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
