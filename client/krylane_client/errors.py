"""What a remote call raises, besides the library's own InputError."""

__all__ = ["ServerError", "ServerUnavailable"]


class ServerUnavailable(ConnectionError):
    """The server was not reached, or went away during the call."""


class ServerError(RuntimeError):
    """The server refused or failed. `code` is gRPC's name for how, such as "NOT_FOUND"."""

    def __init__(self, message: str, code: str = "UNKNOWN") -> None:
        super().__init__(message)
        self.code = code
