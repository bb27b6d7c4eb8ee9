"""`krylane inspect`, `warmup` and `completion`."""

from argparse import Namespace

import krylane
from krylane_client import from_files
from krylane_client.cli.exits import Exit
from krylane_client.cli.reading import given_settings, reader_for
from krylane_client.cli.results import print_json
from krylane_client.cli.terminal import open_view


def inspect(arguments: Namespace) -> Exit:
    with open_view(arguments.quiet) as view:
        reader = reader_for(arguments, view)
        _, options = from_files.read_settings("solve", given_settings("solve", arguments), reader)
        A, _ = reader.system(arguments.matrix, with_rhs=False)
        view.stage("inspecting")
        inspection = krylane.inspect(A, **options)
    (print_json if arguments.json else print)(inspection)
    return Exit.DONE


def warmup(arguments: Namespace) -> Exit:
    from krylane.interface.warmup import warm_up

    with open_view(quiet=False) as view:
        warm_up(everything=True, announce=view.stage)
    print("The kernels are compiled.")
    return Exit.DONE


def completion(arguments: Namespace) -> Exit:
    from argcomplete.shell_integration import shellcode

    print(shellcode(["krylane"], shell=arguments.shell))
    return Exit.DONE
