"""The commands and their flags. A solver's flags are made from the options' declarations."""

import argparse
import os
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NoReturn

from krylane import __version__
from krylane.errors import unknown_name
from krylane.runtime import launcher, slurm
from krylane_client import from_files
from krylane_client.cli.exits import Exit

_OVERVIEW = """\
examples:
  krylane solve A.mtx b.mtx -o x.npy
  krylane solve A.mtx b.mtx --server 127.0.0.1:50051
  krylane fit data.libsvm --loss logistic --l2 1
  krylane solve --help

exit status: 0 converged, 1 not converged, 2 bad input, 3 server not reached
environment: KRYLANE_SERVER and KRYLANE_TOKEN stand in for --server and --token"""

_MATRIX = "Matrix Market, Harwell-Boeing, MATLAB, PETSc, .npz, .npy or CSV, perhaps compressed"
_RHS = "the right-hand side; by default the one in the matrix's file, or else A times all ones"
_SOLVERS = {
    "solve": (
        "solve a linear system A x = b",
        "A.mtx b.mtx -o x.npy",
        "A.mtx --method cg --preconditioner amg --rtol 1e-10 --plot history.png",
        "A.npz b.npy --server 127.0.0.1:50051 --submit",
    ),
    "lstsq": (
        "minimise |b - A x|",
        "A.mtx b.mtx -o x.csv",
        "A.mtx b.mtx --damp 0.1 --weights w.txt --lower 0",
    ),
    "fit": (
        "fit a regularised linear model",
        "data.libsvm --loss logistic --l2 1 -o w.npy",
        "X.npz y.npy --loss squared --l1 0.5 --intercept",
    ),
}
_JOB_STATES = ("queued", "running", "finished", "cancelled", "failed")
_VALUES: dict[str, tuple[Callable[[str], Any], str]] = {
    "real": (float, "X"),
    "integer": (int, "N"),
    "array": (str, "FILE"),
    "approximation": (str, "FILE"),
}


class _Parser(argparse.ArgumentParser):
    """Answers a mistake with a suggestion, not with the whole usage."""

    def __init__(self, **keywords: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **keywords)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")
        self.set_defaults(parser=self)

    def error(self, message: str) -> NoReturn:
        if "--mpi" in sys.argv and launcher.rank():
            self.exit(Exit.DONE)
        self.exit(Exit.BAD_INPUT, f"krylane: error: {message}\nSee '{self.prog} --help'.\n")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            self.error(str(unknown_name(action.dest.replace("_", " "), value, action.choices)))

    def refuse(self, word: str) -> NoReturn:
        flags = [flag for action in self._actions for flag in action.option_strings]
        name = word.partition("=")[0]
        nearest = get_close_matches(name, flags, n=1) if name.startswith("-") else []
        self.error(f"unexpected {name!r}{f'. Did you mean {nearest[0]}?' if nearest else ''}")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    if "_ARGCOMPLETE" in os.environ:
        import argcomplete

        argcomplete.autocomplete(parser)
    arguments, rest = parser.parse_known_args(argv)
    # argparse gives up on an optional file name that comes after a flag.
    if rest and getattr(arguments, "rhs", "") is None and not rest[0].startswith("-"):
        arguments.rhs = rest.pop(0)
    if rest:
        arguments.parser.refuse(rest[0])
    if not hasattr(arguments, "handler"):
        arguments.parser.print_help(sys.stderr)
        parser.exit(Exit.BAD_INPUT)
    return arguments


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="krylane", description="Solve large sparse problems from files.", epilog=_OVERVIEW
    )
    parser.add_argument("--version", action="version", version=f"krylane {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    for kind in _SOLVERS:
        _add_solver(commands, kind)
    _add_inspect(commands)
    _add_jobs(commands)
    _add_calls(commands)
    _add_batch(commands)
    _command(commands, "warmup", "tools:warmup", "compile the kernels now, once for this machine")
    completion = _command(
        commands,
        "completion",
        "tools:completion",
        "print the script that completes commands in a shell",
        "bash >> ~/.bashrc",
    )
    completion.add_argument("shell", choices=("bash", "zsh", "fish", "powershell"))
    return parser


def _command(commands: Any, name: str, handler: str | None, summary: str, *examples: str) -> Any:
    command = commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )
    if examples:
        command.epilog = "\n  ".join(["examples:", *(f"{command.prog} {e}" for e in examples)])
    if handler:
        command.set_defaults(handler=handler)
    return command


