"""Reaching a server as the flags and the environment say."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

import krylane_client
from krylane_client.cli.views import View

_DEFAULT_SERVER = "127.0.0.1:50051"


def address(arguments: Namespace) -> str | None:
    return arguments.server or os.environ.get("KRYLANE_SERVER", "").strip() or None


def credentials(arguments: Namespace) -> dict[str, Any]:
    return {
        "token": arguments.token or os.environ.get("KRYLANE_TOKEN", "").strip() or None,
        "tls": bool(arguments.tls),
        "root_certificates": arguments.tls_ca,
        "certificate": arguments.tls_cert,
        "private_key": arguments.tls_key,
    }


def connect(arguments: Namespace, view: View) -> krylane_client.Client:
    """Connect to the server that was named, or else to the default one on this machine."""

    def on_upload(sent: int, total: int) -> None:
        if sent < total:
            view.advance(sent / total, f"{sent / 1e6:,.0f} of {total / 1e6:,.0f} MB")
        else:
            view.stage("waiting for the server")

    server = address(arguments) or _DEFAULT_SERVER
    return krylane_client.Client(server, on_upload=on_upload, **credentials(arguments))
