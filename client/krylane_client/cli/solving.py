"""`krylane solve`, `lstsq` and `fit`: in this process, on a server, or across MPI ranks."""

import warnings
from argparse import Namespace
from typing import Any

import krylane
from krylane.runtime import launcher
from krylane_client import from_files
from krylane_client.cli import connection, results
from krylane_client.cli.checks import check_arguments
from krylane_client.cli.exits import Exit
from krylane_client.cli.reading import given_settings, reader_for
from krylane_client.cli.terminal import open_view
from krylane_client.cli.views import View


def solve(arguments: Namespace) -> Exit:
    if arguments.mpi:
        from krylane_client.cli import ranks  # starts MPI

        return ranks.solve(arguments)
    if launcher.rank() == 1:
        warnings.warn(
            "this is one of several MPI ranks, but without --mpi each does the whole solve alone",
            stacklevel=1,
        )
    address = None if arguments.local else connection.address(arguments)
    check_arguments(arguments, remote=address is not None)
    with open_view(arguments.quiet) as view, view.showing_phases():
        problem, options = _read(arguments, view)
        if address is None:
            view.stage("setting up")
            result = from_files.run(krylane, problem, callback=view.iteration, **options)
        else:
            view.stage(f"sending to {address}")
            with connection.connect(arguments, view) as client:
                if arguments.submit:
                    name, priority = arguments.name or "", arguments.priority or 0
                    job = client.submit(
                        problem, name=name, priority=priority, ranks=arguments.ranks, **options
                    )
                else:
                    result = from_files.run(client, problem, callback=view.iteration, **options)
    if not arguments.submit:
        return results.deliver(result, arguments)
    if arguments.json:
        results.print_json({"id": job.id})
    else:
        print(job.id)
    return Exit.DONE


def _read(arguments: Namespace, view: View) -> tuple[from_files.FileProblem, dict[str, Any]]:
    kind, reader = arguments.command, reader_for(arguments, view)
    own, options = from_files.read_settings(kind, given_settings(kind, arguments), reader)
    A, embedded = from_files.read_matrix(kind, arguments.matrix, arguments.rhs is not None, reader)
    view.event(f"{A.shape[0]:,} x {A.shape[1]:,} with {A.nnz:,} entries")
    if embedded is not None and kind != "fit":
        view.note(f"b is the right-hand side stored in {arguments.matrix}")
    b = from_files.right_hand_side(A, embedded, arguments.rhs, reader)
    return from_files.build(kind, A, b, own), options