def _add_settings(command: Any, title: str, settings: Mapping[str, from_files.Setting]) -> None:
    group = command.add_argument_group(title)
    for name, setting in settings.items():
        flag, text = "--" + name.replace("_", "-"), setting.help.replace("%", "%%")
        if setting.kind == "switch":
            group.add_argument(flag, action="store_const", const=True, help=text)
            continue
        if setting.choices:
            text += ": " + (" or " if len(setting.choices) == 2 else ", ").join(setting.choices)
        if setting.default is not None:
            text += f" (default: {setting.default})"
        convert, metavar = _VALUES.get(setting.kind, (str.lower, "NAME"))
        choices = setting.choices or None
        group.add_argument(flag, type=convert, choices=choices, metavar=metavar, help=text)


def _add_output(command: Any, *, result: bool = False, progress: bool = True) -> None:
    group = command.add_argument_group("output")
    if result:
        group.add_argument(
            "-o", "--output", metavar="FILE", help="write x as .npy, .mtx, .csv, .txt or .mat"
        )
        group.add_argument("--plot", metavar="FILE", help="draw the history as .png, .svg or .pdf")
    group.add_argument("--json", action="store_true", help="print JSON instead of a summary")
    if progress:
        group.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _add_connection(group: Any, place: Any = None, **server: Any) -> None:
    server.setdefault("help", "a Krylane server (default: $KRYLANE_SERVER)")
    (place or group).add_argument("--server", metavar="HOST:PORT", **server)
    group.add_argument("--token", help="a bearer token; $KRYLANE_TOKEN keeps it from other users")
    group.add_argument("--tls", action="store_true", help="use TLS, trusting public authorities")
    group.add_argument("--tls-ca", metavar="FILE", help="use TLS, trusting these certificates")
    group.add_argument("--tls-cert", metavar="FILE", help="your certificate, for mutual TLS")
    group.add_argument("--tls-key", metavar="FILE", help="the key of that certificate")


def _add_solver(commands: Any, kind: str) -> None:
    command = _command(commands, kind, "solving:solve", *_SOLVERS[kind])
    if kind == "fit":
        command.usage = "%(prog)s DATA [LABELS] [options]"
        command.add_argument("matrix", metavar="DATA", help="LIBSVM data, or a matrix of features")
        command.add_argument("rhs", metavar="LABELS", nargs="?", help="the labels of a matrix")
    else:
        command.usage = "%(prog)s MATRIX [RHS] [options]"
        command.add_argument("matrix", metavar="MATRIX", help=_MATRIX)
        command.add_argument("rhs", metavar="RHS", nargs="?", help=_RHS)
    _add_output(command, result=True)
    _add_settings(command, "the problem", from_files.ARGUMENTS[kind])
    _add_settings(command, "how to solve", from_files.option_settings(kind))
    _add_settings(command, "ambiguous text files", from_files.READING)
    group = command.add_argument_group("where to solve")
    place = group.add_mutually_exclusive_group()
    place.add_argument("--local", action="store_true", help="here, even if $KRYLANE_SERVER is set")
    place.add_argument("--mpi", action="store_true", help="across the ranks that mpiexec started")
    _add_connection(group, place)
    group.add_argument("--submit", action="store_true", help="leave a job there, and print its id")
    group.add_argument("--name", help="that job's name")
    group.add_argument(
        "--priority", type=int, metavar="N", help="among your jobs, higher goes first"
    )
    group.add_argument("--ranks", type=int, metavar="N", help="run that job across N MPI ranks")


def _add_inspect(commands: Any) -> None:
    summary = "show what kind of matrix a file holds, and how it would be solved"
    command = _command(commands, "inspect", "tools:inspect", summary, "A.mtx", "A.mtx --json")
    command.usage = "%(prog)s MATRIX [options]"
    command.add_argument("matrix", metavar="MATRIX", help=_MATRIX)
    _add_output(command)
    _add_settings(command, "how it is to be solved", from_files.option_settings("solve"))
    _add_settings(command, "ambiguous text files", from_files.READING)


