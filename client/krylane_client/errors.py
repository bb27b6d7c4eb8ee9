"""What a remote call raises, besides the library's own InputError."""

__all__ = ["ServerError", "ServerUnavailable"]


class ServerUnavailable(ConnectionError):
    """The server was not reached, or went away during the call. It is a `ConnectionError`.

    Examples
    --------
    >>> from krylane_client import ServerUnavailable
    >>> try:
    ...     result = client.solve(A, b)
    ... except ServerUnavailable:
    ...     result = krylane.solve(A, b)
    >>> result.converged
    True
    """


class ServerError(RuntimeError):
    """The server refused a request, or failed.

    Parameters
    ----------
    message : str
        The cause.
    code : str, default 'UNKNOWN'
        gRPC's name for the kind of error, which is kept as the attribute `code`.

    Examples
    --------
    >>> from krylane_client import ServerError
    >>> try:
    ...     client.job("no-such-job")
    ... except ServerError as error:
    ...     print(error.code)
    NOT_FOUND
    """

    def __init__(self, message: str, code: str = "UNKNOWN") -> None:
        super().__init__(message)
        self.code = code
