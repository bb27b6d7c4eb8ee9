"""Why a call or a job failed, in terms of gRPC's canonical codes."""

import errno
import logging

from krylane.errors import InputError

_log = logging.getLogger(__name__)
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Fault(Exception):
    """`code` is the name of a gRPC status code."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code, self.message = code, message


class StartError(Exception):
    """The server cannot start. The message tells the operator why."""


def over_limit(what: str, flag: str, limit: str | float) -> Fault:
    return Fault("RESOURCE_EXHAUSTED", f"{what}; the server's limit is {limit} (--{flag})")


def stopping() -> Fault:
    return Fault("UNAVAILABLE", "the server is shutting down")


def as_fault(error: Exception) -> Fault:
    """Say what the client is told of an exception. One that nobody foresaw is logged in full."""
    if isinstance(error, Fault):
        return error
    if isinstance(error, InputError):
        return Fault("INVALID_ARGUMENT", str(error))
    if isinstance(error, MemoryError):
        return Fault("RESOURCE_EXHAUSTED", f"the server ran out of memory. {error}")
    full_database = getattr(error, "sqlite_errorname", "") == "SQLITE_FULL"
    if full_database or (isinstance(error, OSError) and error.errno in _DISK_FULL):
        _log.error("disk full")
        return Fault("RESOURCE_EXHAUSTED", "the server's disk is full")
    _log.error("internal error", exc_info=error)
    return Fault("INTERNAL", f"the server failed with {type(error).__name__}; its log has more")
