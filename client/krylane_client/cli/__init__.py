"""The `krylane` command. Nothing heavy is imported until the arguments have been understood."""

# PYTHON_ARGCOMPLETE_OK

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from krylane import ConvergenceWarning, InputError
from krylane.interface.display import printable
from krylane_client import ServerError
from krylane_client.cli.exits import Exit
from krylane_client.cli.parser import parse

__all__ = ["main"]

# A server's other refusals mean that it could not be used, whatever was asked.
_OUR_FAULTS = ("NOT_FOUND", "ALREADY_EXISTS", "FAILED_PRECONDITION")


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    arguments = parse(argv)
    module, _, function = arguments.handler.partition(":")
    try:
        # The summary says it already.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            warnings.showwarning = _show_warning
            status = getattr(import_module(f"{__name__}.{module}"), function)(arguments)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return _fail("interrupted", Exit.INTERRUPTED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.BROKEN_PIPE
    except ServerError as error:
        return _fail(error, Exit.BAD_INPUT if error.code in _OUR_FAULTS else Exit.NOT_REACHED)
    except ConnectionError as error:
        return _fail(error, Exit.NOT_REACHED)
    except (InputError, OSError, ImportError) as error:
        return _fail(error, Exit.BAD_INPUT)
    except MemoryError as error:
        return _fail(f"the problem does not fit in memory. {error}", Exit.BAD_INPUT)


def _show_warning(message: object, *place: object, **more: object) -> None:
    print(f"krylane: warning: {printable(str(message))}", file=sys.stderr)


def _fail(cause: object, status: Exit) -> int:
    print(f"krylane: error: {printable(str(cause))}", file=sys.stderr)
    return status
