"""Why a call or a job failed, in terms of gRPC's canonical codes."""

import errno
import logging

from krylane.errors import InputError

_log = logging.getLogger(__name__)
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LOST = (errno.EIO, errno.ENOENT)
_NO_DESCRIPTORS = (errno.EMFILE, errno.ENFILE)


class Fault(Exception):
    """`code` is the name of a gRPC status code."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code, self.message = code, message


class Shortage(Fault):
    """Disk or file descriptors are taken up by others, for now. A job waits for that to pass."""

    def __init__(self, message: str) -> None:
        super().__init__("RESOURCE_EXHAUSTED", message)
        self.args = (message,)  # what pickle calls the class with


class StartError(Exception):
    """The server cannot start. The message tells the operator why."""


def over_limit(what: str, flag: str, limit: str | float) -> Fault:
    return Fault("RESOURCE_EXHAUSTED", f"{what}; the server's limit is {limit} (--{flag})")


def data_loss(what: str) -> Fault:
    return Fault("DATA_LOSS", f"the {what} is damaged or missing on the server's disk")


def stopping() -> Fault:
    return Fault("UNAVAILABLE", "the server is shutting down")


def shortage(error: Exception) -> str | None:
    """Say what has run out, if that is the cause of an exception."""
    number = getattr(error, "errno", None)
    # SQLite reports an exceeded quota as a failed write.
    if number in _DISK_FULL or _sqlite_code(error) in ("SQLITE_FULL", "SQLITE_IOERR_WRITE"):
        return "the server's disk is full"
    return "the server has too many open files" if number in _NO_DESCRIPTORS else None


def _sqlite_code(error: Exception) -> str:
    return getattr(error, "sqlite_errorname", "")


def as_fault(error: Exception) -> Fault:
    """Say what the client is told of an exception. One that nobody foresaw is logged in full."""
    if isinstance(error, Fault):
        return error
    if isinstance(error, InputError):
        return Fault("INVALID_ARGUMENT", str(error))
    if isinstance(error, MemoryError):
        return Fault("RESOURCE_EXHAUSTED", f"the server ran out of memory. {error}")
    if cause := shortage(error):
        _log.error("out of resources", extra={"cause": cause})
        return Shortage(cause)
    if getattr(error, "errno", None) in _LOST or _sqlite_code(error) == "SQLITE_CORRUPT":
        _log.error("data lost", exc_info=error)
        return Fault("DATA_LOSS", "a file of the server is damaged or missing; its log has more")
    _log.error("internal error", exc_info=error)
    return Fault("INTERNAL", f"the server failed with {type(error).__name__}; its log has more")
