"""The library's calls, run on a `krylane-server`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from krylane_client.errors import ServerError, ServerUnavailable

if TYPE_CHECKING:
    from krylane_client.client import AsyncClient, Client
    from krylane_client.info import CallInfo, JobInfo, JobState, ServerInfo
    from krylane_client.jobs import AsyncJob, Job
    from krylane_client.solver import AsyncRemoteSolver, RemoteSolver

__all__ = [
    "AsyncClient",
    "AsyncJob",
    "AsyncRemoteSolver",
    "CallInfo",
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
    name: module
    for module, names in (
        ("client", ("AsyncClient", "Client")),
        ("info", ("CallInfo", "JobInfo", "JobState", "ServerInfo")),
        ("jobs", ("AsyncJob", "Job")),
        ("solver", ("AsyncRemoteSolver", "RemoteSolver")),
    )
    for name in names
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'krylane_client' has no attribute {name!r}")
    return getattr(import_module(f"krylane_client.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
