"""`--mpi`: rank 0 alone prints, writes and carries the exit status."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from krylane import InputError
from krylane_client import from_files, mpi
from krylane_client.cli import results
from krylane_client.cli.checks import check_arguments
from krylane_client.cli.exits import Exit
from krylane_client.cli.reading import given_settings, reader_for
from krylane_client.cli.terminal import View, open_view


def solve(arguments: Namespace) -> Exit:
    kind, root = arguments.command, mpi.is_root()
    try:
        with open_view(arguments.quiet) if root else _Silent() as view:
            with _failing_together():
                if root:
                    check_arguments(arguments, remote=False)
                given = given_settings(kind, arguments)
                own, options = from_files.read_settings(kind, given, reader_for(arguments, view))
            view.stage(f"reading {arguments.matrix} and setting up")
            result = mpi.run(kind, arguments.matrix, arguments.rhs, own, options, view.iteration)
    except InputError:
        if root:
            raise
        return Exit.DONE
    return Exit.DONE if result is None else results.deliver(result, arguments)


@contextmanager
def _failing_together() -> Iterator[None]:
    """Raise one rank's error on all, since a rank that left alone would hang the others."""
    from mpi4py import MPI

    cause = None
    try:
        yield
    except Exception as error:
        cause = str(error) or type(error).__name__
    if cause := next(filter(None, MPI.COMM_WORLD.allgather(cause)), None):
        raise InputError(cause)


class _Silent(View):
    def note(self, text: str) -> None:
        pass
