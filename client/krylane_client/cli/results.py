"""Handing a Result to the user: the summary or JSON, the solution's file, and the plot."""

import json
import os
import shutil
import sys
from argparse import Namespace
from typing import Any

from krylane import InputError, Result
from krylane.interface import display
from krylane.interface.display import printable
from krylane.io.writing import check_destination, write_vector
from krylane_client.cli.exits import Exit

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_outputs(arguments: Namespace) -> None:
    """Refuse now what would otherwise fail after the solve."""
    if arguments.output is not None:
        check_destination(arguments.output)
    if arguments.plot is not None:
        check_destination(arguments.plot, _PICTURES)
        try:
            display.pyplot()
        except ImportError as error:
            raise InputError(str(error)) from None


def deliver(result: Result, arguments: Namespace) -> Exit:
    if arguments.output is not None:
        write_vector(arguments.output, result.x)
    if arguments.plot is not None:
        result.plot(arguments.plot)
    if arguments.json:
        print_json(result)
    else:
        rows = [*display.facts(result), ("x", arguments.output or "not kept; -o x.npy writes it")]
        rows += [("plot", arguments.plot)] if arguments.plot else []
        print(_coloured(display.headline(result), result.converged))
        print_facts(rows)
    return Exit.DONE if result.converged else Exit.NOT_CONVERGED


def print_json(record: Any) -> None:
    print(json.dumps(display.as_plain(record)))


def print_facts(rows: list[tuple[str, str]]) -> None:
    width = min(100, shutil.get_terminal_size((100, 24)).columns)
    print(printable(display.aligned(rows, width)))


def _coloured(text: str, good: bool) -> str:
    if not sys.stdout.isatty() or os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb":
        return text
    return f"\x1b[1;{32 if good else 31}m{text}\x1b[0m"
