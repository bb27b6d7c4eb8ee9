"""The mistakes in a solving command that can be found before any file is read."""

import os
from argparse import Namespace

from krylane import InputError
from krylane.options import Options
from krylane_client import from_files
from krylane_client.cli import results
from krylane_client.cli.reading import given_settings


def check_arguments(arguments: Namespace, *, remote: bool) -> None:
    kind = arguments.command
    declared, given = from_files.option_settings(kind), given_settings(kind, arguments)
    scalars = {n: v for n, v in given.items() if n in declared and not declared[n].is_file}
    Options.checked(from_files.CALLS[kind], scalars)
    if arguments.submit and not remote:
        raise InputError("--submit needs a server: give --server HOST:PORT")
    if not arguments.submit and (arguments.name, arguments.priority) != (None, None):
        raise InputError("--name and --priority describe a job; add --submit")
    if not arguments.submit and arguments.ranks is not None:
        raise InputError("--ranks describes a job; add --submit, or run mpiexec with --mpi")
    if arguments.submit and (arguments.output or arguments.plot):
        raise InputError("--submit does not wait for x; use 'krylane jobs fetch ID -o FILE' later")
    results.check_outputs(arguments)
    if arguments.output and os.path.exists(arguments.output):
        # Going on from x0 and writing over it is a fair wish.
        arrays = [n for n, s in from_files.settings(kind).items() if s.is_file]
        inputs = [arguments.matrix, arguments.rhs, *(given.get(n) for n in arrays if n != "x0")]
        for path in filter(os.path.exists, filter(None, inputs)):
            if os.path.samefile(path, arguments.output):
                raise InputError(f"-o would overwrite the input {path}; choose another name")