def _add_jobs(commands: Any) -> None:
    jobs = _command(
        commands,
        "jobs",
        None,
        "list, follow and fetch the jobs on a server",
        "list --server 127.0.0.1:50051",
        "watch ID",
        "fetch ID -o x.npy",
        "delete --state finished --name plate",
    )
    _add_connection(jobs.add_argument_group("the server"))
    actions = jobs.add_subparsers(title="actions", dest="action", metavar="ACTION")
    for name, function, summary in (
        ("list", "list_jobs", "list your jobs"),
        ("show", "show", "show a job's state"),
        ("watch", "fetch", "follow a job's residuals until it ends"),
        ("fetch", "fetch", "wait for a job, and get its result"),
        ("cancel", "cancel", "stop jobs, which keep their best points"),
        ("delete", "delete", "remove jobs and their results"),
    ):
        action = _server_action(actions, name, f"jobs:{function}", summary)
        if name in ("cancel", "delete"):
            action.add_argument(
                "ids", metavar="ID", nargs="*", help="jobs, or else use the filters"
            )
            _add_job_filters(action).add_argument("--all", action="store_true", help="every job")
            continue
        if name == "list":
            action.add_argument("id", metavar="ID", nargs="?", help="only ids that start so")
            filters = _add_job_filters(action)
            filters.add_argument("--limit", type=int, metavar="N", help="only the N newest")
            _add_all_owners(filters)
        else:
            action.add_argument("id", metavar="ID", help="the job's id, or the start of it")
        _add_output(action, result=function == "fetch", progress=function == "fetch")


def _add_calls(commands: Any) -> None:
    summary = "list and cancel the solves that connected clients are running on a server"
    calls = _command(commands, "calls", None, summary, "list --all-owners", "cancel ID")
    _add_connection(calls.add_argument_group("the server"))
    actions = calls.add_subparsers(title="actions", dest="action", metavar="ACTION")
    listing = _server_action(actions, "list", "jobs:list_calls", "list your calls")
    _add_all_owners(listing)
    _add_output(listing, progress=False)
    cancel = _server_action(actions, "cancel", "jobs:cancel_call", "end a call, with no result")
    cancel.add_argument("id", metavar="ID", help="the call, as 'list' gave it")


def _server_action(actions: Any, name: str, handler: str, summary: str) -> Any:
    action = _command(actions, name, handler, summary)
    # Without defaults, these flags may also come before the action.
    _add_connection(action.add_argument_group("the server", argument_default=argparse.SUPPRESS))
    return action


def _add_job_filters(action: Any) -> Any:
    group = action.add_argument_group("filters")
    group.add_argument(
        "--state", action="append", choices=_JOB_STATES, help="in this state; repeat for several"
    )
    group.add_argument("--name", metavar="TEXT", help="with this text in the name")
    return group


def _add_all_owners(group: Any) -> None:
    group.add_argument("--all-owners", action="store_true", help="everybody's; for an operator")


def _add_batch(commands: Any) -> None:
    command = _command(
        commands,
        "batch",
        "batch:batch",
        "solve every row of a table of problems",
        "jobs.csv --out results --workers 4",
        "jobs.csv --out results --slurm --workers 20 --cores 8 --memory 16GB --walltime 2:00:00",
        "jobs.csv --out results --server one:50051 --server two:50051",
    )
    command.usage = "%(prog)s TABLE --out FOLDER [options]"
    command.add_argument(
        "table", metavar="TABLE", help="CSV with the columns name, matrix, rhs, kind and any option"
    )
    command.add_argument(
        "--out", required=True, metavar="FOLDER", help="for NAME.npy, NAME.json and summary.csv"
    )
    _add_output(command)
    group = command.add_argument_group("where to solve")
    group.add_argument(
        "--workers", type=int, metavar="N", help="local processes, Slurm jobs, or rows a server"
    )
    place = group.add_mutually_exclusive_group()
    place.add_argument("--scheduler", metavar="ADDRESS", help="on a running Dask cluster")
    place.add_argument("--slurm", action="store_true", help="on Dask workers that Slurm starts")
    _add_connection(group, place, action="append", help="on Krylane servers; repeat for several")
    slurm.add_flags(command.add_argument_group("each Slurm job"))
