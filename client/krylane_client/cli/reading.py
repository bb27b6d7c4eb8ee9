"""Reading a command's files, with progress and warnings on the terminal."""

from argparse import Namespace
from typing import Any

from krylane.io.reading import Reader
from krylane.io.source import Listener
from krylane_client import from_files
from krylane_client.cli.terminal import View


class _Shown(Listener):
    def __init__(self, view: View) -> None:
        self._view = view

    def opening(self, name: str) -> None:
        self._view.stage(f"reading {name}")

    def progress(self, fraction: float) -> None:
        self._view.advance(fraction)

    def doubt(self, message: str) -> None:
        self._view.note(f"warning: {message}")


def reader_for(arguments: Namespace, view: View) -> Reader:
    return Reader(arguments.layout, arguments.decimal, _Shown(view))


def given_settings(kind: str, arguments: Namespace) -> dict[str, Any]:
    values = ((name, getattr(arguments, name)) for name in from_files.settings(kind))
    return {name: value for name, value in values if value is not None}
