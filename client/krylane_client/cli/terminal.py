"""Choosing the view that suits standard error."""

import os
import sys

from krylane_client.cli.views import PlainView, View

__all__ = ["View", "open_view"]


def open_view(quiet: bool) -> View:
    if quiet:
        return View()
    if not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
        return PlainView()
    from krylane_client.cli.live import LiveView  # loads Rich

    return LiveView()
