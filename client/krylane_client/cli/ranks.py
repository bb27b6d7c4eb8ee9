"""`--mpi`: rank 0 alone prints, writes and carries the exit status."""

from argparse import Namespace

from krylane import InputError
from krylane.distributed.ranks import Ranks
from krylane_client import from_files, mpi
from krylane_client.cli import results
from krylane_client.cli.checks import check_arguments
from krylane_client.cli.exits import Exit
from krylane_client.cli.reading import given_settings, reader_for
from krylane_client.cli.terminal import open_view
from krylane_client.cli.views import View


def solve(arguments: Namespace) -> Exit:
    kind, root = arguments.command, mpi.is_root()
    try:
        with open_view(arguments.quiet) if root else _Silent() as view:
            with Ranks().together():
                if root:
                    check_arguments(arguments, remote=False)
                given, reader = given_settings(kind, arguments), reader_for(arguments, view)
                own, options = from_files.read_settings(kind, given, reader)
            view.stage(f"reading {arguments.matrix} and setting up")
            result = mpi.run(
                kind, arguments.matrix, arguments.rhs, own, options, view.iteration, reader
            )
    except InputError:
        if root:
            raise
        return Exit.DONE
    return Exit.DONE if result is None else results.deliver(result, arguments)


class _Silent(View):
    def note(self, text: str) -> None:
        pass
