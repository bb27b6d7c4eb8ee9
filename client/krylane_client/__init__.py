"""The library's calls, run on a `krylane-server`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from krylane_client.errors import ServerError, ServerUnavailable

if TYPE_CHECKING:
    from krylane_client.client import Client, ServerInfo
    from krylane_client.jobs import Job, JobInfo, JobState
    from krylane_client.solver import RemoteSolver

__all__ = [
    "Client",
    "Job",
    "JobInfo",
    "JobState",
    "RemoteSolver",
    "ServerError",
    "ServerInfo",
    "ServerUnavailable",
]

# Loaded on first use, so that a command that solves in its own process does not wait for gRPC.
_LAZY = {
    "Client": "client",
    "ServerInfo": "client",
    "Job": "jobs",
    "JobInfo": "jobs",
    "JobState": "jobs",
    "RemoteSolver": "solver",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'krylane_client' has no attribute {name!r}")
    return getattr(import_module(f"krylane_client.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
